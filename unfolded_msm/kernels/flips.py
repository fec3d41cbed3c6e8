"""Greedy flips to a neighbouring phase. Twin, with the method: ``precoders.flip.refine``.

Each antenna has two moves, one to either neighbour. Move ``j`` belongs to antenna ``j % padded``.
"""

import math
from typing import NamedTuple

import numpy as np

from unfolded_msm.kernels.channel import unit_rows
from unfolded_msm.kernels.compiling import inlined, kernel, loop, routine, strict
from unfolded_msm.kernels.lanes import (
    aligned_zeros,
    eight_doubles,
    fill,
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
from unfolded_msm.kernels.ranking import NEVER, make_key, new_keys, pop_smallest
from unfolded_msm.kernels.special import q_function, rough_exp2
from unfolded_msm.kernels.threads import run_split
from unfolded_msm.twins.constants import HOPELESS, LARGEST_MARGIN, LARGEST_SLOPE, LEAST_GAIN, TRIES

_LARGEST_EXPONENT = 60.0  # in powers of two: the product of two factors stays a normal single
_GROUP = 64


class Work(NamedTuple):
    """One channel, and the vector being refined on it. It has R thresholds in all."""

    h: np.ndarray  # [M, 2, padded] real and imaginary part
    x: np.ndarray  # [2, padded] likewise
    moves: np.ndarray  # [2, 2 padded] likewise: what each move adds to its antenna
    normals: np.ndarray  # [R, 2] likewise
    margins: np.ndarray  # [R]
    trial: np.ndarray  # the margins after a move
    factors: np.ndarray  # [R, 2 padded] what a move multiplies each margin's exponential by
    weights: np.ndarray
    scores: np.ndarray
    keys: np.ndarray


def refine(
    h: np.ndarray,
    normal: np.ndarray,
    offset: np.ndarray | None,
    x: np.ndarray,
    points: np.ndarray,
    gain: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Refine ``x`` ``[B, S, N]``, in place if complex64, for ``gain * h x + CN(0, 1)``.

    ``normal`` and ``offset`` are the ``[B, S, M, K]`` thresholds, and ``points`` the DAC's. Also
    returns each vector's summed error probability.
    """
    out, errors = x.astype(np.complex64, copy=False), np.empty(x.shape[:2])
    run_split(
        _run,
        errors.size,
        32,
        h.astype(np.complex128, copy=False),
        normal.astype(np.complex64, copy=False),
        None if offset is None else offset.astype(np.float64, copy=False),
        points.astype(np.complex64),
        gain,
        out,
        errors,
    )
    return out, errors


@kernel("the flips")
def _run(
    first: int,
    last: int,
    h: np.ndarray,
    normal: np.ndarray,
    offset: np.ndarray | None,
    points: np.ndarray,
    gain: float,
    x: np.ndarray,
    errors: np.ndarray,
) -> None:
    _, vectors, users, per_user = normal.shape
    while first < last:
        block, begin = divmod(first, vectors)
        end = min(vectors, begin + last - first)
        first += end - begin
        work, unit = _new_work(h[block], users * per_user, abs(points[1] - points[0]))
        for vector in range(begin, end):
            for m in range(users):
                for k in range(per_user):
                    i, direction = m * per_user + k, normal[block, vector, m, k]
                    work.normals[i, 0], work.normals[i, 1] = direction.real, direction.imag
                    work.margins[i] = 0.0
                    if offset is not None:
                        work.margins[i] = -offset[block, vector, m, k] / unit
            to_deviations = math.sqrt(2) * gain * unit
            _refine_vector(work, points, to_deviations, x[block, vector])
            errors[block, vector] = _error(work.margins, len(work.normals), to_deviations)


@strict
def _refine_vector(work: Work, points: np.ndarray, to_deviations: float, x: np.ndarray) -> None:
    size, padded = len(work.normals), work.x.shape[1]
    _set_moves(work, x, points[1] * points[0].conjugate())
    mean = _add_margins(work)
    to_deviations = min(to_deviations, LARGEST_MARGIN / max(abs(mean), 1e-30))
    mean *= to_deviations
    hazard = (mean + math.sqrt(mean**2 + 8 / math.pi)) / 2
    slope = min(hazard * to_deviations, LARGEST_SLOPE) / math.log(2)
    _set_factors(work, slope)

    error = _error(work.margins, size, to_deviations)
    for _ in range(2 * len(x)):
        limit = HOPELESS * _screen(work, slope, len(x))
        for _ in range(min(TRIES, 2 * len(x))):
            j = pop_smallest(work.keys, 2 * padded)
            if not work.scores[j] <= limit:
                return
            _changes(work, j, work.trial)
            for i in range(size):
                work.trial[i] += work.margins[i]
            trial_error = _error(work.trial, size, to_deviations)
            if trial_error < (1 - LEAST_GAIN) * error:
                break
        else:
            return
        error = trial_error
        for i in range(size):
            work.margins[i] = work.trial[i]
        _take(work, points, slope, x, j)


@loop
def _set_moves(work: Work, x: np.ndarray, turn: complex) -> None:
    padded, cos, sin = work.x.shape[1], np.float32(turn.real - 1), np.float32(turn.imag)
    for n in range(len(x)):
        work.x[0, n], work.x[1, n] = x[n].real, x[n].imag
    for side in range(2):
        moves_re, moves_im = work.moves[0, side * padded :], work.moves[1, side * padded :]
        for n in range(padded):
            re, im = work.x[0, n], work.x[1, n]
            moves_re[n], moves_im[n] = re * cos - im * sin, im * cos + re * sin
        sin = -sin


@strict
def _take(work: Work, points: np.ndarray, slope: float, x: np.ndarray, j: int) -> None:
    """After move j, it leads back, and the antenna's other move leads on."""
    padded = work.x.shape[1]
    n, other = j % padded, (j + padded) % (2 * padded)
    before, move, after = x[n], complex(work.moves[0, j], work.moves[1, j]), points[0]
    for point in points:
        if (point * (before + move).conjugate()).real > (after * (before + move).conjugate()).real:
            after = point
    x[n], work.moves[0, j], work.moves[1, j] = after, -move.real, -move.imag
    for i in range(len(work.normals)):
        work.factors[i, j] = 1 / work.factors[i, j]
    if len(points) > 4:  # in a square, the other move stays as it is
        onward = move * after * before.conjugate()
        work.moves[0, other], work.moves[1, other] = onward.real, onward.imag
        _changes(work, other, work.trial)
        for i in range(len(work.normals)):
            exponent = fill(eight_doubles(), -slope * work.trial[i])
            work.factors[i, other] = total(_factor(exponent)) / 8


@loop
def _changes(work: Work, j: int, out: np.ndarray) -> None:
    """What move j adds to each margin."""
    n, per_user = np.uint64(j % work.x.shape[1]), len(work.normals) // len(work.h)
    move_re, move_im = work.moves[0, j], work.moves[1, j]
    for m in range(len(work.h)):
        re = work.h[m, 0, n] * move_re - work.h[m, 1, n] * move_im
        im = work.h[m, 0, n] * move_im + work.h[m, 1, n] * move_re
        for i in range(np.uint64(m * per_user), np.uint64((m + 1) * per_user)):
            out[i] = work.normals[i, 0] * re + work.normals[i, 1] * im


@loop
def _add_margins(work: Work) -> float:
    """Add what x gives to the margins. Returns the mean of each user's first two."""
    users, sum_ = len(work.h), 0.0
    per_user = len(work.normals) // users
    for m in range(users):
        re = im = np.float32(0)
        for n in range(work.x.shape[1]):
            re += work.h[m, 0, n] * work.x[0, n] - work.h[m, 1, n] * work.x[1, n]
            im += work.h[m, 0, n] * work.x[1, n] + work.h[m, 1, n] * work.x[0, n]
        for i in range(m * per_user, (m + 1) * per_user):
            work.margins[i] += work.normals[i, 0] * re + work.normals[i, 1] * im
        sum_ += work.margins[m * per_user] + work.margins[m * per_user + 1]
    return sum_ / (2 * users)


@strict
def _set_factors(work: Work, slope: float) -> None:
    zero, padded, per_user = many_singles(), work.x.shape[1], len(work.normals) // len(work.h)
    for first in range(0, 2 * padded, _GROUP):
        drop_re = load(zero, work.moves, (0, first)) * -slope
        drop_im = load(zero, work.moves, (1, first)) * -slope
        n = first % padded
        for m in range(len(work.h)):
            h_re, h_im = load(zero, work.h, (m, 0, n)), load(zero, work.h, (m, 1, n))
            re, im = h_re * drop_re - h_im * drop_im, fma(h_re, drop_im, h_im * drop_re)
            for i in range(np.uint64(m * per_user), np.uint64((m + 1) * per_user)):
                exponent = fma(work.normals[i, 0], re, work.normals[i, 1] * im)
                store(_factor(exponent), work.factors, (i, first))


@inlined
def _factor(exponent: float) -> float:
    return rough_exp2(minimum(maximum(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))


@strict
def _screen(work: Work, slope: float, antennas: int) -> float:
    """Rank every move by ``sum(exp(-slope * margin))`` after it; return that sum as it is now."""
    size, padded, worst = len(work.normals), work.x.shape[1], math.inf
    for i in range(size):
        worst = min(worst, work.margins[i])
    present = eight_doubles()
    for first in range(0, size, 8):
        exponent = (worst - load(eight_doubles(), work.margins, (first,))) * slope
        weight = rough_exp2(maximum(exponent, -_LARGEST_EXPONENT))
        weight = if_negative(exponent + _LARGEST_EXPONENT, 0, weight)
        store(weight, work.weights, (first,))
        present = present + weight
    zero = many_singles()
    for first in range(0, 2 * padded, _GROUP):
        score = zero
        for i in range(size):
            score = fma(work.weights[i], load(zero, work.factors, (i, first)), score)
        store(score, work.scores, (first,))
    for j in range(2 * padded):
        work.keys[j] = make_key(work.scores[j], j)
    for n in range(antennas, padded):
        work.keys[n] = work.keys[padded + n] = NEVER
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
def _new_work(h: np.ndarray, size: int, move_length: float) -> tuple[Work, float]:
    """A typical move shifts a margin by one on the scaled channel; also returns that unit."""
    users, antennas = h.shape
    padded = -(-antennas // _GROUP) * _GROUP
    rows, norms, scale = unit_rows(h)
    typical = max(move_length * norms.sum() / users / math.sqrt(2 * antennas), 1e-30)
    scaled = aligned_zeros((users, 2, padded), np.float32)
    for m in range(users):
        for part in range(2):
            for n in range(antennas):
                scaled[m, part, n] = rows[part * users + m, n] * (norms[m] / typical)
    short = np.full((3, -(-size // 8) * 8), math.inf)
    work = Work(
        h=scaled,
        x=aligned_zeros((2, padded), np.float32),
        moves=aligned_zeros((2, 2 * padded), np.float32),
        normals=aligned_zeros((size, 2), np.float32),
        margins=short[0],
        trial=short[1],
        factors=aligned_zeros((size, 2 * padded), np.float32),
        weights=short[2],
        scores=aligned_zeros((1, 2 * padded), np.float32)[0],
        keys=new_keys(2 * padded),
    )
    return work, typical * scale
