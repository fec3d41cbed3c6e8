"""Gray-labelled phase-shift keying."""

import math
import re
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.constellation import (
    MAX_ORDER,
    SYMBOL_TOLERANCE,
    ClosedForm,
    Frame,
    Rows,
    Thresholds,
)


@dataclass(frozen=True)
class PSK(ClosedForm):
    """D-PSK: point ``k`` lies at ``exp(j pi (2k+1)/D)`` and carries the Gray label of ``k``.

    Args:
        order: D, a power of two from 2 to 1,024.

    >>> PSK(4).labels.tolist()
    [0, 1, 3, 2]
    """

    needs_gain: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_integer("the PSK order", self.order, 2, MAX_ORDER)
        object.__setattr__(self, "order", int(self.order))
        if self.order & (self.order - 1):
            raise InputError(f"the PSK order must be a power of two, not {self.order}")

    @classmethod
    def from_name(cls, name: str) -> "PSK":
        """Read ``bpsk``, ``qpsk``, ``8psk``, ``16-PSK`` and so on."""
        match = re.fullmatch(r"(b|q|\d{1,6})[-_ ]?psk", str(name).strip().lower())
        if not match:
            raise InputError(f"unknown modulation {name!r}; use bpsk, qpsk, 8psk, 16psk, ...")
        return cls({"b": 2, "q": 4}.get(match[1]) or int(match[1]))

    @property
    def name(self) -> str:
        return {2: "bpsk", 4: "qpsk"}.get(self.order, f"{self.order}psk")

    @property
    def theta(self) -> float:
        """Half the angle of a decision sector."""
        return math.pi / self.order

    @property
    def half_distance(self) -> float:
        return math.sin(self.theta)

    @property
    def labels(self) -> Tensor:
        index = torch.arange(self.order)
        return index ^ (index >> 1)

    @property
    def is_square(self) -> bool:
        return self.order == 4

    def native_points(self) -> np.ndarray:
        return np.exp(1j * self.theta * (2 * np.arange(self.order) + 1))

    @property
    def definition(self) -> str:
        return (
            f"exp(j pi (2k+1)/{self.order}); "
            f"points that start on the real axis need turning by pi/{self.order}"
        )

    def decide(self, y: Tensor) -> Tensor:
        return torch.floor(y.angle() / (2 * self.theta)).long() % self.order

    def contains(self, s: np.ndarray) -> np.ndarray:
        for _ in range(self.bits):  # the points are the roots of s^D = -1
            s = s * s
        return abs(s + 1) <= self.order * SYMBOL_TOLERANCE

    def margins(self, y: Tensor, s: Tensor) -> Tensor:
        z = s.conj() * y
        radial, tangential = z.real * math.sin(self.theta), z.imag * math.cos(self.theta)
        return torch.stack([radial - tangential, radial + tangential], dim=-1)

    def rows(self, s: Tensor) -> Rows:
        normal = self.thresholds(s).normal
        return Rows(normal, s.new_zeros((), dtype=torch.bool).expand(normal.shape))

    def thresholds(self, s: Tensor) -> Thresholds:
        sin, cos = math.sin(self.theta), math.cos(self.theta)
        normal = torch.stack([s * complex(sin, -cos), s * complex(sin, cos)], dim=-1)
        return Thresholds(normal, s.real.new_zeros(()).expand(normal.shape))

    def frame(self, s: Tensor) -> Frame:
        """Each symbol is turned to angle 0, so the axes are radial and tangential."""
        one = s.real.new_ones(())
        return Frame(s, s.new_ones(()), torch.stack([one, one - 1]))

    def project_dual(self, dual: Tensor, outward: Tensor) -> Tensor:
        """On the cone that the two thresholds' normals span."""
        sin, cos = math.sin(self.theta), math.cos(self.theta)
        radial, tangential = dual.unbind(-1)
        edge = (radial * sin + tangential.abs() * cos).relu()
        inside = torch.maximum(radial, edge * sin), tangential.clamp(-edge * cos, edge * cos)
        return torch.stack(inside, dim=-1)

    def expected_errors(self, y: np.ndarray, sent: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """From every sector's probability, to an absolute accuracy near 1e-16.

        The phase of a point of power ``r`` moves by between ``psi`` and ``pi`` to one side with
        probability ``Q(a)/2 + T(a, cot psi)``, for ``a = sqrt(2r) sin psi`` and Owen's function T.
        """
        from scipy.special import ndtr, owens_t

        psi = (2 * self.theta * np.arange(self.order) - np.angle(y)[..., None]) % (2 * math.pi)
        a = math.sqrt(2) * abs(y)[..., None] * abs(np.sin(psi))
        with np.errstate(divide="ignore"):
            beyond = ndtr(-a) / 2 + owens_t(a, np.cos(psi) / abs(np.sin(psi)))
        turned_less = np.where(psi <= math.pi, 0.5 - beyond, 0.5 + beyond)
        wraps = np.roll(psi, -1, axis=-1) < psi
        sectors = np.roll(turned_less, -1, axis=-1) - turned_less + wraps
        bits = self.bit_errors[sent]
        return np.stack([(sectors * cost).sum(-1) for cost in (bits, bits > 0)])


twins.watch(globals())
