"""Minimum-BER precoding for QPSK.

Jedda, Nossek and Mezghani, "Minimum BER Precoding in 1-Bit Massive MIMO Systems", in the reading
that matches the curves of Jedda et al.
"""

import math

import torch
from torch import Tensor

from unfolded_msm.link.arrays import to_complex
from unfolded_msm.link.dacs import quantize
from unfolded_msm.link.gains import squared_norm, unit_gain
from unfolded_msm.link.needs import FLAT, ONE_BIT, QPSK
from unfolded_msm.lp.program import MarginOperator
from unfolded_msm.precoders.base import Method

_PRIMAL_WEIGHT = 4.0


class MBER(Method):
    """Maximise the sum of the logarithms of the 2M margins over the box, then round."""

    name = "mber"
    one_bit, uses_power = True, False
    needs = QPSK, ONE_BIT, FLAT
    usual_iterations = 250

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return quantize(to_complex(self.relaxed(h, s)))

    def relaxed(self, h: Tensor, s: Tensor) -> Tensor:
        """The optimum on the unit box, by PDHG, which needs no feasible start or line search."""
        users, antennas = h.shape[-2:]
        # Scaling a user only adds a constant to the objective.
        rows = torch.nn.functional.normalize(unit_gain(h)[0], dim=-1)
        c = MarginOperator(rows, s, self.modulation)
        norm = squared_norm(rows).sqrt()
        primal_step = _PRIMAL_WEIGHT * antennas / users / norm
        dual_step = 1 / (primal_step * norm**2)

        dual = s.real.new_full((*s.shape[:2], 2 * users), math.sqrt(users / antennas))
        x = c.transposed(dual).sign()
        before = c(x)
        for _ in range(self.iterations):
            now = c(x.addcmul_(primal_step, c.transposed(dual)).clamp_(-1, 1))
            moved = dual - dual_step * (2 * now - before)
            dual, before = (moved + (moved**2 + 4 * dual_step).sqrt()) / 2, now
        return x
