"""DACs that a gain follows: evenly spaced levels on each real output, and ideal ones."""

from dataclasses import dataclass
from typing import ClassVar, NoReturn

import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.arrays import parts_of
from unfolded_msm.link.dac import DAC
from unfolded_msm.twins.constants import LEVEL

MAX_BITS = 6


@dataclass(frozen=True)
class Levels(DAC):
    """Each real output sends an odd integer, times an analogue gain for each channel and power.

    Before that gain, the outermost levels lie on the 1-bit DAC's box.

    Args:
        bits: From 1 to 6, for ``2^bits`` levels.
    """

    bits: int

    def __post_init__(self) -> None:
        check_integer("a DAC's bits", self.bits, 1, MAX_BITS)
        object.__setattr__(self, "bits", int(self.bits))

    @classmethod
    def shipped(cls) -> list[DAC]:
        return [cls(bits) for bits in range(2, MAX_BITS + 1)]

    @property
    def name(self) -> str:
        return f"{self.bits}bit"

    @property
    def top(self) -> int:
        """The largest odd integer."""
        return 2**self.bits - 1

    @property
    def coarseness(self) -> float:
        return self.top**-2

    def round(self, x: Tensor) -> Tensor:
        unit = LEVEL / self.top
        odd = 2 * (parts_of(x) / (2 * unit)).floor() + 1
        return torch.view_as_complex(odd.clamp(-self.top, self.top) * unit)

    def step_of(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For real x on the unit box: the nearest threshold, and x's distance from it.

        That is one at the two levels beside the threshold.
        """
        even = 2 * (x.detach() * (self.top / 2)).round()
        even = even.clamp(1 - self.top, self.top - 1)
        return even / self.top, x * self.top - even

    def staircase(self, x: Tensor, slope: Tensor) -> Tensor:
        """From a clip to the unit box at slope one, to rounding as the slope grows."""
        threshold, distance = self.step_of(x)
        return threshold + (slope * distance).clamp(-1, 1) / self.top

    def soft_round(self, x: Tensor, slope: Tensor) -> Tensor:
        return torch.view_as_complex(LEVEL * self.staircase(parts_of(x) / LEVEL, slope[..., None]))

    def dithered(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Between levels a and b, a real output's variance is ``(x - a)(b - x)``."""
        inside, spacing = self.project(x), 2 * LEVEL / self.top
        off = parts_of(inside - self.round(inside).detach()).abs()
        return inside, (off * (spacing - off)).sum(-1)

    def contains(self, x: Tensor) -> bool:
        """At any one gain."""
        peak = float(parts_of(x).abs().max())
        scales = (LEVEL * odd / (self.top * peak) for odd in range(1, self.top + 1, 2) if peak)
        return any(DAC.contains(self, x * scale) for scale in scales)


@dataclass(frozen=True)
class Unquantized(DAC):
    """Sends any x, times the one gain for each channel and power that gives unit mean power."""

    is_bounded: ClassVar[bool] = False
    name, drive, distortion = "ideal", 1.0, 0.0

    @property
    def hull(self) -> NoReturn:
        raise InputError("the MSM program needs DACs with a limited range; for ideal ones it is ci")

    def round(self, x: Tensor) -> Tensor:
        return x

    def project(self, x: Tensor) -> Tensor:
        return x


twins.watch(globals())
