"""Gray-labelled phase-shift keying, and all geometry that depends on it."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.arrays import Array, ArrayLike, as_array, complex_tensor

MAX_ORDER = 1024
# Admits points written with four decimals, as MATLAB prints them.
SYMBOL_TOLERANCE = 2e-4


@dataclass(frozen=True)
class PSK:
    """D-PSK: point ``k`` lies at ``exp(j pi (2k+1)/D)`` and carries the Gray label of ``k``.

    Args:
        order: D, a power of two from 2 to 1,024.

    >>> PSK(4).labels.tolist()
    [0, 1, 3, 2]
    """

    order: int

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
        """The name that flags and files use."""
        return {2: "bpsk", 4: "qpsk"}.get(self.order, f"{self.order}psk")

    @property
    def bits(self) -> int:
        """Bits per symbol."""
        return self.order.bit_length() - 1

    @property
    def theta(self) -> float:
        """Half the angle of a decision sector."""
        return math.pi / self.order

    @property
    def points(self) -> Tensor:
        """The constellation, ``[order]``, complex128."""
        return torch.tensor(self._points)

    @property
    def labels(self) -> Tensor:
        """The Gray label of each point, ``[order]``, int64."""
        index = torch.arange(self.order)
        return index ^ (index >> 1)

    def detect(self, y: Array) -> Array:
        """The index of the point whose sector holds each ``y``."""
        if not isinstance(y, Tensor):
            return as_array(self.detect(complex_tensor("y", y)))
        return torch.floor(y.angle() / (2 * self.theta)).long() % self.order

    @cached_property
    def _points(self) -> np.ndarray:
        return np.exp(1j * self.theta * (2 * np.arange(self.order) + 1))

    @cached_property
    def _bit_errors(self) -> np.ndarray:
        """``[sent, detected]``: the Hamming distance between the two labels."""
        labels = self.labels.numpy()
        return np.bitwise_count(labels[:, None] ^ labels).astype(np.float64)

    def _nearest(self, s: Tensor) -> Tensor:
        """The exact point, in double precision, that each symbol stands for."""
        if not s.is_cpu:
            return self.points.to(s.device)[self.detect(s)]
        sectors = np.floor(np.angle(s.numpy(force=True)) / (2 * self.theta)).astype(np.intp)
        return torch.from_numpy(self._points[sectors])

    def _contains(self, s: Array) -> Array:
        """Which entries are constellation points: those are the roots of ``s^D = -1``."""
        for _ in range(self.bits):
            s = s * s
        return abs(s + 1) <= self.order * SYMBOL_TOLERANCE

    def _normals(self, s: Tensor) -> Tensor:
        """``[..., 2]``: unit normals of each symbol's two thresholds, pointing into its sector."""
        sin, cos = math.sin(self.theta), math.cos(self.theta)
        return torch.stack([s * complex(sin, -cos), s * complex(sin, cos)], dim=-1)


def check_psk(psk: object) -> None:
    """Refuse anything else, such as a bare order."""
    if not isinstance(psk, PSK):
        raise InputError(f"psk must be a PSK, such as PSK(8), not {psk!r}")


def margins(y: Array, s: ArrayLike, psk: PSK) -> Array:
    """Signed distances from each received point to its symbol's two decision thresholds.

    With ``z = conj(s) y`` they are ``Re z sin(theta) -+ Im z cos(theta)``. Both are positive
    exactly when the point is detected correctly.

    Args:
        y: Noiseless received points, ``[..., users]``, complex.
        s: Intended symbols, ``[..., users]``, complex with unit modulus.

    Returns:
        ``[..., users, 2]``, real; a NumPy array if ``y`` is one.
    """
    if not isinstance(y, Tensor):
        return as_array(margins(complex_tensor("y", y), s, psk))
    z = complex_tensor("s", s).conj() * y
    radial, tangential = z.real * math.sin(psk.theta), z.imag * math.cos(psk.theta)
    return torch.stack([radial - tangential, radial + tangential], dim=-1)


def margins_transposed(dual: Tensor, s: Tensor, psk: PSK) -> Tensor:
    """The adjoint of :func:`margins`: from ``[..., users, 2]`` weights to ``[..., users]``."""
    return (dual * psk._normals(s)).sum(-1)


def margin_matrix(h: Tensor, s: Tensor, psk: PSK) -> Tensor:
    """The LP's matrix C, for which ``C @ to_real(x)`` lists the margins of ``h x``.

    Args:
        h: ``[..., users, antennas]``, complex.
        s: ``[..., users]``, complex.

    Returns:
        ``[..., 2 users, 2 antennas]``, real.
    """
    rows = psk._normals(s)[..., None] * h.conj()[..., None, :]
    return torch.view_as_real(rows).flatten(-2).flatten(-3, -2)


def margin_columns(h: Tensor, s: Tensor, psk: PSK, entries: Tensor) -> Tensor:
    """Chosen columns of :func:`margin_matrix`, without forming the rest.

    Args:
        h: ``[B, users, antennas]``, complex.
        s: ``[B, S, users]``, complex.
        entries: ``[B, S, K]``, indices into ``to_real(x)``.

    Returns:
        ``[B, S, K, 2 users]``, real.
    """
    received = torch.stack([h.mT, 1j * h.mT], dim=-2).flatten(1, 2)
    blocks = torch.arange(len(h), device=h.device)[:, None, None]
    return margins(received[blocks, entries], s[:, :, None], psk).flatten(-2)
