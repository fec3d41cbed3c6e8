"""Unfolded MSM: K iterations on the MSM program, each with its own learned scalars."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_msm import twins
from unfolded_msm.compat.aliases import accepts_psk
from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import band_share
from unfolded_msm.lp.iteration import Iteration, plain_scalars, ramp
from unfolded_msm.networks.coordinates import Coordinates, Reach
from unfolded_msm.networks.loop import (
    MAX_LAYERS,
    Problem,
    SteppedNetwork,
    shared_weights,
)
from unfolded_msm.twins.scalars import Scalars, Start, Step

# Before training, the layers pass evenly from solving the LP to pushing x into the corners.
_START = Start(log_gain=0.4, log_ridge=-4.0)
_START_SIZE = 3  # the weights `start` hold this many of those scalars, and the rest are zero
_START_COLUMNS = np.eye(_START_SIZE, len(Start._fields)).tolist()
_FIRST = Step(
    growth=0.07,
    radial_step=0.6,
    radial_memory=0.55,
    tangential_memory=0.55,
    log_step=0.5,
    push=0.1,
    field_memory=0.4,
    momentum=0.2,
    frozen_step=-0.6,
    frozen_push=-0.2,
    leverage_push=0.5,
)
_LAST = _FIRST._replace(
    extrapolation=1.4,
    growth=-0.07,
    radial_memory=0.2,
    log_step=1.6,
    push=0.8,
    momentum=0.7,
    frozen_step=1.4,
    frozen_push=0.8,
    leverage_step=-1.0,
)
# Where users need their gain, the target is one share of zero forcing's amplitude for all vectors.
_GAIN_SHARE = {16: 0.8, 32: 0.75, 64: 0.7, 256: 0.62}

# The features of size are on log scales centred at 128 x 16, and held inside the trained range.
_LOAD_RANGE = -2.8, 1.4
_LARGEST_USERS = 0.7


class UnfoldedMSM(SteppedNetwork):
    """Learned primal-dual iterations of the MSM program. One set of weights serves every size.

    Args:
        modulation: The constellation.
        layers: K, the number of iterations.

    Attributes:
        start: ``[4, 3]``, the scalars that set up the iteration.
        steps: ``[4, K, 15]``, each layer's scalars. In both, the first axis holds the values for
            i.i.d. channels at 128 x 16, then their slopes in the users' coherence, the log of the
            load M/N, and the log of M.
    """

    architecture: ClassVar[str] = "unfolded"
    # The last layers are close to chaotic, so gradients are heavy-tailed. Decay tames them, and
    # even so they only follow small steps. Most of the training is therefore random search.
    recipe: ClassVar[dict[str, Any]] = {
        "layers": 14,
        "steps": 3000,
        "imitate": 3.0,
        "tune": 3.0,
        "polish": 64.0,
        "tune_rate": 0.4,
        "gradient_decay": 0.95,
        "mix_share": 0.6,
    }
    # How far each slope moves in training for a unit move of its value.
    slope_reach: ClassVar[tuple[float, ...]] = (0.4, 0.7, 0.5)

    @accepts_psk
    def __init__(self, modulation: Constellation, layers: int = 14) -> None:
        super().__init__(modulation)
        check_integer("the number of layers", layers, 1, MAX_LAYERS)
        ends = [_FIRST, _LAST]
        if self.modulation.needs_gain:
            share = _GAIN_SHARE.get(max(modulation.order, 16), min(_GAIN_SHARE.values()))
            same_axes = {"radial_step": 1.0, "radial_memory": _FIRST.tangential_memory}
            ends = [end._replace(growth=-1.0, offset=share, **same_axes) for end in ends]
        self._assign(ramp(_START, ends[0], ends[1], layers))

    @classmethod
    @accepts_psk
    def plain(cls, modulation: Constellation, layers: int) -> "UnfoldedMSM":
        """The setting of the weights that converges to the LP's optimum as ``layers`` grows."""
        if cls.uses_power:
            raise InputError(f"{cls.__name__} does not solve the LP; use UnfoldedMSM.plain")
        network = cls(modulation, layers)
        network._assign(plain_scalars(layers))
        return network

    @property
    def layers(self) -> int:
        return self.steps.shape[1]

    def prepare(self, problem: Problem) -> Iteration:
        users, antennas = problem.h.shape[-2:]
        scalars = self.scalars_on(problem.link, users, antennas, dict(self.named_scalars()))
        iteration = Iteration(problem.h, problem.s, problem.link, scalars, problem.power)
        return problem.with_extras(iteration)

    def named_scalars(self) -> list[tuple[str, Tensor]]:
        """The weights, under the names of their fields in :class:`Scalars`."""
        return [("start", self.start), ("steps", self.steps)]

    def scalars_by_layer(self) -> dict[str, list[float]]:
        return dict(zip(Step._fields, self.steps[0].T.tolist(), strict=True))

    def kernel_scalars(self, link: Link, users: int, antennas: int) -> Scalars:
        """The weights for one size and DAC, as NumPy arrays."""
        weights = {name: as_array(value) for name, value in self.named_scalars()}
        return self.scalars_on(link, users, antennas, weights)

    def scalars_on(self, link: Link, users: int, antennas: int, weights: dict[str, Any]) -> Scalars:
        """The same from these tensors or arrays, which stand for :meth:`named_scalars`."""
        fold = self._fold(link, users, antennas)
        start, noise = (
            None if rows is None else like(rows, fold)[:2, : len(rows)] @ rows
            for rows in (weights["start"], weights.get("noise"))
        )
        start = start @ like(start, _START_COLUMNS)
        return Scalars(start, self._layers(fold, weights["steps"]), noise)

    def has_stairs(self, link: Link) -> bool:
        """Whether it has weights for this link's levels. If not, it takes them for their box."""
        return False

    def coordinates(self) -> Coordinates:
        """What training moves in place of the weights."""
        return Coordinates(dict(self.named_scalars()), self._reaches())

    def start_from(self, other: nn.Module) -> None:
        """Take the weights that both networks have.

        The layers' scalars stretch to this depth; of ``other.first(k)``, those of its k layers.
        So the two compute the same only if they are of the same kind, and run as many layers.
        """
        if not isinstance(other, UnfoldedMSM):
            raise InputError(f"{type(self).__name__} cannot start from {type(other).__name__}")
        scalars = dict(self.named_scalars())
        is_alike = (self.layers, self.layers_run) == (other.layers, other.layers_run)
        depth = self.layers_run if other.layers_run < other.layers else self.layers
        for name, (target, source) in shared_weights(self, other, scalars).items():
            if name in scalars:
                target, source = target[: len(source)], source[: len(target)]
                if source.ndim == 3 and not is_alike:
                    target, run = target[:, :depth], source[:, : other.layers_run].mT
                    source = nn.functional.interpolate(run, depth, None, "linear", True).mT
            target.copy_(source)

    def _fold(self, link: Link, users: int, antennas: int) -> list[list[float]]:
        """Folds the slopes in size into the values, and keeps those that vary with the channel."""
        load = min(max(log_load(link, users, antennas), _LOAD_RANGE[0]), _LOAD_RANGE[1])
        many = min(math.log(link.waveform.subcarriers * users / 16), _LARGEST_USERS)
        return [[1, 0, load, many], [0, 1, 0, 0]]

    def _reaches(self) -> dict[str, Reach]:
        return {name: Reach(True, self.slope_reach) for name, _ in self.named_scalars()}

    def _layers(self, fold: Any, steps: Any) -> Any:
        folded = like(steps, fold) @ steps.reshape(len(steps), -1)
        return folded.reshape(len(fold), *steps.shape[1:])[:, : self.layers_run]

    def _assign(self, scalars: Scalars) -> None:
        self.start = with_slopes(scalars.start[0, :_START_SIZE], len(self.slope_reach))
        self.steps = with_slopes(scalars.steps[0], len(self.slope_reach))


def log_load(link: Link, users: int, antennas: int) -> float:
    """Zero at 128 x 16."""
    return math.log(8 * band_share(link.waveform) * users / antennas)


def like(weights: Any, values: Any) -> Any:
    """``values`` as a tensor or an array, whichever the weights are."""
    if isinstance(weights, Tensor):
        return weights.new_tensor(values)
    return np.asarray(values, weights.dtype)


def with_slopes(values: Tensor, slopes: int) -> nn.Parameter:
    """Values, followed by that many rows of zeros."""
    return nn.Parameter(torch.cat([values[None], values.new_zeros(slopes, *values.shape)]))


twins.watch(globals())
