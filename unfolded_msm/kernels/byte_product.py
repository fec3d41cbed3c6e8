"""The integer network's two matrix products, on bytes. Twin: ``_product`` of the definition.

Sums are taken in 16 bits over runs of terms, and the runs are added in 32. No sum can wrap. An
operand v with ``|v| <= top`` is stored as the unsigned byte ``v + top``, and a run starts from
``-top sum(a)`` over its entries a. After any term, each entry has then contributed ``a v`` or
``-a top``. So every partial sum is within ``top sum|a|``, and a run ends before that passes 2^15 - 1.
"""

from typing import Any, NamedTuple

import numpy as np

from unfolded_msm.kernels.compiling import inlined, routine, strict
from unfolded_msm.kernels.fixed_point import get, new_rows, place, put, shifted
from unfolded_msm.kernels.integer_lanes import (
    LANES,
    byte_products,
    even_lanes,
    half_longs,
    in_every_lane,
    interleaved,
    longs,
    odd_lanes,
    shorts,
)
from unfolded_msm.kernels.lanes import load, store
from unfolded_msm.words import WORD

ROWS = 4
"""Of the matrix at once: two sums for each, and the operands, fit 16 registers."""

Pair = tuple[Any, Any]


def fits_bytes(largest_entry: int, top: int) -> bool:
    """Whether entries and operands are bytes, and one complex term fits 16 bits."""
    return max(largest_entry, top) < 128 and 2 * largest_entry * 2 * top <= WORD


class ByteMatrix(NamedTuple):
    """In groups of ``ROWS``. Each int32 holds one short twice."""

    entries: np.ndarray  # [groups, depth, ROWS] the bytes a and -b of a + jb
    starts: np.ndarray  # [groups, runs, ROWS] what each run's sums start from
    ends: np.ndarray  # [groups, runs]
    shift: int
    sums: np.ndarray  # of a group's runs; zero between groups


@routine
def byte_matrix(matrix: np.ndarray, top: int, shift: int) -> ByteMatrix:
    """From ``[rows, depth, 2]``, with runs as long as they may be."""
    rows, depth, _ = matrix.shape
    groups = -(-rows // ROWS)
    entries = np.zeros((groups, depth, ROWS), np.int32)
    starts = np.zeros((groups, depth, ROWS), np.int32)
    ends, sums = np.zeros((groups, depth), np.int64), np.zeros((2, ROWS), np.int64)
    for group in range(groups):
        first, count, run, k = group * ROWS, min(ROWS, rows - group * ROWS), 0, 0
        while k < depth:
            for row in range(ROWS):
                sums[0, row] = sums[1, row] = 0
            while k < depth:
                most = 0
                for row in range(count):
                    sums[0, row] += abs(matrix[first + row, k, 0]) + abs(matrix[first + row, k, 1])
                    most = max(most, sums[0, row])
                if most * top > WORD:
                    break
                for row in range(count):
                    a, b = matrix[first + row, k, 0], matrix[first + row, k, 1]
                    entries[group, k, row] = _twice((a & 255) | (-b << 8))
                    sums[1, row] += a - b
                k += 1
            for row in range(ROWS):
                starts[group, run, row] = _twice(-top * sums[1, row])
            ends[group, run], run = k, run + 1
    return ByteMatrix(entries, starts, ends, shift, new_rows(ROWS, np.int32))


@inlined
def _twice(short: int) -> int:
    return (short & 0xFFFF) * 0x10001


@inlined
def put_operand(operands: np.ndarray, k: int, value: Pair, top: int) -> None:
    """With the entry's bytes ``(a, -b)``, the first gives the real part, and the second the other."""
    re, im = value
    offset = top + (top << 8)
    put(operands, k, (re + (im << 8) + offset, im - (re << 8) + offset))


@strict
def multiply(matrix: ByteMatrix, operands: np.ndarray, out: np.ndarray) -> None:
    """The product after its shift, as shorts. ``out`` needs rows for a whole last group."""
    groups, depth, _ = matrix.entries.shape
    for group in range(groups):
        if matrix.shift <= 0:  # whole rows fit 16 bits, so there is one run
            a, b, c, d = _run_sums(matrix, operands, group, 0, 0, depth)
            row = ROWS * group
            put(out, row, a), put(out, row + 1, b)
            put(out, row + 2, c), put(out, row + 3, d)
        else:
            _add_runs(matrix, operands, group, out)
    for at in range(0, place(ROWS * groups, 0) if matrix.shift < 0 else 0, LANES):
        store(load(shorts(), out, (at,)) << -matrix.shift, out, (at,))


@inlined
def _add_runs(matrix: ByteMatrix, operands: np.ndarray, group: int, out: np.ndarray) -> None:
    sums, zero, first, run = matrix.sums, half_longs(), 0, 0
    while first < matrix.entries.shape[1]:
        last = matrix.ends[group, run]
        a, b, c, d = _run_sums(matrix, operands, group, run, first, last)
        _add_run(sums, 0, a), _add_run(sums, 1, b), _add_run(sums, 2, c), _add_run(sums, 3, d)
        first, run = last, run + 1
    for at in range(0, place(ROWS, 0), LANES):
        even, odd = load(zero, sums, (at,)), load(zero, sums, (at + LANES // 2,))
        short = interleaved(shifted(even, matrix.shift), shifted(odd, matrix.shift))
        store(short, out, (place(ROWS * group, 0) + at,))
        store(longs(), sums, (at,))


@inlined
def _add_run(sums: np.ndarray, row: int, run: Pair) -> None:
    for part in range(2):
        even, odd = (place(row, part),), (place(row, part) + LANES // 2,)
        store(load(half_longs(), sums, even) + even_lanes(run[part]), sums, even)
        store(load(half_longs(), sums, odd) + odd_lanes(run[part]), sums, odd)


@inlined
def _run_sums(
    matrix: ByteMatrix, operands: np.ndarray, group: int, run: int, first: int, last: int
) -> tuple[Pair, Pair, Pair, Pair]:
    starts = matrix.starts[np.uint64(group), np.uint64(run)]
    a, b, c, d = _both(starts[0]), _both(starts[1]), _both(starts[2]), _both(starts[3])
    for k in range(np.uint64(first), np.uint64(last)):
        operand, four = get(shorts(), operands, k), matrix.entries[np.uint64(group), k]
        a, b = _add_term(a, operand, four[0]), _add_term(b, operand, four[1])
        c, d = _add_term(c, operand, four[2]), _add_term(d, operand, four[3])
    return a, b, c, d


@inlined
def _both(twice: int) -> Pair:
    return in_every_lane(twice), in_every_lane(twice)


@inlined
def _add_term(sums: Pair, operand: Pair, entry: int) -> Pair:
    pair = in_every_lane(entry)
    return sums[0] + byte_products(operand[0], pair), sums[1] + byte_products(operand[1], pair)
