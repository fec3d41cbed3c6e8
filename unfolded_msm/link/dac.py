"""What the rest of the package needs to know of a DAC. Only its name and rounding are required."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.errors import first_line
from unfolded_msm.link.arrays import parts_of, squared

if TYPE_CHECKING:
    from unfolded_msm.link.phases import Phases

_GAUSSIAN_POINTS, _PROBES = 2**17, 1000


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
        from unfolded_msm.link.phases import Phases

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


twins.watch(globals())
