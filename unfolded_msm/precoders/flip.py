"""Greedy flips to a neighbouring phase, on top of any precoder that sends the DAC's points."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.kernels import flips as compiled
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.constellation import Thresholds
from unfolded_msm.link.dac import Phases
from unfolded_msm.link.gains import block_gain, unit_gain, vector_gain
from unfolded_msm.link.needs import FLAT, PHASE_DAC
from unfolded_msm.lp import fused
from unfolded_msm.lp.program import row_values
from unfolded_msm.precoders.base import Wrapper
from unfolded_msm.twins.constants import (
    HOPELESS,
    LARGEST_MARGIN,
    LARGEST_SLOPE,
    LEAST_GAIN,
    LEVEL,
    TRIES,
)

_ENTRIES_AT_ONCE = 2**23
_PILOTS = 64


class Refined(NamedTuple):
    """``x``, and each vector's summed probability of crossing a threshold."""

    x: Tensor
    errors: Tensor


class Flipped(Wrapper):
    """Flip one antenna at a time while that lowers the summed error probability of the margins."""

    name = "+flip"
    one_bit = allows_for_receiver = True
    needs = FLAT, PHASE_DAC  # a move between levels would change the power as well

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return self.refiner(h, s)(self.base.precode(h, s, power), power)

    def refiner(self, h: Tensor, s: Tensor) -> Callable[[Tensor, float], Tensor]:
        """From the base's x, which it may overwrite, and a power to a better x."""
        thresholds = self.thresholds_on(h)
        return lambda x, power: self.sent(self.flipped(h, thresholds(s, x, power), x, power).x, h)

    def base_on(self, h: Tensor, s: Tensor) -> Callable[[float], Tensor]:
        """The base's x at a power. It is kept for the next call, and for any if it ignores that."""
        at = lru_cache(maxsize=1)(partial(self.base.precode, h, s))
        return at if self.base.uses_power else lambda power: at(1.0)

    def thresholds_on(self, h: Tensor) -> Callable[[Tensor, Tensor, float], Thresholds]:
        """Where the users of these channels will decide, in the units of ``h x``.

        Their gains are those that the base precoder gives on fixed pilots, so a vector's flips do
        not depend on the others in its block.
        """
        if not self.modulation.needs_gain:
            return lambda s, x, power: self.modulation.thresholds(s)
        pilots = self.link.pilots(h.shape[-2], _PILOTS).to(h).repeat(len(h), 1, 1)
        on_pilots = self.base_on(h, pilots)

        def thresholds(s: Tensor, x: Tensor, power: float) -> Thresholds:
            if self.link.receiver.per_vector:
                gain = vector_gain(x @ h.mT, s)
            else:
                gain = block_gain(on_pilots(power) @ h.mT, pilots, s.shape[-1])
            normal, offset = self.modulation.thresholds(s)
            return Thresholds(normal, offset * gain.relu()[..., None])

        return thresholds

    def flipped(self, h: Tensor, thresholds: Thresholds, x: Tensor, power: float) -> Refined:
        """By the kernel, which returns single precision, or else by :func:`refine`."""
        gain, dac = math.sqrt(power / h.shape[-1]), self.link.dac.hull
        if fused.has_kernel(twins.FLIPS, self.link, h):
            offset = as_array(thresholds.offset) if self.modulation.needs_gain else None
            arrays = as_array(h), as_array(thresholds.normal), offset, as_array(x)
            return Refined(*map(torch.from_numpy, compiled.refine(*arrays, dac.point_array, gain)))
        chunk = max(1, _ENTRIES_AT_ONCE // (8 * h.numel()))
        pieces = zip(*(part.split(chunk, 1) for part in (*thresholds, x)), strict=True)
        parts = [refine(h, Thresholds(*piece[:2]), piece[2], dac, gain) for piece in pieces]
        return Refined(*(torch.cat(part, dim=1) for part in zip(*parts, strict=True)))

    def sent(self, x: Tensor, h: Tensor) -> Tensor:
        """In the channel's precision."""
        return x if x.dtype == h.dtype else fused.dac_tensor(x.numpy(), self.link.dac.hull, h.dtype)


def refine(h: Tensor, thresholds: Thresholds, x: Tensor, dac: Phases, gain: float) -> Refined:
    """The torch form, which defines ``kernels/flips.py``.

    The objective is ``sum(Q(margin / noise deviation))``. Scoring every flip by it is dear, so a
    screen ranks them by ``sum(exp(-slope margin))``, with the slope of ``-log Q`` at the mean
    margin. The first of the screen's best few that lowers the objective is taken.
    """
    h, amplitude = unit_gain(h)
    antennas, points, index = h.shape[-1], dac.points.to(h), dac.index(x)
    typical = (points[1] - points[0]).abs() * h.norm(dim=-1).mean(-1) / math.sqrt(2 * antennas)
    typical = typical.clamp(min=1e-30)[:, None, None]
    h, unit = h / typical, amplitude * typical
    by_user = row_values(x @ h.mT, thresholds.normal) - thresholds.offset / unit[..., None]
    margins, mean = by_user.flatten(-2), by_user[..., :2].mean((-2, -1))[..., None]
    true_deviations = gain * unit / LEVEL
    to_deviations = torch.minimum(true_deviations, LARGEST_MARGIN / mean.abs())
    mean = mean * to_deviations
    hazard = (mean + (mean**2 + 8 / math.pi).sqrt()) / 2
    slope = (hazard * to_deviations).clamp(max=LARGEST_SLOPE)

    def error(values: Tensor, deviations: Tensor) -> Tensor:
        return torch.special.erfc(values * deviations * LEVEL).sum(-1) / 2

    for _ in range(2 * antennas):
        neighbours = torch.cat([index + 1, index - 1], dim=-1) % dac.phases
        moves = points[neighbours] - points[index].repeat(1, 1, 2)
        changes = moves[..., None] * h.mT.repeat(1, 2, 1)[:, None]  # [B, S, moves, M]
        after = margins[:, :, None] + row_values(changes, thresholds.normal[:, :, None]).flatten(-2)
        scores = (-slope[..., None] * after).logsumexp(-1)
        best, tries = scores.topk(min(TRIES, 2 * antennas), largest=False)
        hopeful = best <= (-slope * margins).logsumexp(-1, True) + math.log(HOPELESS)
        trials = after.take_along_dim(tries[..., None], -2)
        needed = (1 - LEAST_GAIN) * error(margins, to_deviations)[..., None]
        improves, first = (hopeful & (error(trials, to_deviations[..., None]) < needed)).max(
            -1, True
        )
        if not improves.any():
            break
        move, chosen = tries.gather(-1, first), trials.take_along_dim(first[..., None], -2)[:, :, 0]
        margins = torch.where(improves, chosen, margins)
        moved = index.scatter(-1, move % antennas, neighbours.gather(-1, move))
        index = torch.where(improves, moved, index)
    return Refined(points[index], error(margins, true_deviations))


twins.watch(globals())
