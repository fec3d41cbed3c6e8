"""The Lightning module: imitate the LP, tune for BER, then polish on hard decisions."""

from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from unfolded_msm.errors import ConvergenceError
from unfolded_msm.link.channels import ChannelSource
from unfolded_msm.link.psk import PSK
from unfolded_msm.training.config import Config
from unfolded_msm.training.coordinates import Coordinates
from unfolded_msm.training.data import Batch, Steps
from unfolded_msm.training.losses import ber_loss, imitation_loss
from unfolded_msm.unfolded.network import relaxed, rounded

_WARM_UP = 0.05
# The last layers are close to chaotic, so gradients are heavy-tailed. Decay tames them, and even
# so they only follow small steps.
_GRADIENT_DECAY = 0.95
_RATE = {"imitate": 1.0, "tune": 0.4, "polish": 1.0}
_TUNE_DEVIATIONS = (3.5,)
# Low power, the waterfall, and the rare bad vectors that make a floor.
_POLISH_DEVIATIONS = (1.0, 3.5, 8.0)
_SEARCH_RADIUS = 0.05


class Student(lightning.LightningModule):
    """Trains an unfolded network. ``step`` counts finished steps, across resumes."""

    def __init__(self, config: Config, source: ChannelSource) -> None:
        super().__init__()
        self.config, self.source, self.psk = config, source, PSK.from_name(config.modulation)
        self.coordinates = Coordinates(self.psk, config.layers)
        self.step = 0
        self.optimizer_state: dict[str, Any] | None = None

    def train_dataloader(self) -> DataLoader[Batch]:
        steps = Steps(self.config, self.source, self.step, self.global_rank)
        workers = self.config.loader_workers
        return DataLoader(steps, batch_size=None, num_workers=workers, generator=torch.Generator())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = torch.optim.Adam(self.parameters())
        if self.optimizer_state is not None:
            optimizer.load_state_dict(self.optimizer_state)
        return optimizer

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        """Each stage starts Adam afresh, and has one triangular cycle of the learning rate."""
        stage, place, length = self.config.stage_at(self.step)
        optimizer, progress = self.trainer.optimizers[0], (place + 0.5) / length
        if place == 0:
            optimizer.state.clear()
        cycle = min(progress / _WARM_UP, (1 - progress) / (1 - _WARM_UP))
        optimizer.param_groups[0]["lr"] = self.config.learning_rate * _RATE[stage] * cycle

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        stage = self.config.stage_at(self.step)[0]
        loss = self._searched_loss(batch) if stage == "polish" else self._smooth_loss(batch, stage)
        if not loss.isfinite():
            raise ConvergenceError(f"the {stage} loss is not finite")
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if not torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0).isfinite():
            raise ConvergenceError("the gradient is not finite")

    def _smooth_loss(self, batch: Batch, stage: str) -> Tensor:
        weights = self.coordinates.weights(self.coordinates.vector)
        if stage == "imitate":
            x = relaxed(batch.estimate, batch.s, self.psk, *weights)
            return imitation_loss(x, batch.teacher_x).mean()
        x = relaxed(batch.estimate, batch.s, self.psk, *weights, _GRADIENT_DECAY)
        return ber_loss(
            x, batch.h, batch.s, self.psk, batch.teacher_margin, _TUNE_DEVIATIONS
        ).mean()

    def _searched_loss(self, batch: Batch) -> Tensor:
        """The BER loss of the rounded output, carrying a gradient estimated by random search.

        Each channel is precoded twice, with the weights moved either way along its own random
        direction. Unlike backpropagation, this sees rounding and the vectors that fail to settle.
        """
        vector = self.coordinates.vector
        rng = torch.Generator().manual_seed(batch.search_seed)
        directions = torch.randn(len(batch.h), len(vector), generator=rng).to(vector)
        losses = []
        for side in (_SEARCH_RADIUS, -_SEARCH_RADIUS):
            weights = self.coordinates.weights(vector.detach() + side * directions)
            blocks = zip(batch.estimate.split(1), batch.s.split(1), *weights, strict=True)
            x = torch.cat([rounded(h, s, self.psk, start, steps) for h, s, start, steps in blocks])
            losses.append(
                ber_loss(x, batch.h, batch.s, self.psk, batch.teacher_margin, _POLISH_DEVIATIONS)
            )
        gradient = (losses[0] - losses[1]) @ directions
        gradient = gradient / gradient.norm().clamp(min=1e-20)
        return (losses[0] + losses[1]).mean() / 2 + gradient @ (vector - vector.detach())
