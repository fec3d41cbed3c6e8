"""Biconvex 1-bit precoding, C2PO.

Castañeda, Jacobsson, Durisi, Coldrey, Goldstein and Studer, "1-bit Massive MU-MIMO Precoding in
VLSI".
"""

import math

import torch
from torch import Tensor

from unfolded_msm.link.dac import quantize, real_matrix, signs, to_complex, to_real
from unfolded_msm.precoders.base import Precoder
from unfolded_msm.precoders.scaling import squared_norm, unit_gain

_ITERATIONS = 24
_PUSH = 1.25
_STEP = 1.8  # over the squared norm of H; stable below 2
_START = 0.5  # RMS of the matched filter that x starts from, on the unit box


class C2PO(Precoder):
    """Descend on the part of ``H x`` that is not along ``s``, pushing x into the corners."""

    one_bit = True
    uses_power = False

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        h, _ = unit_gain(h)
        channel, target, users = real_matrix(h.mT), to_real(s), h.shape[-2]
        step = _STEP * channel.mT / squared_norm(h)

        x = target @ channel.mT * (_START / math.sqrt(users / 2))
        for _ in range(_ITERATIONS):
            y = to_complex(x @ channel)
            interference = y - s * torch.linalg.vecdot(s, y)[..., None] / users
            x = x.baddbmm_(to_real(interference), step, beta=_PUSH, alpha=-_PUSH).clamp_(-1, 1)
        # The objective cannot tell x from -x.
        return quantize(to_complex(x * signs(torch.linalg.vecdot(target, x @ channel))[..., None]))
