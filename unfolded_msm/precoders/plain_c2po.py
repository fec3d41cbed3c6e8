"""Biconvex 1-bit precoding, C2PO; with 8 phases it is C3PO.

Castañeda, Jacobsson, Durisi, Coldrey, Goldstein and Studer, "1-bit Massive MU-MIMO Precoding in
VLSI".
"""

import torch
from torch import Tensor

from unfolded_msm.link.needs import BOUNDED
from unfolded_msm.networks import c2po
from unfolded_msm.networks.loop import Problem
from unfolded_msm.precoders.base import Method


class C2PO(Method):
    """Descend on the part of ``H x`` that is not along ``s``, pushing x into the corners."""

    name = "c2po"
    one_bit, uses_power = True, False
    needs = (BOUNDED,)
    keeps_to_corners = True
    usual_iterations = 24

    @torch.no_grad()
    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        problem = c2po.Descent(Problem(h, s, self.link, None))
        x = problem.start()
        for _ in range(self.iterations):
            x = problem.step(x)
        return self.link.samples(self.link.dac.round(problem.facing_users(x)))
