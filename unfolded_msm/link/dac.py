"""What the package needs to know of a DAC, and the polygon of phases that relaxes any DAC."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from unfolded_msm import twins
from unfolded_msm.errors import check_choice, check_integer, first_line
from unfolded_msm.link.arrays import parts_of, readable, squared
from unfolded_msm.twins.constants import LEVEL

_GAUSSIAN_POINTS, _PROBES = 2**17, 1000

PHASES = (4, 8, 16, 32, 64, 128, 256)


class DAC(ABC):
    """What each antenna can send. A subclass writes :attr:`name` and :meth:`round`.

    Its points lie inside its :attr:`hull`, and include the corners. By default the hull is the
    1-bit DAC's box, ``|Re x|, |Im x| <= 1/sqrt(2)``.

    Attributes:
        needs_gain: Whether an analogue gain must follow it, to bring the mean power to one.
        is_bounded: Whether it has a :attr:`hull`.
    """

    needs_gain: ClassVar[bool] = True
    is_bounded: ClassVar[bool] = True

    @property
    @abstractmethod
    def name(self) -> str:
        """The name that flags and files use."""

    @abstractmethod
    def round(self, x: Tensor) -> Tensor:
        """The nearest point to each complex entry."""

    @classmethod
    def shipped(cls) -> list["DAC"]:
        """Those of this kind that flags and files know by name."""
        return [cls()]

    @property
    def hull(self) -> "Phases":
        """The polygon that relaxes its points, in which the LP and the networks work."""
        return Phases(4)

    @property
    def coarseness(self) -> float:
        """The squared distance between neighbouring points, over that of the 1-bit DAC's."""
        return self.hull.coarseness

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that name it in a public call; none for the default."""
        return {"dac": self}

    @property
    def in_words(self) -> str:
        return f"{self.name} DACs"

    @cached_property
    def drive(self) -> float:
        """The RMS of the Gaussian input that it distorts least."""
        from scipy.optimize import minimize_scalar

        return float(minimize_scalar(self._distortion_at, bounds=(0.05, 2), method="bounded").x)

    @cached_property
    def distortion(self) -> float:
        """The share of its output's power that is uncorrelated with that input."""
        return self._distortion_at(self.drive)

    def project(self, x: Tensor) -> Tensor:
        """The point of the hull that is nearest to each complex entry."""
        return self.hull.project(x)

    def soft_round(self, x: Tensor, slope: Tensor) -> Tensor:
        """From :meth:`project` at slope one, to :meth:`round` as the slope grows."""
        rounded = self.round(x.detach())
        return rounded + (self.project(x) - rounded) / slope

    def dithered(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of its output, were it to round x at random; smooth in x."""
        inside = self.project(x)
        return inside, squared(inside - self.round(inside).detach())

    def mean_power(self, x: Tensor) -> Tensor:
        """``[B]``: of that output, before the analogue gain, over each channel's ``[B, ...]``."""
        if not self.needs_gain:
            return x.real.new_ones(len(x))
        mean, variance = self.dithered(x)
        return (squared(mean) + variance).flatten(1).mean(1).clamp(min=1e-20)

    def contains(self, x: Tensor) -> bool:
        """Whether this DAC could have sent ``x``."""
        return bool((parts_of(x - self.round(x)).abs() < 1e-5).all())

    @cached_property
    def fault(self) -> str | None:
        """What a subclass's rounding does that the rest of the package cannot allow for."""
        corners = self.hull.points if self.is_bounded else torch.zeros(0, dtype=torch.complex128)
        x = torch.cat([corners, _gaussian(_PROBES)])
        try:
            sent = self.round(x.clone())
        except Exception as error:
            return f"failed: {first_line(error)}"
        if not (isinstance(sent, Tensor) and (sent.shape, sent.dtype) == (x.shape, x.dtype)):
            return "must return a complex tensor of its input's shape and precision"
        if not self.is_bounded:
            return None if self.needs_gain else "needs a hull, or a gain after it"
        allowed = self.project(sent) if self.needs_gain else corners[self.hull.index(sent)]
        if not torch.allclose(sent, allowed, atol=1e-5):
            return f"must stay within its hull, that of {self.hull.name} DACs"
        if not torch.allclose(sent[: len(corners)], corners, atol=1e-5):
            return f"must keep the corners of its hull, the points of {self.hull.name} DACs"
        return None

    def _distortion_at(self, rms: float) -> float:
        x = rms * _gaussian(_GAUSSIAN_POINTS)
        sent = self.round(x)
        # Torch's sums depend on the thread count, and the least change moves the search for drive.
        products = x.conj() * sent, squared(x), squared(sent)
        shared, before, after = (each.numpy(force=True).sum() for each in products)
        return 1 - float(abs(shared) ** 2 / (before * after))


def _gaussian(count: int) -> Tensor:
    """Points for a quadrature over ``CN(0, 1)``: a Fibonacci lattice of its quantiles."""
    at = torch.arange(count, dtype=torch.float64, device="cpu") + 0.5
    quantiles = at / count, at * (math.sqrt(5) - 1) / 2 % 1
    return torch.complex(*map(torch.special.ndtri, quantiles)) / math.sqrt(2)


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
