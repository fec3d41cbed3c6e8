"""A certified lower bound on how many decision borders a PSK vector's points cross in noise.

With margins t in noise deviations, the expected number is ``sum(Q(t))``. Any x with a negative
margin has at least 1/2. For all others the sum is convex in x, so its minimum over the DAC's hull
has a dual. Any weights w >= 0 on the margins give ``w . t <= support(C^T w)`` for every x in the
hull, and the least ``sum(Q(t))`` under that one constraint is the bound. Projected gradient steps
only look for good weights: if they stop short, the bound is lower and still true.
"""

import math

import torch
from torch import Tensor

from unfolded_msm.link.arrays import to_complex, to_real
from unfolded_msm.link.gains import squared_norm, unit_gain
from unfolded_msm.link.link import Link
from unfolded_msm.lp.program import MarginOperator

_MOST = 0.5
_STEPS_PER_ROUND, _CLOSED = 25, 0.01
_LONGER, _SHORTER = 1.1, 0.5
_SEARCHED_MARGIN = 6.0  # the search needs no more power, as its weights serve any higher one too
_FAR_IN_SINGLE, _FAR_IN_DOUBLE = 10.0, 40.0  # margins beyond which Q is nothing
_BISECTIONS = 24
_PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)


def least_crossings(h: Tensor, s: Tensor, link: Link, power: float, steps: int) -> Tensor:
    """``[B, S]``, at most 1/2. Each vector stops once its bound is within 1% of some x's sum."""
    h, amplitude = unit_gain(h.to(torch.complex128))
    scale = amplitude * math.sqrt(2 * power / h.shape[-1])  # from margins to noise deviations
    c = MarginOperator(h, link.modulation.nearest(s), link.modulation)
    search = _Search(h.to(torch.complex64), s.to(torch.complex64), link)

    def support(weights: Tensor) -> Tensor:
        """The largest weighted mean of the margins, over the hull."""
        direction = to_complex(c.transposed(weights))
        return torch.linalg.vecdot(direction, link.dac.round(direction)).real[..., None]

    bound = h.real.new_zeros(*s.shape[:2], 1)
    margin, is_open = support(torch.ones_like(search.margins).double().softmax(-1)), bound == 0
    for first in range(0, steps, _STEPS_PER_ROUND):
        searched = torch.minimum(scale, _SEARCHED_MARGIN / margin.clamp(min=1e-6)).float()
        weights = search.run(min(_STEPS_PER_ROUND, steps - first), searched).double()
        weights = weights / weights.sum(-1, keepdim=True)
        most = support(weights)
        margin, found = torch.minimum(margin, most), _least_sum(weights, scale * most)
        bound = torch.where(is_open, torch.maximum(bound, found.clamp(max=_MOST)), bound)
        reached = _q(scale * search.margins).sum(-1, keepdim=True).clamp(max=_MOST)
        is_open &= bound < (1 - _CLOSED) * reached
        if not is_open.any():
            break
    return bound[..., 0]


def _least_sum(weights: Tensor, most: Tensor) -> Tensor:
    """The least ``sum(Q(t))`` over t >= 0 with ``weights . t <= most``, from below.

    At the optimum the Gaussian density at each t is in proportion to its weight.
    """
    gaps = 2 * (weights.amax(-1, keepdim=True) / weights).log()
    level, change = torch.full_like(most, _FAR_IN_DOUBLE), _FAR_IN_DOUBLE
    for _ in range(_BISECTIONS):  # on the smallest t; below zero, several are held at zero
        lower = level - change
        is_enough = (weights * (lower * lower.abs() + gaps).relu_().sqrt_()).sum(-1, True) >= most
        level, change = torch.where(is_enough, lower, level), change / 2
    return _q((level * level.abs() + gaps).relu().sqrt()).sum(-1, keepdim=True)


class _Search:
    """Accelerated projected gradient steps on the log of the sum. Each vector backtracks alone."""

    def __init__(self, h: Tensor, s: Tensor, link: Link) -> None:
        self._c, self._dac = MarginOperator(h, s, link.modulation), link.dac
        self._x = self._x_before = to_real(s.new_zeros(*s.shape[:2], h.shape[-1]))
        self.margins = self._margins_before = self._c(self._x)
        self._step, self._turns = 1 / squared_norm(h), 0

    def run(self, steps: int, scale: Tensor) -> Tensor:
        """Take the steps on ``t = scale margins``, and return the sum of their weights."""
        total = torch.zeros_like(self.margins)
        for _ in range(steps):
            reach, self._turns = 1 + self._turns / (self._turns + 3), self._turns + 1
            ahead = self._x_before.lerp(self._x, reach)
            t = scale * self._margins_before.lerp(self.margins, reach)
            value = _convex_sum(t)
            weights = (-t.clamp(0, _FAR_IN_SINGLE).square() / 2).exp() * (_PEAK_DENSITY / value)
            ascent, step = self._c.transposed(weights * scale), self._step / scale.square()
            x = to_real(self._dac.project(to_complex(ahead.addcmul(step, ascent))))
            margins, move = self._c(x), x - ahead
            allowed = torch.linalg.vecdot(move, move / (2 * step) - ascent)[..., None]
            is_good = (_convex_sum(scale * margins) / value).log() <= allowed + 1e-5
            self._x_before, self._margins_before = self._x, self.margins
            self._x = torch.where(is_good, x, self._x)
            self.margins = torch.where(is_good, margins, self.margins)
            self._step = (self._step * torch.where(is_good, _LONGER, _SHORTER)).clamp(max=1e6)
            total += weights
        return total.clamp(min=1e-30)


def _convex_sum(t: Tensor) -> Tensor:
    """Of Q, continued by its tangent below zero."""
    return (_q(t.clamp(0, _FAR_IN_SINGLE)) - _PEAK_DENSITY * t.clamp(max=0)).sum(-1, keepdim=True)


def _q(t: Tensor) -> Tensor:
    return torch.special.erfc(t * math.sqrt(0.5)) / 2
