"""Gradient extrapolated majorisation-minimisation.

Shao, Li, Ma and So, "A Framework for One-Bit and Constant-Envelope Precoding over Multiuser Massive
MISO Channels". How the smoothing and the penalty scale with the link is ours.
"""

import math

import torch
from torch import Tensor

from unfolded_msm.link.arrays import to_complex, to_real
from unfolded_msm.link.gains import squared_norm, unit_gain
from unfolded_msm.link.needs import ANY_PSK, FLAT, PHASE_DAC
from unfolded_msm.lp.program import MarginOperator
from unfolded_msm.precoders.base import Method

# In units of the margin that zero forcing gives at full power.
_SMOOTHING, _FIRST_PENALTY = 0.1, 0.04
_ROUNDS, _GROWTH = 5, 5.0
_LONGER, _SHORTER = 1.1, 0.5


class GEMM(Method):
    """Minimise ``sigma logsumexp(-margins / sigma) - penalty |x|^2`` over the hull.

    Accelerated projected gradient steps do it, while the penalty grows. Each vector backtracks on
    its own: a step that fails the test of sufficient decrease is dropped, and the next is shorter.
    """

    name = "gemm"
    one_bit, uses_power = True, False
    needs = ANY_PSK, PHASE_DAC, FLAT
    usual_iterations = 1000  # in all rounds together

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        antennas, h = h.shape[-1], self._in_margins(h)
        c = MarginOperator(h / _SMOOTHING, s, self.modulation)  # so that sigma is one
        x = before = to_real(s.new_zeros(*s.shape[:2], antennas))
        margins = margins_before = c(x)
        step = (_SMOOTHING**2 / squared_norm(h)).expand(*s.shape[:2], 1)
        for stage in range(_ROUNDS):
            penalty = _FIRST_PENALTY * _GROWTH**stage / (_SMOOTHING * antennas)
            for turn in range((self.iterations + stage) // _ROUNDS):
                momentum = turn / (turn + 3)
                ahead = before.lerp(x, 1 + momentum)
                at_ahead = margins_before.lerp(margins, 1 + momentum)
                ascent = c.transposed((-at_ahead).softmax(-1))
                moved = ahead.addcmul(step, ascent.add(x, alpha=2 * penalty))
                moved = to_real(self.link.dac.project(to_complex(moved)))
                at_moved, move = c(moved), moved - ahead
                bound = torch.linalg.vecdot(move, move / (2 * step) - ascent)[..., None]
                rise = (-at_moved).logsumexp(-1, True) - (-at_ahead).logsumexp(-1, True)
                is_good = rise <= bound + math.sqrt(torch.finfo(rise.dtype).eps) * 0.01
                before, margins_before = x, margins
                x, margins = torch.where(is_good, moved, x), torch.where(is_good, at_moved, margins)
                step = (step * torch.where(is_good, _LONGER, _SHORTER)).clamp(max=antennas)
        return self.link.dac.round(to_complex(x))

    def _in_margins(self, h: Tensor) -> Tensor:
        """Scaled so that zero forcing would give a margin of about one."""
        h = unit_gain(h)[0]
        values = torch.linalg.eigvalsh(h @ h.mH).relu()
        cost = (1 / (values + 1)).sum(-1)[:, None, None]  # the ridge keeps twin users finite
        return h * (cost / h.shape[-1]).sqrt() / self.modulation.half_distance
