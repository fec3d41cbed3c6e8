"""The quantised Wiener filter.

Mezghani, Ghiat and Nossek, "Transmit Processing with Low Resolution D/A-Converters", in the
reading that matches the curves of Jedda et al.
"""

import math

import torch
from torch import Tensor

from unfolded_msm.link.dac import quantize
from unfolded_msm.precoders.base import Precoder
from unfolded_msm.precoders.scaling import unit_gain, unit_mean_square

_DISTORTION = 1 - 2 / math.pi


class QWF(Precoder):
    """Quantise ``T s``, then give antenna n an analogue gain proportional to row n of ``T``."""

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        matrix = _filter(h, power).to(s.dtype)
        gains = unit_mean_square(torch.linalg.vector_norm(matrix, dim=-1), (-1,))
        x = quantize(s @ matrix.mT)
        torch.view_as_real(x).flatten(-2).mul_(gains.repeat_interleave(2, -1)[:, None])
        return x


class EqualGainQWF(Precoder):
    """Quantise ``T s`` and send it as it is, as in the paper's block diagram."""

    one_bit = True

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return quantize(s @ _filter(h, power).to(s.dtype).mT)


def _filter(h: Tensor, power: float) -> Tensor:
    """``T = (G - rho nondiag(G) + (M/P) I)^-1 H^H`` for ``G = H^H H``, up to scale.

    The matrix is diagonal plus ``(1 - rho) G``, so Woodbury's identity leaves an M x M system.
    """
    h, amplitude = unit_gain(h.to(torch.complex128))
    users = h.shape[-2]
    ridge = (users / (power * amplitude**2)).clamp(1e-30, 1e30)
    scaled = h / (_DISTORTION * h.abs().square().sum(-2, keepdim=True) + ridge)
    small = torch.eye(users, device=h.device) + (1 - _DISTORTION) * scaled @ h.mH
    return unit_mean_square(torch.linalg.solve(small, scaled).mH, (-2, -1))
