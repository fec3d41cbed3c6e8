"""What the rest of the package needs to know of a constellation. ``PSK`` and ``QAM`` answer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError, accepts_psk
from unfolded_msm.link.arrays import Array, ArrayLike, as_array, complex_tensor

SYMBOL_TOLERANCE = 2e-4
"""Admits points written with four decimals, as MATLAB prints them."""


class Rows(NamedTuple):
    """A user's two rows of the LP, ``[..., 2]``: ``Re(conj(normal) y) >= margin``."""

    normal: Tensor
    pinned: Tensor  # whether the row must hold with equality


class Thresholds(NamedTuple):
    """The borders of a symbol's decision region, ``[..., K]``.

    A point ``y`` at a receiver's gain ``g`` lies ``Re(conj(normal) y) - g offset`` inside each.
    """

    normal: Tensor
    offset: Tensor


class Frame(NamedTuple):
    """The axes in which the iteration sees each user's received plane."""

    turn: Tensor  # y is seen as conj(turn) y
    point: Tensor  # the symbol, seen so
    outward: Tensor  # [..., 2] each axis's direction of harmless overshoot: +1, -1, or 0 for none


@dataclass(frozen=True)
class Constellation(ABC):
    """Gray-labelled points with unit mean energy.

    Attributes:
        needs_gain: Whether a user must know its gain to detect them.
    """

    order: int
    needs_gain: ClassVar[bool]

    @property
    def bits(self) -> int:
        """Bits per symbol."""
        return self.order.bit_length() - 1

    @property
    def points(self) -> Tensor:
        """The constellation, ``[order]``, complex128."""
        return torch.tensor(self.point_array)

    def detect(self, y: Array) -> Array:
        """The index of the point nearest to each ``y``."""
        if not isinstance(y, Tensor):
            return as_array(self.decide(complex_tensor("y", y)))
        return self.decide(y)

    def nearest(self, y: Tensor) -> Tensor:
        """The exact point, in double precision, that is nearest to each ``y``."""
        return self.points.to(y.device)[self.decide(y.detach())]

    @cached_property
    def bit_errors(self) -> np.ndarray:
        """``[sent, detected]``: the Hamming distance between the two labels."""
        labels = self.labels.numpy()
        return np.bitwise_count(labels[:, None] ^ labels).astype(np.float64)

    def distances(self, y: Tensor, s: Tensor, gain: Tensor | float) -> Tensor:
        """``[..., K]``: how far each ``y`` lies inside the :class:`Thresholds` of its symbol."""
        normal, offset = self.thresholds(s)
        along = normal.real * y.real[..., None] + normal.imag * y.imag[..., None]
        return along - (gain[..., None] if isinstance(gain, Tensor) else gain) * offset

    @property
    @abstractmethod
    def name(self) -> str:
        """The name that flags and files use."""

    @property
    @abstractmethod
    def labels(self) -> Tensor:
        """The Gray label of each point, ``[order]``, int64."""

    @property
    @abstractmethod
    def point_array(self) -> np.ndarray:
        """``points`` as a shared NumPy array."""

    @property
    @abstractmethod
    def half_distance(self) -> float:
        """From a point to its nearest decision threshold."""

    @property
    @abstractmethod
    def definition(self) -> str:
        """Where the points lie, for messages."""

    @abstractmethod
    def decide(self, y: Tensor) -> Tensor:
        """:meth:`detect`, for tensors."""

    @abstractmethod
    def contains(self, s: np.ndarray) -> np.ndarray:
        """Which entries are points of the constellation."""

    @abstractmethod
    def margins(self, y: Tensor, s: Tensor) -> Tensor:
        """:func:`margins`, for tensors."""

    @abstractmethod
    def rows(self, s: Tensor) -> Rows:
        """Each symbol's rows of the LP."""

    @abstractmethod
    def thresholds(self, s: Tensor) -> Thresholds:
        """Each symbol's decision region."""

    @abstractmethod
    def frame(self, s: Tensor) -> Frame:
        """Each symbol's axes."""

    @abstractmethod
    def project_dual(self, dual: Tensor, outward: Tensor) -> Tensor:
        """The nearest ``[..., 2]`` dual, in the frame's axes, that the LP's rows can produce."""

    @abstractmethod
    def expected_errors(self, y: np.ndarray, sent: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """``[2, ...]``: bit and symbol errors of ``y + CN(0, 1)``, averaged exactly.

        ``sent`` holds the symbols' indices, and ``gain`` what each receiver divides by.
        """


def check_modulation(modulation: object) -> None:
    """Refuse anything else, such as a bare order."""
    if not isinstance(modulation, Constellation):
        raise InputError(f"the modulation must be a PSK or QAM, such as PSK(8), not {modulation!r}")


def check_trained_for(trained: Constellation | None, used: Constellation) -> None:
    """Refuse a model that is known to be for another modulation."""
    if trained is not None and trained != used:
        raise InputError(f"the model was trained for {trained.name}, not {used.name}")


@accepts_psk
def margins(y: Array, s: ArrayLike, modulation: Constellation) -> Array:
    """Two signed distances from each received point to its symbol's decision thresholds.

    Both are positive exactly when the point is detected correctly. For PSK, with
    ``z = conj(s) y``, they are ``Re z sin(theta) -+ Im z cos(theta)``. For QAM they lead to the
    nearest threshold of the real and of the imaginary part.

    Args:
        y: Noiseless received points, ``[..., users]``, complex. For QAM, divided by the gain.
        s: Intended symbols, ``[..., users]``, complex.

    Returns:
        ``[..., users, 2]``, real; a NumPy array if ``y`` is one.
    """
    check_modulation(modulation)
    distances = modulation.margins(complex_tensor("y", y), complex_tensor("s", s))
    return distances if isinstance(y, Tensor) else as_array(distances)
