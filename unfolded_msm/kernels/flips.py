"""Greedy sign flips. Twin, with the method: ``precoders.flip.refine``."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_msm.kernels.channel import unit_rows
from unfolded_msm.kernels.compiling import inlined, kernel, loop, routine, strict
from unfolded_msm.kernels.lanes import (
    aligned_zeros,
    eight_doubles,
    fma,
    if_negative,
    load,
    magnitude,
    many_singles,
    maximum,
    minimum,
    store,
    total,
)
from unfolded_msm.kernels.ranking import make_key, pop_smallest
from unfolded_msm.kernels.special import q_function, rough_exp2
from unfolded_msm.kernels.threads import run_split

TRIES = 3
"""Stop when this many of the screen's best flips all fail the exact test."""
HOPELESS = 1.2
"""... or when the next would raise the screen's own score by this factor."""
LEAST_GAIN = 1e-4
"""A flip must lower the summed error probability by this fraction."""
LARGEST_MARGIN = 10.0
"""Noise is raised until the mean margin is at most this many deviations, so Q cannot underflow."""
LARGEST_SLOPE = 12.0
"""Caps the screen's exponent for a typical flip. By then the worst margin decides anyway."""
LARGEST_EXPONENT = 60.0
"""In powers of two: keeps the product of two screening factors a normal single."""

_GROUP = 64


class Work(NamedTuple):
    """One channel, and the vector being refined on it. ``C = normals @ rows``, user by user."""

    rows: np.ndarray  # [M, 2, 2N] real and imaginary part of h x, as rows over the signs
    normals: np.ndarray  # [2M, 2]
    signs: np.ndarray
    margins: np.ndarray  # C signs
    trial: np.ndarray  # the margins after a flip
    factors: np.ndarray  # [2M, 2N] what a flip multiplies each margin's exponential by
    weights: np.ndarray
    scores: np.ndarray
    keys: np.ndarray


def refine(h: np.ndarray, s: np.ndarray, x: np.ndarray, theta: float, gain: float) -> np.ndarray:
    """Refine 1-bit ``x`` ``[B, S, N]``, in place if complex64, for ``gain * h x + CN(0, 1)``."""
    out = x.astype(np.complex64, copy=False)
    arrays = h.astype(np.complex128, copy=False), s.astype(np.complex64, copy=False)
    run_split(_run, s.shape[0] * s.shape[1], 32, *arrays, theta, gain, out.view(np.float32))
    return out


@kernel
def _run(
    first: int, last: int, h: np.ndarray, s: np.ndarray, theta: float, gain: float, x: np.ndarray
) -> None:
    vectors, sin, cos = s.shape[1], math.sin(theta), math.cos(theta)
    while first < last:
        block, begin = divmod(first, vectors)
        end = min(vectors, begin + last - first)
        first += end - begin
        work, scale = _new_work(h[block])
        for vector in range(begin, end):
            for i in range(len(work.normals)):
                normal = s[block, vector, i // 2] * complex(sin, cos if i % 2 else -cos)
                work.normals[i, 0], work.normals[i, 1] = normal.real, normal.imag
            _refine_vector(work, gain * scale, x[block, vector])


@strict
def _refine_vector(work: Work, to_deviations: float, x: np.ndarray) -> None:
    size, entries = len(work.normals), len(x)
    for j in range(entries):
        work.signs[j] = -1.0 if x[j] < 0 else 1.0
    mean = _set_margins(work)
    to_deviations = min(to_deviations, LARGEST_MARGIN / max(abs(mean), 1e-30))
    mean *= to_deviations
    hazard = (mean + math.sqrt(mean**2 + 8 / math.pi)) / 2
    slope = min(hazard * to_deviations, LARGEST_SLOPE) / math.log(2)
    _set_factors(work, slope)

    error = _error(work.margins, size, to_deviations)
    for _ in range(entries):
        limit = HOPELESS * _screen(work, slope, entries)
        for _ in range(min(TRIES, entries)):
            j = pop_smallest(work.keys, entries)
            if work.scores[j] > limit:
                return
            for i in range(size):
                work.trial[i] = work.margins[i] - 2 * work.signs[j] * _entry(work, i, j)
            trial_error = _error(work.trial, size, to_deviations)
            if trial_error < (1 - LEAST_GAIN) * error:
                break
        else:
            return
        error, x[j], work.signs[j] = trial_error, -x[j], -work.signs[j]
        for i in range(size):
            work.margins[i], work.factors[i, j] = work.trial[i], 1 / work.factors[i, j]


@inlined
def _entry(work: Work, i: int, j: int) -> float:
    m, at = np.uint64(i >> 1), np.uint64(j)  # unsigned, to skip the test for negative indices
    return work.normals[i, 0] * work.rows[m, 0, at] + work.normals[i, 1] * work.rows[m, 1, at]


@loop
def _set_margins(work: Work) -> float:
    """Returns their mean."""
    sum_ = 0.0
    for m in range(len(work.rows)):
        re = im = np.float32(0)
        for j in range(len(work.signs)):
            re += work.rows[m, 0, j] * work.signs[j]
            im += work.rows[m, 1, j] * work.signs[j]
        for i in (2 * m, 2 * m + 1):
            work.margins[i] = work.normals[i, 0] * re + work.normals[i, 1] * im
            sum_ += work.margins[i]
    return sum_ / len(work.normals)


@strict
def _set_factors(work: Work, slope: float) -> None:
    zero = many_singles()
    for first in range(0, len(work.signs), _GROUP):
        drop = load(zero, work.signs, (first,)) * (2 * slope)
        for m in range(len(work.rows)):
            re = load(zero, work.rows, (m, 0, first)) * drop
            im = load(zero, work.rows, (m, 1, first)) * drop
            for i in (2 * m, 2 * m + 1):
                exponent = fma(work.normals[i, 0], re, work.normals[i, 1] * im)
                exponent = minimum(maximum(exponent, -LARGEST_EXPONENT), LARGEST_EXPONENT)
                store(rough_exp2(exponent), work.factors, (i, first))


@strict
def _screen(work: Work, slope: float, entries: int) -> float:
    """Rank every flip by ``sum(exp(-slope * margin))`` after it; return that sum as it is now."""
    size, worst = len(work.normals), math.inf
    for i in range(size):
        worst = min(worst, work.margins[i])
    present = eight_doubles()
    for first in range(0, size, 8):
        exponent = (worst - load(eight_doubles(), work.margins, (first,))) * slope
        weight = rough_exp2(maximum(exponent, -LARGEST_EXPONENT))
        weight = if_negative(exponent + LARGEST_EXPONENT, 0, weight)
        store(weight, work.weights, (first,))
        present = present + weight
    zero = many_singles()
    for first in range(0, len(work.signs), _GROUP):
        score = zero
        for i in range(size):
            score = fma(work.weights[i], load(zero, work.factors, (i, first)), score)
        store(score, work.scores, (first,))
    for j in range(entries):
        work.keys[j] = make_key(work.scores[j], j)
    return total(present)


@strict
def _error(margins: np.ndarray, size: int, to_deviations: float) -> float:
    """``sum(Q(margin))``. The padding is infinite and adds nothing."""
    sum_ = zero = eight_doubles()
    for first in range(0, size, 8):
        margin = load(zero, margins, (first,)) * to_deviations
        tail = q_function(magnitude(margin))
        sum_ = sum_ + if_negative(margin, 1 - tail, tail)
    return total(sum_)


@routine
def _new_work(h: np.ndarray) -> tuple[Work, float]:
    """Rows are scaled so that a typical flip moves a margin by one; also returns that scale."""
    users, antennas = h.shape
    size, padded = 2 * users, -(-2 * antennas // _GROUP) * _GROUP
    unit, norms, scale = unit_rows(h)
    typical = max(2 * norms.sum() / users / math.sqrt(2 * antennas), 1e-30)
    rows = aligned_zeros((users, 2, padded), np.float32)
    for m in range(users):
        factor = norms[m] / typical
        for n in range(antennas):
            re, im = unit[m, n] * factor, unit[users + m, n] * factor
            rows[m, 0, 2 * n], rows[m, 0, 2 * n + 1] = re, -im
            rows[m, 1, 2 * n], rows[m, 1, 2 * n + 1] = im, re
    long = aligned_zeros((2, padded), np.float32)
    short = np.full((3, -(-size // 8) * 8), math.inf)
    work = Work(
        rows=rows,
        normals=np.empty((size, 2), np.float32),
        signs=long[0],
        margins=short[0],
        trial=short[1],
        factors=aligned_zeros((size, padded), np.float32),
        weights=short[2],
        scores=long[1],
        keys=np.empty(padded, np.int64),
    )
    return work, typical * scale
