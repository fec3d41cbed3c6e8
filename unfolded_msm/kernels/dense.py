"""Small dense linear algebra in double precision, on rows padded to whole groups of registers."""

import numpy as np

from unfolded_msm.kernels.compiling import inlined, loop, routine
from unfolded_msm.kernels.lanes import (
    STRIPE,
    aligned_zeros,
    doubles,
    fma,
    load,
    sixteen_doubles,
    store,
    stripe_doubles,
    times_j,
)

GROUP = 32


@routine
def padded_zeros(rows: int, columns: int) -> np.ndarray:
    """A matrix whose rows are padded with zeros to a multiple of ``GROUP``."""
    return aligned_zeros((rows, -(-columns // GROUP) * GROUP), np.float64)


@loop
def combine_rows(weights: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """``out = weights @ matrix``. Writes the padding too."""
    zero = doubles()
    for first in range(0, matrix.shape[1], GROUP):
        sum_ = zero
        for row in range(matrix.shape[0]):
            sum_ = fma(weights[row], load(zero, matrix, (row, first)), sum_)
        store(sum_, out, (first,))


@loop
def combine_complex_rows(weights: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """The same for complex numbers, whose real and imaginary parts take turns in all three."""
    zero = sixteen_doubles()
    for first in range(0, matrix.shape[1], 16):
        by_real = by_imag = zero
        for row in range(matrix.shape[0]):
            entries = load(zero, matrix, (row, first))
            by_real = fma(weights[2 * row], entries, by_real)
            by_imag = fma(weights[2 * row + 1], entries, by_imag)
        store(by_real + times_j(by_imag), out, (first,))


@loop
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """``out = left @ right``, for an even number of rows, four to each pass over ``right``."""
    zero, last = stripe_doubles(), len(out) - 2
    for first in range(0, right.shape[1], STRIPE):
        for upper in range(0, len(out), 4):
            lower = min(upper + 2, last)
            a = b = c = d = zero
            for k in range(len(right)):
                entries = load(zero, right, (k, first))
                a, b = fma(left[upper, k], entries, a), fma(left[upper + 1, k], entries, b)
                c, d = fma(left[lower, k], entries, c), fma(left[lower + 1, k], entries, d)
            for row, sum_ in ((upper, a), (upper + 1, b), (lower, c), (lower + 1, d)):
                store(sum_, out, (row, first))


@loop
def squared_column_norms(matrix: np.ndarray, out: np.ndarray) -> None:
    """``out = sum(matrix^2, axis=0)``."""
    zero = doubles()
    for first in range(0, matrix.shape[1], GROUP):
        sum_ = zero
        for row in range(matrix.shape[0]):
            entries = load(zero, matrix, (row, first))
            sum_ = fma(entries, entries, sum_)
        store(sum_, out, (first,))


@loop
def exchange(inverse: np.ndarray, direction: np.ndarray, position: int) -> None:
    """Update the transposed inverse of B when a column ``B @ direction`` takes ``position``."""
    scale = 1 / direction[position]
    for row in range(inverse.shape[0]):
        exchange_in_row(inverse, row, direction, position, scale)


@inlined
def exchange_in_row(
    inverse: np.ndarray, row: int, direction: np.ndarray, position: int, scale: float
) -> None:
    """One row of that, where ``scale`` is one over the pivot."""
    zero, factor = doubles(), inverse[np.uint64(row), np.uint64(position)] * scale
    for first in range(0, inverse.shape[1], GROUP):
        entries = load(zero, inverse, (row, first))
        store(fma(-factor, load(zero, direction, (first,)), entries), inverse, (row, first))
    inverse[np.uint64(row), np.uint64(position)] = factor


@inlined
def add_multiple(to: np.ndarray, factor: float, source: np.ndarray) -> None:
    """``to += factor * source``."""
    zero = doubles()
    for first in range(0, len(to), GROUP):
        store(fma(factor, load(zero, source, (first,)), load(zero, to, (first,))), to, (first,))


@loop
def largest_size(values: np.ndarray) -> float:
    """``max |values|``. Sizes sort as their bits do, and integer maxima vectorise."""
    largest = 0
    for at in range(len(values)):
        largest = max(largest, np.float64(values[at]).view(np.int64) & np.iinfo(np.int64).max)  # type: ignore[assignment]
    return np.int64(largest).view(np.float64)


@loop
def dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    """The inner product of the first ``count`` entries."""
    sum_ = 0.0
    for i in range(count):
        sum_ += a[i] * b[i]
    return sum_
