"""Square, Gray-labelled quadrature amplitude modulation."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.errors import check_choice, check_integer
from unfolded_msm.link.arrays import parts_of
from unfolded_msm.link.constellation import SYMBOL_TOLERANCE, ClosedForm, Frame, Rows, Thresholds
from unfolded_msm.link.regions import FAR

ORDERS = (16, 64, 256)


@dataclass(frozen=True)
class QAM(ClosedForm):
    """Square QAM with unit mean energy, on L levels ``(2i - L + 1) d`` in each real coordinate.

    Point ``i L + q`` has level ``i`` in its real part and level ``q`` in its imaginary part. Its
    label is the Gray label of ``i`` followed by that of ``q``.

    Args:
        order: 16, 64 or 256.

    >>> QAM(16).labels[:5].tolist()
    [0, 1, 3, 2, 4]
    """

    def __post_init__(self) -> None:
        others = "4QAM is PSK(4), and 32QAM Constellation.from_name('32qam')"
        check_choice(f"the QAM order ({others})", self.order, ORDERS)
        check_integer("the QAM order", self.order, ORDERS[0], ORDERS[-1])
        object.__setattr__(self, "order", int(self.order))

    @property
    def name(self) -> str:
        return f"{self.order}qam"

    @property
    def side(self) -> int:
        """L."""
        return 1 << (self.bits // 2)

    @property
    def half_distance(self) -> float:
        return math.sqrt(1.5 / (self.order - 1))

    @property
    def last_threshold(self) -> float:
        """A coordinate beyond this is on an outer level."""
        return (self.side - 2) * self.half_distance

    @property
    def labels(self) -> Tensor:
        level = torch.arange(self.side)
        gray = level ^ (level >> 1)
        return (gray[:, None] * self.side + gray).flatten()

    @property
    def is_square(self) -> bool:
        return True

    @property
    def has_exact_errors(self) -> bool:
        """A subclass's labels may not split into the same bits for each coordinate."""
        each = self.bit_errors[: self.side, : self.side]
        both = each[:, None, :, None] + each[None, :, None, :]
        return np.array_equal(self.bit_errors, both.reshape(self.order, -1))

    def native_points(self) -> np.ndarray:
        levels = (2 * np.arange(self.side) - self.side + 1) * self.half_distance
        return (levels[:, None] + 1j * levels).ravel()

    @property
    def definition(self) -> str:
        return f"(a + jb)/sqrt({2 * (self.order - 1) // 3}) for odd a and b up to {self.side - 1}"

    def decide(self, y: Tensor) -> Tensor:
        level = (parts_of(y) / (2 * self.half_distance) + self.side / 2).floor()
        real, imag = level.clamp(0, self.side - 1).long().unbind(-1)
        return real * self.side + imag

    def contains(self, s: np.ndarray) -> np.ndarray:
        def on_a_level(part: np.ndarray) -> np.ndarray:
            odd = (2 * np.floor(abs(part) / (2 * self.half_distance)) + 1).clip(max=self.side - 1)
            return abs(abs(part) - odd * self.half_distance) <= SYMBOL_TOLERANCE

        return on_a_level(s.real) & on_a_level(s.imag)

    def margins(self, y: Tensor, s: Tensor) -> Tensor:
        overshoot = (parts_of(y) - parts_of(s)) * parts_of(s).sign()
        harm = torch.where(self._is_outer(s), -overshoot, overshoot.abs())
        return self.half_distance - harm

    def rows(self, s: Tensor) -> Rows:
        """A coordinate equals that of ``t s`` on an inner level; the margin is ``t d``."""
        real, imag = (self.half_distance / parts_of(s)).unbind(-1)
        return Rows(torch.stack([real + 0j, imag * 1j], dim=-1), ~self._is_outer(s))

    def thresholds(self, s: Tensor) -> Thresholds:
        real, imag = parts_of(s).sign().unbind(-1)
        size, d = parts_of(s).abs(), self.half_distance
        beyond = torch.where(self._is_outer(s), FAR, size + d)
        normal = torch.stack([real + 0j, imag * 1j, -real + 0j, -imag * 1j], dim=-1)
        return Thresholds(normal, torch.cat([size - d, -beyond], dim=-1))

    def frame(self, s: Tensor) -> Frame:
        return Frame(s.new_ones(()), s, parts_of(s).sign() * self._is_outer(s))

    def expected_errors(self, y: np.ndarray, sent: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Each coordinate crosses each threshold with probability ``Q(sqrt(2) distance)``."""
        from scipy.special import ndtr

        borders = np.arange(1, self.side)
        places = (2 * borders - self.side) * self.half_distance
        side_of = np.where(np.arange(self.side)[:, None] >= borders, 1.0, -1.0)
        # Passing a threshold on the way out from the level sent adds this many wrong bits.
        added_bits = -side_of * np.diff(self.bit_errors[: self.side, : self.side])
        is_next = abs(np.arange(self.side)[:, None] + 0.5 - borders) < 1

        y = np.where(gain < 0, -y, y)
        bits, wrong = [], []
        for part, level in zip((y.real, y.imag), np.divmod(sent, self.side), strict=True):
            distance = side_of[level] * (part[..., None] - abs(gain)[..., None] * places)
            crossed = ndtr(-math.sqrt(2) * distance)
            bits.append(np.vecdot(crossed, added_bits[level]))
            wrong.append(np.vecdot(crossed, is_next[level]))
        return np.stack([bits[0] + bits[1], wrong[0] + wrong[1] - wrong[0] * wrong[1]])

    def _is_outer(self, s: Tensor) -> Tensor:
        return parts_of(s).abs() > self.last_threshold


twins.watch(globals())
