"""The negative l1 penalty method.

Wu, Jiang, Liu and Dai, "A Novel Negative l1 Penalty Approach for Multiuser One-Bit Massive MIMO
Downlink with PSK Signaling". The step sizes and the penalty's schedule are ours.
"""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.link.arrays import to_complex
from unfolded_msm.link.dacs import quantize
from unfolded_msm.link.gains import squared_norm, unit_gain
from unfolded_msm.link.needs import ANY_PSK, FLAT, ONE_BIT
from unfolded_msm.lp.program import MarginOperator
from unfolded_msm.precoders.base import Method

_FIRST_PENALTY, _LAST_PENALTY = 0.02, 1.0
_PRIMAL_STEP, _DUAL_STEP, _DUAL_DECAY = 0.5, 2.0, 0.1


class NL1P(Method):
    """Maximise ``min(C x) + penalty ||x||_1`` over the box, raising the penalty until x is 1-bit.

    The minimum is written over the simplex of dual weights. Proximal steps on x alternate with
    regularised, projected steps on those weights.
    """

    name = "nl1p"
    one_bit, uses_power = True, False
    needs = ANY_PSK, ONE_BIT, FLAT
    usual_iterations = 900

    def doubt(self, users: int, antennas: int) -> str | None:
        doubt = "can be many times worse than msm with one or two users. gemm is a strong rival."
        return doubt if users <= 2 else None

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        users, antennas = h.shape[-2:]
        h, _ = unit_gain(h)
        c = MarginOperator(h / squared_norm(h).sqrt(), s, self.modulation)
        primal_step = _PRIMAL_STEP * math.sqrt(antennas * users)

        dual = s.real.new_full((*s.shape[:2], 2 * users), 0.5 / users)
        x = torch.zeros_like(c.transposed(dual))
        for penalty in np.geomspace(_FIRST_PENALTY, _LAST_PENALTY, self.iterations):
            x.add_(c.transposed(dual), alpha=primal_step)
            x.add_(x.sign(), alpha=penalty).clamp_(-1, 1)
            dual = _project_on_simplex((1 - _DUAL_DECAY) * dual - _DUAL_STEP / primal_step * c(x))
        return quantize(to_complex(x))


def _project_on_simplex(point: Tensor) -> Tensor:
    counts = torch.arange(1, point.shape[-1] + 1, device=point.device)
    shifts = (point.sort(descending=True).values.cumsum(-1) - 1) / counts
    return (point - shifts.amax(-1, keepdim=True)).relu_()
