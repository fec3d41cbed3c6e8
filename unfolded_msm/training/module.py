"""The Lightning module: it trains any network through its stages."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from unfolded_msm.compat import modes
from unfolded_msm.compat.aliases import accepts_psk
from unfolded_msm.compat.requests import unmet_requests
from unfolded_msm.compat.signatures import uses_power
from unfolded_msm.errors import ConvergenceError, InputError, warn_of
from unfolded_msm.evaluation.impairments import impairments_of
from unfolded_msm.io.channel_files import as_channels
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link, check_size
from unfolded_msm.link.needs import LEVELS, PHASE_DAC
from unfolded_msm.link.seeds import seeded_torch
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.networks import calling
from unfolded_msm.networks.loop import UnfoldedNetwork
from unfolded_msm.networks.own_code import called
from unfolded_msm.networks.passing_on import called_on, passing_on
from unfolded_msm.settings.declare import takes
from unfolded_msm.settings.of_training import DataSettings
from unfolded_msm.training.batch import Batch
from unfolded_msm.training.data import Data, loader_of
from unfolded_msm.training.losses import ber_loss
from unfolded_msm.training.mix import check_mix
from unfolded_msm.training.scalar_search import searched
from unfolded_msm.training.stages import Stage, progress_at
from unfolded_msm.training.weights import TrainableWeights

_LARGEST_GRADIENT = 1.0
_OVERFLOWS_IN_A_ROW = 5


class TrainingModule(lightning.LightningModule):
    """What :func:`fit` trains, for a ``Trainer`` of your own. It brings its data and optimiser.

    The model is trained in place, and the trainer stops after the last stage. The arguments are
    those of :func:`fit`.

    Attributes:
        loss_sample: The last x that was scored and its loss, for a resumed run to check.
    """

    @accepts_psk
    @takes(DataSettings)
    def __init__(
        self,
        model: nn.Module,
        modulation: Constellation,
        source: Any = None,
        *,
        stages: Sequence[Stage],
        ofdm: OFDM | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        asked, channels = DataSettings(**settings), as_channels(source, ofdm)
        link = Link.of(modulation, asked.phases, ofdm, dac=asked.dac)
        check_size(
            channels.antennas, channels.users, link.waveform.subcarriers, link.waveform.fft_size
        )
        _check_model(model, link, stages)
        check_mix(asked)
        if asked.mix_phases and not asked.mix_bits:
            PHASE_DAC.check("mix_phases", link)
        if asked.mix_bits and not asked.mix_phases:
            LEVELS.check("mix_bits", link)
        asked = replace(asked, **impairments_of(asked))
        first = channels.sequence(asked.seed, 1, ofdm).channel(0)
        if first.extras and (asked.mix_share or asked.mix_links):
            raise InputError("the steps of a mix lack your source's extras; leave out the mix")
        losses = {f"the loss {stage.name}": stage.loss for stage in stages}
        warn_of(unmet_requests({type(model).__name__: model}, losses, asked, lambda: first))
        self.data = Data(link, channels, asked, tuple(stages), uses_power(model))
        if modes.is_lazy(model):
            _take_shapes(model, self.data)
        self.free = TrainableWeights(model, link)  # a Trainer's own checkpoints hold this name
        self.optimizer_state: dict[str, Any] | None = None
        self.loss_sample: dict[str, Any] | None = None
        self._overflows = 0

    @property
    def model(self) -> Any:
        """The network, with its weights as they are now."""
        return self.free.model

    @property
    def step(self) -> int:
        """Finished steps, across resumes."""
        return self.data.step

    @step.setter
    def step(self, step: int) -> None:
        self.data.step = step

    def train_dataloader(self) -> DataLoader[Batch]:
        self.data.rank = self.global_rank
        return loader_of(self.data)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = torch.optim.Adam(self.free.moved())
        if self.optimizer_state is not None:
            optimizer.load_state_dict(self.optimizer_state)
        return optimizer

    def on_train_start(self) -> None:
        modes.set_training(self.model, modes.held_parts(self.model))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        progress, optimizer = progress_at(self.data.stages, self.step), self.trainer.optimizers[0]
        if progress.done == 0:  # each stage starts Adam afresh
            optimizer.state.clear()
        optimizer.param_groups[0]["lr"] = progress.rate
        stage = progress.stage
        batch = batch.in_double() if self.trainer.precision == "64-true" else batch
        self._batch = batch
        with seeded_torch(batch.seed, batch.h.device):  # for a network that draws, as dropout does
            loss = (self._searched if stage.gradient == "search" else self._smooth)(batch, stage)
        if not loss.isfinite():
            raise ConvergenceError(f"the loss of stage {stage.name} is not finite")
        if self.logger:
            self.log(f"loss/{stage.name}", loss.detach(), batch_size=len(batch.h))
        self.step += 1
        self.trainer.should_stop |= self.step == self.data.steps
        # Parallel processes wait for a gradient of every weight, whether it was used or not.
        trainable = (weights for weights in self.parameters() if weights.requires_grad)
        return loss + 0 * sum(weights.real.sum() for weights in trainable)

    def backward(self, loss: Tensor, *arguments: Any, **options: Any) -> None:
        batch = self._batch  # gradient checkpointing runs the layers again in here
        power = batch.power if batch.knows_power else None
        with called_on(batch.link, batch.h, batch.s, power, batch.extras):
            super().backward(loss, *arguments, **options)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = nn.utils.clip_grad_norm_(self.free.moved(), _LARGEST_GRADIENT)
        self._overflows = 0 if norm.isfinite() else self._overflows + 1
        if self._overflows >= min(self.step, _OVERFLOWS_IN_A_ROW):
            raise ConvergenceError("the gradient is not finite")
        if self._overflows:  # on a rare link, layers that nearly round have a vast derivative
            warnings.warn(f"Skipping step {self.step}: its gradient is not finite.", stacklevel=1)
            optimizer.zero_grad()
        stage, done = progress_at(self.data.stages, self.step - 1)
        if norm == 0 and done == 0 and stage.gradient == "backprop":
            hint = 'if it rounds x, give the stage gradient="search"'
            warnings.warn(f"The loss {stage.name} has a gradient of zero; {hint}.", stacklevel=1)

    def configure_gradient_clipping(self, *arguments: Any, **options: Any) -> None:
        if not self._overflows:  # clipping by value fails where there is no gradient
            super().configure_gradient_clipping(*arguments, **options)

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        super().optimizer_step(*arguments, **options)
        self.free.assign(self.free.mapped_weights())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["finished_steps"] = self.step

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.step = checkpoint["finished_steps"]

    def loss_of(self, stage: Stage, x: Tensor, batch: Batch) -> Tensor:
        """A stage's loss for a whole batch. Any numbers that it draws follow from the batch."""
        sample = x.detach().to("cpu", copy=True)
        with seeded_torch(batch.seed + 2, x.device):
            loss = _loss(stage, x, batch)
        self.loss_sample = {"x": sample, "loss": loss.mean().item()}
        return loss

    def _smooth(self, batch: Batch, stage: Stage) -> Tensor:
        options: dict[str, Any] = {"every_layer": True} if stage.every_layer else {}
        with _decaying(self.model, stage.gradient_decay):
            x = calling.relaxed(self.model, *batch.inputs, self.free.mapped_weights(), **options)
        loss = self.loss_of(stage, x.to(batch.h.dtype), batch).mean()
        if not loss.requires_grad:
            raise InputError(
                f"the loss of stage {stage.name} has no gradient in the weights; "
                'give the stage gradient="search"'
            )
        return loss

    def _searched(self, batch: Batch, stage: Stage) -> Tensor:
        """The loss of the rounded output, carrying a gradient estimated by random search.

        Each channel is precoded twice, with the weights moved either way along its own random
        direction. Unlike backpropagation, this sees rounding and the vectors that fail to settle.
        """
        model, link = self.model, batch.link
        if self.data.settings.mix_links and getattr(model, "searches_scalars", False):
            if calling.is_fused(model, link, batch.h):
                weights = dict(model.named_scalars()) | self.free.mapped_weights()
                users, antennas = batch.h.shape[-2:]
                scalars = model.scalars_on(link, users, antennas, weights)
                return searched(scalars, batch, stage.radius, lambda x: self._each(stage, x, batch))
            warnings.warn(
                "With `mix_links`, only the shipped network on the CPU can search in a link's own "
                "scalars. This search moves all the weights instead, which is far noisier.",
                stacklevel=1,
            )
        flat = self.free.flat()
        rng = torch.Generator().manual_seed(batch.seed)
        directions = torch.randn(len(batch.h), len(flat), generator=rng, dtype=torch.float32)
        directions = directions.to(flat)
        with torch.no_grad():
            sides = [
                self.free.weights(flat + side * directions)
                for side in (stage.radius, -stage.radius)
            ]
            losses = [each.to(flat) for each in self._rounded_losses(batch, stage, sides)]
            if next(self.model.buffers(), None) is not None:  # statistics follow the true weights
                calling.relaxed(self.model, *batch.inputs)
        gradient = (losses[0] - losses[1]) @ directions
        gradient = gradient / gradient.norm().clamp(min=1e-20)
        flat = self.free.flat()
        return (losses[0] + losses[1]).mean() / 2 + gradient @ (flat - flat.detach())

    def _rounded_losses(
        self, batch: Batch, stage: Stage, sides: list[dict[str, Tensor]]
    ) -> list[Tensor]:
        """``[B]`` for each side: each channel's loss, at its own row of those weights."""
        model, link, power = self.model, batch.link, float(batch.power)
        together = []
        if hasattr(model, "by_kernel") and calling.is_fused(model, link, batch.h):
            together = model.by_kernel(batch.estimate, batch.s, link, power, *sides)
        losses = []
        for at, weights in enumerate(sides):
            # Only the weights may differ between the sides, and not a dropout mask.
            with self.free.restored(), seeded_torch(batch.seed + 1, batch.h.device):
                x = together[at] if together else self._rounded_in_turn(batch, weights)
                losses.append(self._each(stage, x, batch))
        return losses

    def _rounded_in_turn(self, batch: Batch, weights: dict[str, Tensor]) -> Tensor:
        sent = []
        for at, one in enumerate(batch.by_channel):
            self.free.assign({name: each[at] for name, each in weights.items()})
            with modes.same_statistics(self.model):
                sent.append(calling.rounded(self.model, *one.inputs))
        return torch.cat(sent)

    def _each(self, stage: Stage, x: Tensor, batch: Batch) -> Tensor:
        """``[B]``, even from a loss that gives one value for the batch."""
        loss = self.loss_of(stage, x, batch)
        if loss.shape != (len(x),):
            pairs = zip(x.split(1), batch.by_channel, strict=True)
            loss = torch.stack([_loss(stage, *pair).mean() for pair in pairs])
        return loss.to(x.real)


def _take_shapes(model: nn.Module, data: Data) -> None:
    """One call gives lazy modules their weights, which the optimiser needs before it starts."""
    batch = replace(data, stages=[Stage(ber_loss, 1)]).batch(0, 0)
    training = {part: part.training for part in model.modules()}
    with torch.no_grad(), seeded_torch(data.settings.seed):
        calling.relaxed(model.eval(), *batch.inputs)
    for part, mode in training.items():
        part.training = mode
    if modes.is_lazy(model):
        raise InputError(f"{type(model).__name__} has a lazy module that its forward never calls")


@contextmanager
def _decaying(model: Any, factor: float) -> Iterator[None]:
    if factor == 1:
        yield
        return
    model.gradient_decay = factor
    try:
        yield
    finally:
        del model.gradient_decay


def _loss(stage: Stage, x: Tensor, batch: Batch) -> Tensor:
    with passing_on(extras=batch.extras):
        loss = called(stage.loss, f"the loss {stage.name}(x, batch)", x, batch)
    if not isinstance(loss, Tensor) or loss.is_complex():
        found = getattr(loss, "dtype", type(loss).__name__)
        raise InputError(f"the loss of stage {stage.name} must be a real tensor, not {found}")
    return loss if loss.is_floating_point() else loss.float()


def _check_model(model: nn.Module, link: Link, stages: Sequence[Stage]) -> None:
    if not isinstance(model, nn.Module):
        raise InputError(f"the model must be a built torch.nn.Module, not {model!r}")
    calling.check_fits(model, link)
    if not (isinstance(stages, Sequence) and stages and all(isinstance(s, Stage) for s in stages)):
        raise InputError("stages must be a list of Stage, such as [Stage(ber_loss, steps=500)]")
    layered = any(stage.every_layer or stage.gradient_decay != 1 for stage in stages)
    if layered and not isinstance(model, UnfoldedNetwork):
        raise InputError("every_layer and gradient_decay need the layers of an UnfoldedNetwork")
