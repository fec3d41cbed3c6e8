"""The precoders that round an exact LP: the maximum safety margin, or equal margins.

Jedda, Mezghani, Nossek and Swindlehurst, "Massive MIMO Downlink 1-Bit Precoding with Linear
Programming for PSK Signaling".
"""

from dataclasses import replace

from torch import Tensor

from unfolded_msm.link.gains import unit_mean_square
from unfolded_msm.link.link import Blocks, Link
from unfolded_msm.link.needs import BOUNDED, FLAT
from unfolded_msm.link.waveform import Flat
from unfolded_msm.lp.first_order import ROUGH_TOLERANCE, TOLERANCE, solve_first_order
from unfolded_msm.lp.least_power import solve_ci
from unfolded_msm.lp.solution import MSMSolution
from unfolded_msm.lp.solver import solve
from unfolded_msm.precoders.base import Method


def solve_on(link: Link, h: Tensor, s: Tensor, strict: bool = True) -> MSMSolution:
    """For checked inputs: exactly, or for a whole OFDM symbol by the first-order iteration.

    Ideal DACs have no hull, so there the power takes its place.
    """
    if not link.dac.is_bounded:
        return solve_ci(h, s, link)
    link = replace(link, dac=link.dac.hull)
    if link.waveform.fft_size > 1:
        return solve_first_order(h, s, link, TOLERANCE if strict else ROUGH_TOLERANCE)
    blocks = Blocks(link.matrices(h)[:, 0], s.flatten(2), tuple(s.shape[:2]), from_numpy=False)
    solution = solve(blocks, replace(link, waveform=Flat()), strict=strict)
    return replace(solution, x=link.samples(solution.x))


def teacher_of(link: Link) -> str:
    """The precoder that sends what :func:`solve_on` finds."""
    return MSM.name if link.dac.is_bounded else "ci"


class MSM(Method):
    """Solve the LP, then round."""

    name = "msm"
    one_bit, uses_power, has_gap = True, False, True
    needs = (BOUNDED,)
    keeps_to_corners = True

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return self.with_gap(h, s)[0]

    def with_gap(self, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """Also each vector's relative duality gap."""
        solution = solve_on(self.link, h, s)
        return self._sent(solution.x), solution.gap

    def _sent(self, x: Tensor) -> Tensor:
        return self.link.dac.round(x)


class UnroundedMSM(MSM):
    """The LP's own x at full transmit power. Not 1-bit: it shows what rounding costs."""

    name = "msm-unrounded"
    one_bit = needs_gain = False
    is_unrounded = True

    def _sent(self, x: Tensor) -> Tensor:
        return unit_mean_square(x, tuple(range(2, x.ndim)))


class LInf(Method):
    """Round the x in the smallest hull with ``h x = s``. That is MSM with all margins equal.

    Jedda et al. label its curve SDR. It is after Jacobsson, Durisi, Coldrey, Goldstein and Studer,
    "Nonlinear 1-Bit Precoding for Massive MU-MIMO with Higher-Order Modulation".
    """

    name = "linf"
    one_bit, uses_power = True, False
    needs = FLAT, BOUNDED
    keeps_to_corners = True

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        blocks = Blocks(h, s, tuple(s.shape[:2]), from_numpy=False)
        return self.link.dac.round(solve(blocks, self.link, equal_margins=True).x)
