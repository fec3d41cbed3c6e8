"""Maximum safety margin precoding.

Jedda, Mezghani, Nossek and Swindlehurst, "Massive MIMO Downlink 1-Bit Precoding with Linear
Programming for PSK Signaling".
"""

from torch import Tensor

from unfolded_msm.link.dac import quantize
from unfolded_msm.lp.solver import solve_msm
from unfolded_msm.precoders.base import Precoder
from unfolded_msm.precoders.scaling import unit_mean_square


class MSM(Precoder):
    """Solve the LP exactly, then round."""

    one_bit = True
    uses_power = False

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return quantize(solve_msm(h, s, self.psk).x)


class UnroundedMSM(Precoder):
    """The LP's own x at full transmit power. Not 1-bit: it shows what rounding costs."""

    uses_power = False

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return unit_mean_square(solve_msm(h, s, self.psk).x, (-1,))
