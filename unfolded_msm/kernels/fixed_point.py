"""Fixed-point arithmetic on lanes. Twins: the small functions of ``integer/definition.py``.

A complex number is a pair of lane values. ``shifted`` and ``times`` also take plain integers.
"""

from typing import Any

import numpy as np

from unfolded_msm.kernels.compiling import inlined, routine
from unfolded_msm.kernels.integer_lanes import LANES
from unfolded_msm.kernels.lanes import aligned_zeros, load, maximum, minimum, store
from unfolded_msm.twins.words import FRACTION, WORD

Pair = tuple[Any, Any]


@routine
def new_rows(rows: int, dtype: Any) -> np.ndarray:
    """``[rows, 2, LANES]``, but flat, so that the compiler knows its strides."""
    return aligned_zeros((rows * 2 * LANES,), dtype)


@inlined
def place(row: int, part: int) -> Any:
    return (2 * np.int64(row) + part) * LANES


@inlined
def get(zero: Any, rows: np.ndarray, row: int) -> Pair:
    return load(zero, rows, (place(row, 0),)), load(zero, rows, (place(row, 1),))


@inlined
def put(rows: np.ndarray, row: int, value: Pair) -> None:
    store(value[0], rows, (place(row, 0),))
    store(value[1], rows, (place(row, 1),))


@inlined
def shifted(value: Any, bits: int) -> Any:
    return (value + (1 << (bits - 1))) >> bits


@inlined
def quotient(a: int, b: int) -> Any:
    """``a // b`` of plain positive integers. Below 2^52 doubles are exact, and they vectorise."""
    return np.int32(np.float64(a) / np.float64(b))


@inlined
def times(value: Any, factor: Any) -> Any:
    return shifted(value * factor, FRACTION)


@inlined
def both_times(value: Pair, factor: Any) -> Pair:
    return times(value[0], factor), times(value[1], factor)


@inlined
def within(value: Any, most: Any) -> Any:
    return minimum(maximum(value, 0 - most), most)


@inlined
def word(value: Any) -> Any:
    return within(value, WORD)


@inlined
def words(value: Pair) -> Pair:
    return word(value[0]), word(value[1])


@inlined
def size(value: Any) -> Any:
    return maximum(value, 0 - value)


@inlined
def dot(a: Pair, b: Pair) -> Any:
    return shifted(a[0] * b[0] + a[1] * b[1], FRACTION)


@inlined
def turned(y: Pair, s: Pair) -> Pair:
    re, im = y[0] * s[0] - y[1] * s[1], y[0] * s[1] + y[1] * s[0]
    return shifted(re, FRACTION), shifted(im, FRACTION)
