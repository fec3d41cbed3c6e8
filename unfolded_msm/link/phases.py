"""DACs that send one of Q phases, and the polygon that relaxes them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from unfolded_msm import twins
from unfolded_msm.errors import check_choice, check_integer
from unfolded_msm.link.arrays import (
    parts_of,
    readable,
    squared,
)
from unfolded_msm.link.dac import DAC

LEVEL = 1 / math.sqrt(2)
"""What each real output of a 1-bit DAC sends, up to sign; also the half-width of its box."""

PHASES = (4, 8, 16, 32, 64, 128, 256)


@dataclass(frozen=True)
class Phases(DAC):
    """Sends ``exp(j pi (2k+1)/Q)``. With Q = 4 phases, that is one bit for each real output.

    Args:
        phases: Q, a power of two from 4 to 256.
    """

    phases: int = 4
    needs_gain: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_choice("`phases`", self.phases, PHASES)
        check_integer("`phases`", self.phases, PHASES[0], PHASES[-1])
        object.__setattr__(self, "phases", int(self.phases))

    @classmethod
    def shipped(cls) -> list[DAC]:
        return [cls(phases) for phases in PHASES]

    @property
    def name(self) -> str:
        return "1bit" if self.is_box else f"{self.phases}phase"

    @property
    def options(self) -> dict[str, Any]:
        return {} if self.is_box else {"phases": self.phases}

    @property
    def in_words(self) -> str:
        return f"{self.phases} phases"

    @property
    def hull(self) -> "Phases":
        return self

    @property
    def is_box(self) -> bool:
        """Whether the hull bounds each real output alone."""
        return self.phases == 4

    @property
    def points(self) -> Tensor:
        """``[Q]``, complex128, in order around the circle."""
        return torch.tensor(self.point_array)

    @cached_property
    def point_array(self) -> np.ndarray:
        """``points`` as a shared NumPy array."""
        if self.phases == 4:
            return LEVEL * np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
        return np.exp(1j * math.pi * (2 * np.arange(self.phases) + 1) / self.phases)

    @property
    def coarseness(self) -> float:
        return 1.0 if self.phases == 4 else 2 * math.sin(math.pi / self.phases) ** 2

    @property
    def reach(self) -> float:
        """The hull's mean width, over that of the 1-bit box."""
        return self.phases * math.sin(math.pi / self.phases) / (4 * math.sin(math.pi / 4))

    @property
    def drive(self) -> float:
        """Any would do, as rounding keeps only the phase."""
        return 1.0

    @property
    def distortion(self) -> float:
        return 1 - 2 / math.pi * self.reach**2

    @property
    def segments(self) -> Tensor:
        """``g`` ``[Q/4]``: the hull is the set of ``sum(g_k x_k)`` with each x_k in the box."""
        turns = torch.arange(self.phases // 4, dtype=torch.float64) / self.phases
        return math.sqrt(self.coarseness) * torch.exp(2j * math.pi * turns)

    def project(self, x: Tensor, radius: float = 1.0) -> Tensor:
        """The point of the hull, scaled by ``radius``, that is nearest to each complex entry."""
        angle = math.pi / self.phases
        if self.phases == 4:
            return torch.view_as_complex(hardtanh(parts_of(x), -radius * LEVEL, radius * LEVEL))
        # Turn the nearest edge upright, clip against it, and turn back.
        edge = (x.detach().angle() / (2 * angle)).round() * (2 * angle)
        normal = torch.complex(edge.cos(), edge.sin())
        upright, half_edge = x * normal.conj(), radius * math.sin(angle)
        across = upright.real.clamp(max=radius * math.cos(angle))
        return torch.complex(across, upright.imag.clamp(-half_edge, half_edge)) * normal

    def round(self, x: Tensor) -> Tensor:
        """The nearest of the Q points. Its gradient is zero."""
        if self.phases > 4:
            nearest = self.points.to(x)[self.index(x)]
            return nearest + 0 * x if x.requires_grad else nearest
        parts = parts_of(x)
        values = None if x.requires_grad else readable(parts)
        if values is None or not values.size:
            return torch.view_as_complex(torch.copysign(parts.new_full((), LEVEL), parts + 0.0))
        levels = values + 0.0  # NumPy leaves no threads spinning beside the kernels
        return torch.view_as_complex(torch.from_numpy(np.copysign(LEVEL, levels, out=levels)))

    def soft_round(self, x: Tensor, slope: Tensor) -> Tensor:
        return self.project(slope * x)

    def dithered(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x, (1 - squared(x)).relu()

    def index(self, x: Tensor) -> Tensor:
        """Which of ``points`` is nearest to each entry."""
        parts = parts_of(x.detach()) + 0.0  # -0.0 becomes +0.0
        angle = torch.atan2(parts[..., 1].contiguous(), parts[..., 0].contiguous())
        return (angle * (self.phases / (2 * math.pi))).floor().long() & (self.phases - 1)


twins.watch(globals())
