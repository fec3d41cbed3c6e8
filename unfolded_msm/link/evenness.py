"""Whether an array's antennas are unequal by more than fading explains, dead, or close together."""

import math

import torch
from torch import Tensor

from unfolded_msm.link.arrays import squared
from unfolded_msm.link.gains import unit_gain

UNEVEN = 1.2
_DEVIATIONS = 5.0
_ORDER, _SMOOTH = 12, 3e-4  # a correlation of 0.98 between neighbours leaves 1e-2


def unevenness(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``[B]`` each, for ``[B, F, M, N]``: an estimate, and about how far chance moves it.

    It is of the antennas' mean squared power gain, where their mean gain is one. So it is 1 for
    Rayleigh fading however alike the users are, and 2 if half of the antennas are dead.
    """
    h = unit_gain(matrices[:, 0].detach())[0]
    rows = h * squared(h).sum(-1, keepdim=True).clamp(min=1e-30).rsqrt()
    energy = squared(rows).sum(1)
    total = energy.sum(-1).clamp(min=1e-10)
    by_fading = squared(rows @ rows.mH).sum((1, 2)) / total.square()  # the energy's variance
    antennas = h.shape[-1]
    found = antennas * energy.square().sum(-1) / total.square() / (1 + by_fading)
    return found, (by_fading / antennas).sqrt()


def are_uneven(matrices: Tensor) -> bool:
    """Whether these channels show it beyond chance, or have dead or close antennas."""
    is_heard = matrices.ne(0).flatten(1, 2).any(1)
    if (is_heard.any(1) & ~is_heard.all(1)).any() or _are_close(matrices[:, 0].detach()):
        return True
    found, chance = unevenness(matrices)
    return bool(found.mean() > UNEVEN + _DEVIATIONS * torch.linalg.norm(chance) / len(chance))


def _are_close(h: Tensor) -> bool:
    """No wave then changes its sign from one antenna to the next, which a high difference shows."""
    if h.shape[-1] < 2 * _ORDER:
        return False
    h = unit_gain(h)[0]
    of_white = math.comb(2 * _ORDER, _ORDER) * squared(h).mean()
    return bool(squared(h.diff(_ORDER)).mean() < _SMOOTH * of_white)
