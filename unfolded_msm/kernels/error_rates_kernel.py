"""Error probabilities with the noise averaged out exactly. Twin: ``PSK.expected_errors``.

Points that carry one symbol lie across the SIMD lanes, turned so that the symbol is at angle 0.
A weak point's errors come from the Fourier series of its noisy phase. A strong one's come from its
distances to the thresholds, which are D/2 lines through the origin.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from unfolded_msm.kernels.compiling import inlined, kernel, strict
from unfolded_msm.kernels.lanes import (
    WIDTH,
    any_negative,
    fill,
    fma,
    if_negative,
    load,
    magnitude,
    minimum,
    register_doubles,
    store,
)
from unfolded_msm.kernels.special import q_function

HARMONICS = 50
_LANES = WIDTH // 2
# Past this received power, noise that carries a point beyond the origin adds under 1e-8.
_STRONG_POWER = 20.0
# From the strongest points down: the harmonics that give 1e-10, and the least power for each.
_TOPS, _LEAST_POWERS = (HARMONICS, 34, 26, 18, 0), (9.0, 3.5, 1.0, -1.0)
_NEGLIGIBLE = 42.0  # a line this much further than the nearest, in squared noise deviations

Pair = tuple[Any, Any]


class Tables(NamedTuple):
    """For D-PSK. The axis of two that follows the symbol sent is bit errors, then symbol errors."""

    turns: np.ndarray  # [D] what turns each symbol to angle 0
    lines: np.ndarray  # [D/2, 2] cosine and sine of each line's angle
    jumps: np.ndarray  # [D, 2, D] what crossing each threshold anticlockwise adds
    series: np.ndarray  # [D, 2, HARMONICS] the Fourier coefficients of the errors against the phase


@kernel
def expected_errors(
    y: np.ndarray, sent: np.ndarray, gains: np.ndarray, tables: Tables, out: np.ndarray
) -> None:
    """Add each vector's expected bit and symbol errors to ``out`` ``[gains, 2, S]``.

    ``y`` and ``sent`` are the ``[S, M]`` noiseless points and the indices of their symbols. Each of
    ``gains`` scales ``y`` to noise of unit power.
    """
    order, (vectors, users) = len(tables.turns), y.shape
    ends = np.zeros(order, np.int64)
    for vector in range(vectors):
        for user in range(users):
            ends[sent[vector, user]] += 1
    starts, size = np.zeros(order, np.int64), 0
    for symbol in range(order):
        starts[symbol], size = size, size + -(-ends[symbol] // _LANES) * _LANES
        ends[symbol] = starts[symbol]

    points, owners = np.zeros((2, size)), np.zeros(size, np.int64)
    for vector in range(vectors):
        for user in range(users):
            symbol = sent[vector, user]
            z, at = y[vector, user] * tables.turns[symbol], ends[symbol]
            points[0, at], points[1, at], owners[at] = z.real, z.imag, vector
            ends[symbol] += 1
    errors = np.zeros((2, _LANES))
    for symbol in range(order):
        _add_errors(
            points, owners, starts[symbol], ends[symbol], symbol, gains, tables, errors, out
        )


@strict
def _add_errors(
    points: np.ndarray,
    owners: np.ndarray,
    start: int,
    end: int,
    symbol: int,
    gains: np.ndarray,
    tables: Tables,
    errors: np.ndarray,
    out: np.ndarray,
) -> None:
    zero = register_doubles()
    for row in range(len(gains)):
        for first in range(start, end, _LANES):
            re, im = load(zero, points, (0, first)), load(zero, points, (1, first))
            bits, symbols = _errors(re * gains[row], im * gains[row], symbol, tables)
            store(bits, errors, (0, 0))
            store(symbols, errors, (1, 0))
            for lane in range(min(_LANES, end - first)):
                vector = np.uint64(owners[np.uint64(first + lane)])
                out[row, 0, vector] += errors[0, lane]
                out[row, 1, vector] += errors[1, lane]


@inlined
def _errors(re: Any, im: Any, symbol: int, tables: Tables) -> Pair:
    bits = symbols = zero = fill(re, 0)
    if len(tables.turns) <= 4:
        bits, symbols = _by_axes(re * math.sqrt(2), im * math.sqrt(2), tables.lines)
    else:
        strength = fma(re, re, im * im) - _STRONG_POWER
        if any_negative(if_negative(strength, 0, zero - 1)):
            bits, symbols = _by_lines(re * math.sqrt(2), im * math.sqrt(2), symbol, tables)
        if any_negative(strength):
            re, im = if_negative(strength, re, 0), if_negative(strength, im, 0)
            found = _by_series(re, im, tables.series[symbol])
            bits, symbols = (
                if_negative(strength, found[0], bits),
                if_negative(strength, found[1], symbols),
            )
    return bits, symbols


@inlined
def _by_axes(re: Any, im: Any, lines: np.ndarray) -> Pair:
    """BPSK has one threshold, and QPSK two that the noise crosses independently."""
    bits = symbols = fill(re, 0)
    for line in range(len(lines)):
        distance = re * lines[0, 1] + im * (lines[0, 0] * (2 * line - 1))
        tail = q_function(magnitude(distance))
        wrong = if_negative(distance, 1 - tail, tail)
        bits, symbols = bits + wrong, fma(wrong, 1 - symbols, symbols)
    return bits, symbols


@inlined
def _by_lines(re: Any, im: Any, symbol: int, tables: Tables) -> Pair:
    """The errors where the point lies, plus each line's jump times the chance of crossing it."""
    zero, lines, half, jumps = fill(re, 0), tables.lines, len(tables.lines), tables.jumps[symbol]
    first, last = _across(re, im, lines, 0), _across(re, im, lines, half - 1)
    bits = symbols = zero
    if any_negative(minimum(first, last)):
        for line in range(half):
            passed = if_negative(_across(re, im, lines, line), 1, zero)
            bits = fma(passed, _jump(jumps, 0, line, zero - first), bits)
            symbols = fma(passed, _jump(jumps, 1, line, zero - first), symbols)
    reach = minimum(first * first, last * last) + _NEGLIGIBLE
    for line in range(half):
        across = _across(re, im, lines, line)
        if any_negative(across * across - reach):
            side = if_negative(across * across - reach, if_negative(across, -1, zero + 1), 0)
            along = re * lines[line, 0] + im * lines[line, 1]
            crossing = side * q_function(magnitude(across))
            bits = fma(crossing, _jump(jumps, 0, line, along), bits)
            symbols = fma(crossing, _jump(jumps, 1, line, along), symbols)
    return bits, symbols


@inlined
def _across(re: Any, im: Any, lines: np.ndarray, line: int) -> Any:
    """The distance to a line: positive on the symbol's side."""
    return re * lines[np.uint64(line), 1] - im * lines[np.uint64(line), 0]


@inlined
def _jump(jumps: np.ndarray, kind: int, line: int, along: Any) -> Any:
    """What leaving the symbol's side of a line adds, by the ray that ``along`` points to."""
    ray, opposite = np.uint64(line), np.uint64(line + jumps.shape[1] // 2)
    return if_negative(0 - along, jumps[kind, ray], -jumps[kind, opposite])


@inlined
def _by_series(re: Any, im: Any, series: np.ndarray) -> Pair:
    """``sum_k Re(series_k c_k exp(j k phi))`` for ``z = sqrt(r) exp(j phi)``.

    Noise shrinks harmonic k by ``c_k = sqrt(pi r)/2 exp(-r/2) (I_(k-1)/2 + I_(k+1)/2)(r/2)``. With
    ``u = r/4`` and ``I_n = u^n beta_n``, Miller's recurrence gives the betas downward, up to a
    factor. Horner's rule takes them in the same order: the even harmonics, then the odd.
    """
    zero, u = fill(re, 0), fma(re, re, im * im) / 4
    w_re, w_im = (re * re - im * im) / 4, re * im / 2
    bits = symbols = zero
    for odd in range(2):
        beta = beta_above = shrink = exponential = zero
        bit_sum = symbol_sum = zero, zero
        for tier in range(len(_LEAST_POWERS)):
            # A lane stays exactly zero until its own tier, so its neighbours do not matter.
            has_begun = _LEAST_POWERS[tier] / 4 - u
            if not any_negative(has_begun):
                continue
            beta = if_negative(0 - beta, beta, if_negative(has_begun, 1, zero))
            for k in range(_TOPS[tier] - 2 + odd, _TOPS[tier + 1] - 1, -2):
                beta, beta_above = fma((k + 1) / 2, beta, u * u * beta_above), beta
                shrink, exponential = fma(u, beta_above, beta), fma(u, exponential, beta)
                bit_sum = _horner(bit_sum, w_re, w_im, shrink, series[0, np.uint64(k)])
                symbol_sum = _horner(symbol_sum, w_re, w_im, shrink, series[1, np.uint64(k)])
        if odd:  # exp(r/2) = I_0 + 2 sum I_n
            scale = math.sqrt(math.pi) / 2 / (2 * exponential - beta)
            bits += (bit_sum[0] * re - bit_sum[1] * im) * scale
            symbols += (symbol_sum[0] * re - symbol_sum[1] * im) * scale
        else:  # c_0 = 1
            bits, symbols = bit_sum[0] / shrink, symbol_sum[0] / shrink
    return bits, symbols


@inlined
def _horner(sum_: Pair, w_re: Any, w_im: Any, shrink: Any, coefficient: complex) -> Pair:
    return (
        fma(sum_[0], w_re, fma(sum_[1], 0 - w_im, shrink * coefficient.real)),
        fma(sum_[0], w_im, fma(sum_[1], w_re, shrink * coefficient.imag)),
    )
