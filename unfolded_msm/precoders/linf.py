"""Infinity-norm precoding without noise: the curve that Jedda et al. label SDR.

After Jacobsson, Durisi, Coldrey, Goldstein and Studer, "Nonlinear 1-Bit Precoding for Massive
MU-MIMO with Higher-Order Modulation".
"""

from torch import Tensor

from unfolded_msm.link.dac import quantize
from unfolded_msm.lp.solver import solve
from unfolded_msm.precoders.base import Precoder


class LInf(Precoder):
    """Round the x in the smallest box with ``h x = s``. That is MSM with all margins equal."""

    one_bit = True
    uses_power = False

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return quantize(solve(h, s, self.psk, equal_margins=True).x)
