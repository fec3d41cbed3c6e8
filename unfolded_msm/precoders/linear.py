"""Linear precoders with ideal DACs: ``x = T s``, with ``||T||_F^2 = N`` on each channel."""

import math

import torch
from torch import Tensor

from unfolded_msm.precoders.base import Precoder
from unfolded_msm.precoders.scaling import unit_gain, unit_mean_square


class ZeroForcing(Precoder):
    """``T`` is the pseudo-inverse of ``H``."""

    uses_power = False

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return _apply(torch.linalg.pinv(unit_gain(h)[0]), s)


class Wiener(Precoder):
    """``T = H^H (H H^H + (M/P) I)^-1``: the paper's "WF, unq."."""

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        h, amplitude = unit_gain(h.to(torch.complex128))
        users = h.shape[-2]
        # The floor keeps dependent users solvable at any power.
        ridge = (users / (power * amplitude**2)).clamp(1e-10, 1e30)
        gram = h @ h.mH + ridge * torch.eye(users, device=h.device)
        return _apply(torch.linalg.solve(gram, h).mH, s)


def _apply(matrix: Tensor, s: Tensor) -> Tensor:
    matrix = unit_mean_square(matrix, (-2, -1)) / math.sqrt(s.shape[-1])
    return s @ matrix.mT.to(s.dtype)
