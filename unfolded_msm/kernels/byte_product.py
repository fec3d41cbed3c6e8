"""The integer network's two matrix products, on bytes. Twin: ``_product`` of the definition.

All sums have 16 bits, and none can wrap on any channel:

- An operand v, with ``|v| <= top``, is stored as the unsigned byte ``v + top``. A run of terms
  starts from ``-top sum(a)`` over its entries a. After any term, each entry has thus added ``a v``
  or ``-a top``, so every partial sum is within ``top sum|a|``.
- A run ends before that bound, with the bits carried into it, passes 2^15 - 1. Its bits above the
  shift are then added to the result, and the rest are carried on.
- The tables' shift brings ``top sum|a|`` of a whole row inside 16 bits, and so every partial
  result too.
"""

from typing import Any, NamedTuple

import numpy as np

from unfolded_msm.kernels.compiling import inlined, routine, strict
from unfolded_msm.kernels.fixed_point import get, place, put
from unfolded_msm.kernels.integer_lanes import LANES, byte_products, in_every_lane, shorts
from unfolded_msm.kernels.lanes import load, store
from unfolded_msm.twins.words import WORD

ROWS = 4
"""Of the matrix at once: two sums for each, and the operands, fit 16 registers."""

Pair = tuple[Any, Any]
Four = tuple[Pair, Pair, Pair, Pair]


def fits_bytes(largest_entry: int, top: int) -> bool:
    """Whether entries and operands are bytes, and one complex term fits 16 bits."""
    return max(largest_entry, top) < 128 and 2 * largest_entry * 2 * top <= WORD


class ByteMatrix(NamedTuple):
    """In groups of ``ROWS``. Each int32 holds one short twice."""

    entries: np.ndarray  # [groups, depth, ROWS] the bytes a and -b of a + jb
    starts: np.ndarray  # [groups, runs, ROWS] what each run's sums start from
    ends: np.ndarray  # [groups, runs]
    shift: int


@routine
def byte_matrix(matrix: np.ndarray, top: int, shift: int) -> ByteMatrix:
    """From ``[rows, depth, 2]``, with runs as long as they may be."""
    rows, depth, _ = matrix.shape
    groups, carried = -(-rows // ROWS), (1 << max(shift, 0)) - 1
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
                if most * top + carried > WORD:
                    break
                for row in range(count):
                    a, b = matrix[first + row, k, 0], matrix[first + row, k, 1]
                    entries[group, k, row] = _twice((a & 255) | (-b << 8))
                    sums[1, row] += a - b
                k += 1
            for row in range(ROWS):
                starts[group, run, row] = _twice(-top * sums[1, row])
            ends[group, run], run = k, run + 1
    return ByteMatrix(entries, starts, ends, shift)


@inlined
def _twice(short: int) -> int:
    return (short & 0xFFFF) * 0x10001


@inlined
def put_operand(operands: np.ndarray, k: int, value: Pair, top: int) -> None:
    """With the entry's bytes ``(a, -b)``, the two give the real and the imaginary part."""
    re, im = value
    offset = top + (top << 8)
    put(operands, k, (re + (im << 8) + offset, im - (re << 8) + offset))


@strict
def multiply(matrix: ByteMatrix, operands: np.ndarray, out: np.ndarray) -> None:
    """The product after its shift, as shorts. ``out`` needs rows for a whole last group."""
    (groups, depth, _), zero, bits = matrix.entries.shape, shorts(), matrix.shift
    for group in range(groups):
        row = ROWS * group
        if bits <= 0:  # whole rows fit, so there is one run
            a, b, c, d = _add_run(matrix, operands, group, 0, 0, depth, _four_times(zero))
            put(out, row, a), put(out, row + 1, b), put(out, row + 2, c), put(out, row + 3, d)
            continue
        for at in range(ROWS):
            put(out, row + at, (zero, zero))
        sums, first, run = _four_times(zero + (1 << (bits - 1))), 0, 0  # the half that rounds
        while first < depth:
            last = matrix.ends[group, run]
            a, b, c, d = _add_run(matrix, operands, group, run, first, last, sums)
            a, b = _carried(a, bits, out, row), _carried(b, bits, out, row + 1)
            c, d = _carried(c, bits, out, row + 2), _carried(d, bits, out, row + 3)
            sums, first, run = (a, b, c, d), last, run + 1
    for at in range(0, place(ROWS * groups, 0) if bits < 0 else 0, LANES):
        store(load(zero, out, (at,)) << -bits, out, (at,))


@inlined
def _add_run(
    matrix: ByteMatrix,
    operands: np.ndarray,
    group: int,
    run: int,
    first: int,
    last: int,
    sums: Four,
) -> Four:
    starts = matrix.starts[np.uint64(group), np.uint64(run)]
    a, b = _add_start(sums[0], starts[0]), _add_start(sums[1], starts[1])
    c, d = _add_start(sums[2], starts[2]), _add_start(sums[3], starts[3])
    for k in range(np.uint64(first), np.uint64(last)):
        operand, four = get(shorts(), operands, k), matrix.entries[np.uint64(group), k]
        a, b = _add_term(a, operand, four[0]), _add_term(b, operand, four[1])
        c, d = _add_term(c, operand, four[2]), _add_term(d, operand, four[3])
    return a, b, c, d


@inlined
def _carried(sums: Pair, bits: int, out: np.ndarray, row: int) -> Pair:
    """The low bits, once the others are added to the result."""
    (re, im), low = get(shorts(), out, row), (1 << bits) - 1
    put(out, row, (re + (sums[0] >> bits), im + (sums[1] >> bits)))
    return sums[0] & low, sums[1] & low


@inlined
def _four_times(value: Any) -> Four:
    return (value, value), (value, value), (value, value), (value, value)


@inlined
def _add_start(sums: Pair, start: int) -> Pair:
    return sums[0] + in_every_lane(start), sums[1] + in_every_lane(start)


@inlined
def _add_term(sums: Pair, operand: Pair, entry: int) -> Pair:
    pair = in_every_lane(entry)
    return sums[0] + byte_products(operand[0], pair), sums[1] + byte_products(operand[1], pair)
