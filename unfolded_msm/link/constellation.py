"""A constellation is its points and their labels. ``PSK`` and ``QAM`` add closed forms."""

import hashlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.errors import InputError, first_line
from unfolded_msm.link.arrays import Array, as_array, complex_tensor, parts_of
from unfolded_msm.link.regions import borders

MAX_ORDER = 1024
_CLOSEST = 2e-3  # between two points, and to the origin, at unit mean energy
_DISTANCES_AT_ONCE = 2**22
SYMBOL_TOLERANCE = 2e-4
"""Admits points written with four decimals, as MATLAB prints them."""
NAMES: dict[str, Callable[[str], "Constellation"]] = {}
"""Patterns of names, with what builds a constellation from each. ``modulations.py`` fills it."""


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


class Constellation:
    """Any points in the complex plane. A user detects the nearest, after dividing by its gain.

    Args:
        points: A power of two of them, up to 1,024. They are scaled to unit mean energy.
        labels: Each point's bits as an integer: the numbers from 0 on, in any order.

    Attributes:
        needs_gain: Whether a user must know its gain to detect them.

    >>> Constellation([-3, -1, 1, 3], [0, 1, 3, 2]).detect(torch.tensor([0.2 + 5j])).tolist()
    [2]
    """

    order: int
    needs_gain: ClassVar[bool] = True

    def __init__(self, points: Any, labels: Any) -> None:
        self._points = _checked_points(points)
        self._labels, self.order = _checked_labels(labels, len(self._points)), len(self._points)
        self._half_distance = _least_distance(self._points) / 2
        self._content = (self._points.round(12) + 0).tobytes() + self._labels.tobytes()
        self._name = f"custom{self.order}-{hashlib.sha256(self._content).hexdigest()[:6]}"

    def __eq__(self, other: object) -> bool:
        return self._content == getattr(other, "_content", None)

    def __hash__(self) -> int:
        return hash(self._content)

    def __repr__(self) -> str:
        return f"<Constellation {self.name}>"

    @classmethod
    def from_name(cls, name: str) -> "Constellation":
        """Any that ``--modulation`` takes, such as ``32qam`` or ``16apsk``."""
        text = re.sub(r"(?<=\d)[-_ ](?=[a-z\d])", "", str(name).strip().lower(), count=1)
        found = next(
            (build(text) for form, build in NAMES.items() if re.fullmatch(form, text)), None
        )
        if found is None:
            known = ", ".join(["qpsk, 8psk, 16psk, 16qam, 64qam", *filter(str.isalnum, NAMES)])
            raise InputError(f"unknown modulation {name!r}; use {known}, ...")
        if not isinstance(found, cls):
            raise InputError(f"{name} is no {cls.__name__}; use Constellation.from_name")
        return found

    def named(self, name: str) -> "Constellation":
        """For those that the package ships."""
        self._name = name
        return self

    @property
    def name(self) -> str:
        """The name that flags and files use."""
        return self._name

    @property
    def bits(self) -> int:
        """Bits per symbol."""
        return self.order.bit_length() - 1

    @property
    def points(self) -> Tensor:
        """The constellation, ``[order]``, complex128."""
        return torch.tensor(self.point_array)

    @property
    def point_array(self) -> np.ndarray:
        """``points`` as a shared NumPy array."""
        return self._points

    @property
    def labels(self) -> Tensor:
        """The label of each point, ``[order]``, int64."""
        return torch.tensor(self._labels)

    @property
    def record(self) -> dict[str, Any] | None:
        """What a file must hold besides the name."""
        return {"points": parts_of(self.points).tolist(), "labels": self.labels.tolist()}

    @property
    def half_distance(self) -> float:
        """Half the smallest distance between two points."""
        return self._half_distance

    @property
    def kurtosis(self) -> float:
        """The mean of ``|s|^4``: one for PSK, and two for Gaussian symbols."""
        return float(np.mean(abs(self.point_array) ** 4))

    @property
    def is_square(self) -> bool:
        """Whether it is a square grid, which other programs number in ways of their own."""
        return False

    @property
    def has_exact_errors(self) -> bool:
        """Whether it has :meth:`expected_errors`. If not, errors are counted."""
        return False

    @property
    def definition(self) -> str:
        """Where the points lie, for messages."""
        return "those that it was given, at unit mean energy"

    def in_effect(self) -> "Constellation":
        """Itself, or what stands in for a subclass whose points do not fit its methods."""
        return self if type(self) is Constellation else self._stand_in

    def detect(self, y: Array) -> Array:
        """The index of the point nearest to each ``y``."""
        if not isinstance(y, Tensor):
            return as_array(self.detect(complex_tensor("y", y)))
        return self.in_effect().decide(y)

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

    def decide(self, y: Tensor) -> Tensor:
        """:meth:`detect`, for tensors: the largest ``Re(conj(p) y) - |p|^2 / 2``."""
        planar = parts_of(y).reshape(-1, 2)
        points = parts_of(self.points).to(planar)
        pieces = planar.split(_DISTANCES_AT_ONCE // self.order)
        nearest = [(piece @ points.T - points.square().sum(-1) / 2).argmax(-1) for piece in pieces]
        return torch.cat(nearest).reshape(y.shape)

    def contains(self, s: np.ndarray) -> np.ndarray:
        """Which entries are points of the constellation."""
        return abs(s - self.point_array[self.detect(np.asarray(s))]) <= SYMBOL_TOLERANCE

    def margins(self, y: Tensor, s: Tensor) -> Tensor:
        """:func:`margins`, for tensors."""
        return self.distances(y, s, 1.0).topk(2, largest=False).values

    def rows(self, s: Tensor) -> Rows:
        """Each symbol's rows of the LP: y equals ``t s``, and the margin is ``t half_distance``."""
        normal, pinned = rows_along(s)
        return Rows(normal * (math.sqrt(2) * self.half_distance), pinned)

    def thresholds(self, s: Tensor) -> Thresholds:
        """Each symbol's decision region."""
        (normal, offset), at = map(torch.from_numpy, self._borders), self.decide(s.detach())
        return Thresholds(normal.to(s)[at], offset.to(s.real)[at])

    def frame(self, s: Tensor) -> Frame:
        """Each symbol's axes."""
        return Frame(s.new_ones(()), s, torch.zeros_like(parts_of(s)))

    def project_dual(self, dual: Tensor, outward: Tensor) -> Tensor:
        """The nearest ``[..., 2]`` dual, in the frame's axes, that the LP's rows can produce.

        It is free along an axis that is pinned, and keeps its sign along one that may overshoot.
        """
        return torch.where(dual * outward < 0, 0, dual)

    def expected_errors(self, y: np.ndarray, sent: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """``[2, ...]``: bit and symbol errors of ``y + CN(0, 1)``, averaged exactly.

        ``sent`` holds the symbols' indices, and ``gain`` what each receiver divides by.
        """
        raise InputError(f"{self.name} has no closed form for its errors")

    def native_points(self) -> np.ndarray:
        """Those that this class's methods are written for."""
        return self._points

    @cached_property
    def _stand_in(self) -> "Constellation":
        points, own = np.asarray(self.points), self.native_points()
        if abs(np.mean(abs(points) ** 2) - 1) > 1e-6:
            raise InputError(
                f"the points of {type(self).__name__} must have unit mean energy; "
                "Constellation(points, labels) scales them"
            )
        is_same = points.shape == own.shape and np.allclose(points, own, rtol=0, atol=1e-7)
        return self if is_same else Constellation(points, self.labels)

    @cached_property
    def _borders(self) -> tuple[np.ndarray, np.ndarray]:
        return borders(self.point_array)


@dataclass(frozen=True)
class ClosedForm(Constellation):
    """A subclass of these with other ``points`` counts as a plain constellation of those points."""

    order: int

    @cached_property
    def point_array(self) -> np.ndarray:
        return self.native_points()

    @property
    def has_exact_errors(self) -> bool:
        return True

    @property
    def record(self) -> dict[str, Any] | None:
        return None if self._is_shipped else {"labels": np.asarray(self.labels).tolist()}

    def in_effect(self) -> Constellation:
        return self if self._is_shipped else super().in_effect()

    @property
    def _is_shipped(self) -> bool:
        return type(self).__module__.startswith("unfolded_msm.")


def rows_along(s: Tensor) -> Rows:
    """Two pinned rows that force y along s. At 45 degrees to either side they are best posed."""
    normal = torch.stack([s * (1 - 1j), s * (1 + 1j)], dim=-1) / math.sqrt(2)
    pinned = torch.ones_like(normal, dtype=torch.bool)
    return Rows(normal / s.abs().square()[..., None], pinned)


def _least_distance(points: np.ndarray) -> float:
    return float(abs(points[:, None] - points)[~np.eye(len(points), dtype=bool)].min())


def _as_numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.array(as_array(values) if isinstance(values, Tensor) else values)
    except (TypeError, ValueError) as error:
        raise InputError(f"the {name} must be a list of numbers: {first_line(error)}") from error
    if array.ndim != 1 or array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        found = f"{array.dtype} {list(array.shape)}"
        raise InputError(f"the {name} must be one flat list of finite numbers, not {found}")
    return array


def _checked_points(given: Any) -> np.ndarray:
    points = _as_numbers("points", given).astype(complex)
    if not 2 <= len(points) <= MAX_ORDER or len(points) & (len(points) - 1):
        raise InputError(f"a constellation has 2, 4, 8, ... or 1,024 points, not {len(points)}")
    peak = abs(points).max() or 1.0
    rms = peak * math.sqrt(np.mean(abs(points / peak) ** 2)) or 1.0
    points = points if abs(rms - 1) < 1e-12 else points / rms  # a stored one stays as it was
    if _least_distance(points) < _CLOSEST:
        raise InputError(f"two points coincide, or lie within {_CLOSEST} of the RMS of each other")
    if abs(points).min() < _CLOSEST:
        raise InputError("a point at the origin is not supported, as no margin scales with it")
    points.flags.writeable = False
    return points


def _checked_labels(given: Any, order: int) -> np.ndarray:
    labels = _as_numbers("labels", given)
    if not np.array_equal(np.sort(labels), np.arange(order)):
        raise InputError(f"the labels must be the integers from 0 to {order - 1}, each once")
    return labels.real.astype(np.int64)


twins.watch(globals())
