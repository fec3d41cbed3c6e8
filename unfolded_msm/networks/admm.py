"""Unfolded ADMM: the weights, and how the set-up, the gain and the layers fit together."""

from functools import reduce
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from unfolded_msm import twins
from unfolded_msm.compat.aliases import accepts_psk
from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.arrays import readable
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link
from unfolded_msm.networks import admm_fused
from unfolded_msm.networks.admm_channel import Channel, has_fixed_gain, prepared
from unfolded_msm.networks.admm_gain import best_share
from unfolded_msm.networks.admm_layer import Layers
from unfolded_msm.networks.coordinates import Knots, stretched
from unfolded_msm.networks.loop import MAX_LAYERS, Problem, SteppedNetwork, shared_weights
from unfolded_msm.twins.scalars import ADMMSetup, ADMMStep

# Before training, each scalar passes along straight lines through these values.
_SETUP = ADMMSetup(log_distortion=-3, log_sharpness=0.7, sharing=1, log_whitening=-4)
_FREE_GAIN = ADMMStep(
    radial_memory=(0.5, 0.3, -0.2, -0.2),
    tangential_memory=(0.6, 0.7, 0.3, 0.4),
    radial_step=(1.0, 0.6, 0.4, 0.4),
    extrapolation=(0.5, 0.7, 0.1, 0.4),
    log_growth=(-1.0, -2.5, -5.0, -8.0),
    log_offset=(0.0, 1.0, -0.3, -0.3),
    whitening=(1.0, 0.5, 0.25, 0.0),
    log_relaxation=(-1.0, 0.0, 0.1, 0.0),
    field_memory=(0.3, 0.3, 0.4, 0.0),
    hardness=(0.1, 0.7, 0.9, 1.0),
    by_strength=(1.0, 1.5, 0.3, 0.5),
)
_FIXED_GAIN = ADMMStep(
    radial_memory=(0.9, 0.8, 0.2, 0.2),
    tangential_memory=(0.7, 0.7, 0.1, -0.1),
    radial_step=1.0,
    extrapolation=(0.6, 0.8, 0.0, -0.1),
    pinning=(0.8, 0.3, 0.1, 0.0),
    whitening=(1.0, 1.0, 0.4, 0.0),
    log_relaxation=(-0.8, -0.3, -0.1, -0.1),
    field_memory=(0.7, 0.5, 0.4, 0.2),
    log_price=(1.0, 1.0, 0.4, 0.0),
    hardness=(0.5, 0.6, 1.2, 1.0),
    by_strength=(1.0, 0.6, 0.0, 0.0),
)
# How far each moves for a unit step of training: roughly what the loss notices equally.
_SETUP_REACH = ADMMSetup(log_distortion=4, log_sharpness=4, sharing=1, log_whitening=5)
_STEP_REACH = ADMMStep(*[1.0] * len(ADMMStep._fields))._replace(
    extrapolation=1.5, log_growth=4, log_offset=3, pinning=1.5, log_price=2, by_strength=2
)


class UnfoldedADMM(SteppedNetwork):
    """Learned ADMM iterations that visit the antennas one at a time. It is told the power.

    Each antenna's step follows from its own column of the channel, and it sees what those before it
    have done. So one set of weights serves any size, channel and DAC.

    Args:
        modulation: The constellation.
        layers: K, the number of iterations.

    Attributes:
        setup: ``[4]``, the scalars that set up a channel.
        steps: ``[K, 13]``, each layer's scalars.
    """

    architecture: ClassVar[str] = "unfolded-admm"
    uses_power = True
    recipe: ClassVar[dict[str, Any]] = {
        "layers": 14,
        "steps": 3000,
        "tune": 0.0,
        "polish": 1.0,
        "learning_rate": 0.007,
        "gradient_decay": 0.9,
        "mix_links": 0.65,
        "mix_uneven": 0.5,
        "mix_phases": [4, 4, 4, 4, 8, 16],
        "keep": "last",
    }

    @accepts_psk
    def __init__(self, modulation: Constellation, layers: int = 14) -> None:
        super().__init__(modulation)
        check_integer("the number of layers", layers, 1, MAX_LAYERS)
        knots = _FIXED_GAIN if self.modulation.needs_gain else _FREE_GAIN
        columns = torch.broadcast_tensors(*(torch.tensor(values) for values in knots))
        self.setup = nn.Parameter(torch.tensor(_SETUP))
        self.steps = nn.Parameter(stretched(torch.stack(columns, dim=1), layers))

    @classmethod
    @accepts_psk
    def plain(cls, modulation: Constellation, layers: int) -> Self:
        """Plain ADMM, which tends to the LP's optimum for PSK. The power only sets its start."""
        network = cls(modulation, layers)
        if network.modulation.needs_gain:
            raise InputError(f"for {modulation.name} the gain is fixed; use UnfoldedMSM.plain")
        step = ADMMStep(1.0, 1.0, 1.0, extrapolation=1.0, log_growth=-3.0, log_offset=-99.0)
        with torch.no_grad():
            network.setup[:] = torch.tensor(ADMMSetup(log_distortion=-99.0))
            network.steps[:] = torch.tensor(step)
        return network

    @property
    def layers(self) -> int:
        return len(self.steps)

    def prepare(self, problem: Problem) -> Layers:
        h, link = problem.h, problem.link
        channel = prepared(h, link, problem.power, self.setup, self.steps, h.dtype)
        gain = self._best_share(channel, link) * channel.gain
        return problem.with_extras(Layers(channel, link, problem.s, gain))

    def scalars_by_layer(self) -> dict[str, list[float]]:
        return dict(zip(ADMMStep._fields, self.steps.T.tolist(), strict=True))

    def coordinates(self) -> Knots:
        """What training moves in place of the weights."""
        return Knots(self.setup, self.steps, [*_SETUP_REACH, *_STEP_REACH])

    def knows_dac(self, link: Link) -> bool:
        return True

    def start_from(self, other: nn.Module) -> None:
        """Take the weights that both networks have. The layers' scalars stretch to this depth."""
        if not isinstance(other, UnfoldedADMM):
            raise InputError(f"{type(self).__name__} cannot start from {type(other).__name__}")
        for name, (ours, theirs) in shared_weights(self, other, ["steps"]).items():
            ours.copy_(
                stretched(theirs[: other.layers_run], len(ours)) if name == "steps" else theirs
            )

    def by_kernel(
        self, h: Tensor, s: Tensor, link: Link, power: float | None, *others: dict[str, Tensor]
    ) -> list[Tensor]:
        """The rounded x for checked inputs; or one for each of some other weights.

        Those may have a row for each channel. They keep the share of the gain that its own choose.
        """

        def at(setup: Tensor = self.setup, steps: Tensor = self.steps) -> Channel:
            return prepared(h, link, power, setup, steps, torch.complex64)

        with torch.inference_mode():  # small operations are a fifth quicker in it
            channels = [at(**weights) for weights in others] or [at()]
            share = self._best_share(at() if others else channels[0], link)
            gains = [share * channel.gain for channel in channels]
        return [
            link.samples(admm_fused.sender(channel, link, self.layers_run)(s.flatten(2), gain))
            for channel, gain in zip(channels, gains, strict=True)
        ]

    def _best_share(self, channel: Channel, link: Link) -> Tensor | float:
        """The trial runs without a subclass's changes, which may be made for one block."""
        if not has_fixed_gain(link):
            return 1.0
        if readable(channel.gain) is not None and admm_fused.has_kernel(link, channel.gain):
            return best_share(channel, link, admm_fused.sender(channel, link, self.layers_run))

        def send(s: Tensor, gain: Tensor) -> Tensor:
            layers = Layers(channel, link, s, gain)
            state = reduce(layers.step, range(self.layers_run), layers.start())
            return link.dac.round(layers.output(state))

        return best_share(channel, link, send)


twins.watch(globals())
