"""One antenna's column of the channel against a tile's users, from ``first`` to ``last``.

An entry ``a + jb`` is held as ``a``, ``-(a + b)`` and ``b - a``, so that a complex product takes
three real ones.
"""

from typing import Any

import numpy as np

from unfolded_msm.kernels.compiling import inlined
from unfolded_msm.kernels.lanes import fma
from unfolded_msm.kernels.tile import get, put

Pair = tuple[Any, Any]
PARTS = 3


def as_triples(matrices: np.ndarray) -> np.ndarray:
    """From ``[..., M]`` in complex64 to ``[..., 3 M]``."""
    a, b = matrices.real, matrices.imag
    triples = np.stack([a, -a - b, b - a], axis=-1)
    return triples.reshape(*matrices.shape[:-1], PARTS * matrices.shape[-1])


@inlined
def column_product(zero: Any, column: np.ndarray, y: np.ndarray, first: int, last: int) -> Pair:
    """``column^H y``."""
    sums = zero, zero, zero
    for m in range(np.uint64(first), np.uint64(last)):
        sums = _with_product(sums, _entry(column, m), get(zero, y, m))
    return sums[0] + sums[1], sums[0] + sums[2]


@inlined
def add_column(column: np.ndarray, x: Pair, y: np.ndarray, first: int, last: int) -> None:
    """``y += column x``."""
    for m in range(np.uint64(first), np.uint64(last)):
        put(y, m, _plus(get(x[0], y, m), _entry(column, m), x))


@inlined
def add_then_product(
    zero: Any, column: np.ndarray, x: Pair, y: np.ndarray, other: np.ndarray
) -> Pair:
    """``y += column x``, then ``other^H y``, in one pass over y."""
    sums = zero, zero, zero
    for m in range(np.uint64(len(column) // PARTS)):
        moved = _plus(get(zero, y, m), _entry(column, m), x)
        put(y, m, moved)
        sums = _with_product(sums, _entry(other, m), moved)
    return sums[0] + sums[1], sums[0] + sums[2]


@inlined
def _entry(column: np.ndarray, m: int) -> tuple[Any, Any, Any]:
    at = np.uint64(PARTS) * m  # unsigned, so that no index is checked for a minus sign
    return column[at], column[at + np.uint64(1)], column[at + np.uint64(2)]


@inlined
def _plus(y: Pair, a: Any, x: Pair) -> Pair:
    shared = a[0] * (x[0] + x[1])
    return fma(a[1], x[1], y[0] + shared), fma(a[2], x[0], y[1] + shared)


@inlined
def _with_product(sums: Any, a: Any, y: Pair) -> Any:
    """The real products of ``conj(a) y`` are summed apart; the first goes into both parts."""
    return fma(a[0], y[0] + y[1], sums[0]), fma(a[2], y[1], sums[1]), fma(a[1], y[0], sums[2])
