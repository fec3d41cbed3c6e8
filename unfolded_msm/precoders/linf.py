"""Infinity-norm precoding without noise: the curve that Jedda et al. label SDR.

After Jacobsson, Durisi, Coldrey, Goldstein and Studer, "Nonlinear 1-Bit Precoding for Massive
MU-MIMO with Higher-Order Modulation".
"""

from torch import Tensor

from unfolded_msm.link.link import Blocks
from unfolded_msm.link.needs import BOUNDED, FLAT
from unfolded_msm.lp.solver import solve
from unfolded_msm.precoders.base import Look, Method


class LInf(Method):
    """Round the x in the smallest hull with ``h x = s``. That is MSM with all margins equal."""

    name, look = "linf", Look("#56B4E9", "d")
    one_bit, uses_power = True, False
    needs = FLAT, BOUNDED
    keeps_to_corners = True

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        blocks = Blocks(h, s, tuple(s.shape[:2]), from_numpy=False)
        return self.link.dac.round(solve(blocks, self.link, equal_margins=True).x)
