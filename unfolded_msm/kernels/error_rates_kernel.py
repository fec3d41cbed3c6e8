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
    maximum,
    minimum,
    register_doubles,
    sqrt,
    store,
)
from unfolded_msm.kernels.special import q_function

HARMONICS = 50
_LANES = WIDTH // 2
# Past this received power, noise that carries a point beyond the origin adds under 1e-8.
_STRONG_POWER = 20.0
# From the strongest points down: the harmonics that give 1e-10, and the least power for each.
_TOPS, _LEAST_POWERS = (HARMONICS, 36, 26, 18, 0), (9.0, 3.5, 1.0, -0.5)
_FAINT_POWER = 1e-24  # the series would overflow below it, and has long been flat
_NEGLIGIBLE = 42.0  # a line this much further than the nearest, in squared noise deviations

Pair = tuple[Any, Any]


class Tables(NamedTuple):
    """For D-PSK. The axis of two that follows the symbol sent is bit errors, then symbol errors."""

    turns: np.ndarray  # [D] what turns each symbol to angle 0
    lines: np.ndarray  # [D/2, 2] cosine and sine of each line's angle
    jumps: np.ndarray  # [D, 2, D] what crossing each threshold anticlockwise adds
    series: np.ndarray  # [D, 2, HARMONICS] the Fourier coefficients of the errors against the phase


@kernel("PSK's error rates")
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
    work = np.zeros((2 + 2 * HARMONICS) * _LANES)
    for symbol in range(order):
        _add_errors(points, owners, starts[symbol], ends[symbol], symbol, gains, tables, work, out)


@strict
def _add_errors(
    points: np.ndarray,
    owners: np.ndarray,
    start: int,
    end: int,
    symbol: int,
    gains: np.ndarray,
    tables: Tables,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    zero, errors, terms = register_doubles(), work[: 2 * _LANES], work[2 * _LANES :]
    for first in range(start, end, _LANES):
        re, im = load(zero, points, (0, first)), load(zero, points, (1, first))
        known = 0  # harmonics in `terms`, which serve every gain
        for row in range(len(gains)):
            y = re * gains[row], im * gains[row]
            if len(tables.turns) <= 4:
                bits, symbols = _by_axes(y[0] * math.sqrt(2), y[1] * math.sqrt(2), tables.lines)
            else:
                power = fma(y[0], y[0], y[1] * y[1])
                needed = _harmonics_for(power)
                if needed > known:
                    known = HARMONICS if len(gains) > 1 else needed
                    _set_terms(re, im, tables.series[symbol], known, terms)
                bits, symbols = _by_power(y, power, symbol, tables, terms)
            store(bits, errors, (0,))
            store(symbols, errors, (_LANES,))
            for lane in range(min(_LANES, end - first)):
                vector = np.uint64(owners[np.uint64(first + lane)])
                out[row, 0, vector] += errors[lane]
                out[row, 1, vector] += errors[_LANES + lane]


@inlined
def _by_power(y: Pair, power: Any, symbol: int, tables: Tables, terms: np.ndarray) -> Pair:
    bits = symbols = zero = fill(power, 0)
    strength = power - _STRONG_POWER
    if any_negative(if_negative(strength, 0, zero - 1)):
        bits, symbols = _by_lines(y[0] * math.sqrt(2), y[1] * math.sqrt(2), symbol, tables)
    if any_negative(strength):
        found = _by_series(if_negative(strength, power, 0), terms)
        return if_negative(strength, found[0], bits), if_negative(strength, found[1], symbols)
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
    has_left = any_negative(minimum(first, last))
    if has_left:
        for line in range(half):
            passed = if_negative(_across(re, im, lines, line), 1, zero)
            bits = fma(passed, _jump(jumps, 0, line, zero - first), bits)
            symbols = fma(passed, _jump(jumps, 1, line, zero - first), symbols)
    reach = minimum(first * first, last * last) + _NEGLIGIBLE
    for line in range(half // 2):  # in pairs, from the symbol's own two outward
        other = half - 1 - line
        first, last = _across(re, im, lines, line), _across(re, im, lines, other)
        if any_negative(minimum(first * first, last * last) - reach):
            for each, across in ((line, first), (other, last)):
                side = if_negative(across * across - reach, if_negative(across, -1, zero + 1), 0)
                along = re * lines[np.uint64(each), 0] + im * lines[np.uint64(each), 1]
                crossing = side * q_function(magnitude(across))
                bits = fma(crossing, _jump(jumps, 0, each, along), bits)
                symbols = fma(crossing, _jump(jumps, 1, each, along), symbols)
        elif not has_left:  # then the other lines lie further still
            break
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
def _harmonics_for(power: Any) -> int:
    """The most that a weak point among these needs."""
    weak = if_negative(power - _STRONG_POWER, power, -1)
    for tier in range(len(_LEAST_POWERS)):
        if any_negative(_LEAST_POWERS[tier] - weak):
            return _TOPS[tier]
    return 0


@inlined
def _set_terms(re: Any, im: Any, series: np.ndarray, count: int, terms: np.ndarray) -> None:
    """``Re(series_k exp(j k phi))`` for bits and symbols in turn, by Chebyshev's recurrence."""
    size = sqrt(fma(re, re, im * im))
    cos, sin = if_negative(0 - size, re / size, 1), if_negative(0 - size, im / size, 0)
    now, before, twice = (fill(re, 1), fill(re, 0)), (cos, 0 - sin), 2 * cos
    for k in range(np.uint64(count)):
        bits, symbols = series[0, k], series[1, k].real  # symbol errors are even in the phase
        store(now[0] * bits.real - now[1] * bits.imag, terms, (2 * _LANES * np.int64(k),))
        store(now[0] * symbols, terms, (2 * _LANES * np.int64(k) + _LANES,))
        now, before = (fma(twice, now[0], 0 - before[0]), fma(twice, now[1], 0 - before[1])), now


class _Series(NamedTuple):
    """Over every second harmonic, from the top down to k. All but ``factor`` share a scale."""

    factor: Any  # of the recurrence's next step
    bessel: Any  # I_(k-1)/2
    above: Any  # I_(k+1)/2
    bessel_sum: Any
    bits: Any
    symbols: Any


@inlined
def _by_series(power: Any, terms: np.ndarray) -> Pair:
    """``sum_k c_k terms_k`` for points of power r.

    Noise shrinks harmonic k by ``c_k = sqrt(pi r)/2 exp(-r/2) (I_(k-1)/2 + I_(k+1)/2)(r/2)``.
    Miller's recurrence gives the Bessel functions downward, for even and for odd k, up to a scale.
    """
    zero, step = fill(power, 0), 4 / maximum(power, _FAINT_POWER)
    even = odd = _Series(zero, zero, zero, zero, zero, zero)
    for tier in range(len(_LEAST_POWERS)):
        # A lane stays exactly zero until its own tier, so its neighbours do not matter.
        has_begun, top = if_negative(_LEAST_POWERS[tier] - power, 1, zero), _TOPS[tier]
        if any_negative(0 - has_begun):
            even = _resumed(even, has_begun, step * ((top - 1) / 2))
            odd = _resumed(odd, has_begun, step * (top / 2))
            for k in range(top - 2, _TOPS[tier + 1] - 1, -2):
                even, odd = _lowered(even, step, terms, k), _lowered(odd, step, terms, k + 1)
    even_scale = 1 / (even.bessel + even.above)  # c_0 = 1
    # exp(r/2) = I_0 + 2 sum I_n
    odd_scale = sqrt(math.pi / 4 * power) / (2 * odd.bessel_sum - odd.bessel)
    return (
        fma(even.bits, even_scale, odd.bits * odd_scale),
        fma(even.symbols, even_scale, odd.symbols * odd_scale),
    )


@inlined
def _resumed(sums: _Series, has_begun: Any, factor: Any) -> _Series:
    bessel = maximum(sums.bessel, has_begun)
    return _Series(factor, bessel, sums.above, sums.bessel_sum, sums.bits, sums.symbols)


@inlined
def _lowered(sums: _Series, step: Any, terms: np.ndarray, k: int) -> _Series:
    """With harmonic k added."""
    bessel = fma(sums.factor, sums.bessel, sums.above)
    shrink, at = bessel + sums.bessel, 2 * _LANES * k
    return _Series(
        sums.factor - step,
        bessel,
        sums.bessel,
        sums.bessel_sum + bessel,
        fma(shrink, load(step, terms, (at,)), sums.bits),
        fma(shrink, load(step, terms, (at + _LANES,)), sums.symbols),
    )
