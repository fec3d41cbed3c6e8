"""All layers of the integer network, fused. Twin: ``integer.definition.IntegerIteration``.

Each lane holds one vector. The antennas' side is in shorts and the users' in longs. The few numbers
that a vector has of its own need 64 bits or a division, so they go one lane at a time.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from unfolded_msm.kernels.byte_product import (
    ROWS,
    ByteMatrix,
    byte_matrix,
    fits_bytes,
    multiply,
    put_operand,
)
from unfolded_msm.kernels.compiling import inlined, kernel, routine, strict
from unfolded_msm.kernels.fixed_point import (
    both_times,
    dot,
    get,
    new_rows,
    place,
    put,
    shifted,
    size,
    times,
    turned,
    within,
    word,
    words,
)
from unfolded_msm.kernels.integer_lanes import (
    LANES,
    as_singles,
    few_shorts,
    longs,
    narrowed,
    rounded_product,
    saturating_sum,
    shorts,
    widened,
)
from unfolded_msm.kernels.lanes import (
    WIDTH,
    aligned_zeros,
    fill,
    if_negative,
    load,
    maximum,
    minimum,
    store,
)
from unfolded_msm.kernels.threads import run_split
from unfolded_msm.kernels.tile import write_field
from unfolded_msm.words import FRACTION, LARGEST_RMS, LARGEST_STEP, ONE, WORD, Layer, Limits, Tables

Pair = tuple[Any, Any]
_LAYER_SIZE, _LEVEL = len(Layer._fields), 1 / math.sqrt(2)


class _Tile(NamedTuple):
    """The vectors in flight, as ``new_rows`` or, from ``energy`` on, ``[lanes]``."""

    field: np.ndarray
    x: np.ndarray  # both times eight, as their products take them
    x_before: np.ndarray
    short_x: np.ndarray
    short_dual: np.ndarray
    product: np.ndarray
    s: np.ndarray
    aim: np.ndarray
    probe: np.ndarray
    leaked: np.ndarray
    z: np.ndarray
    ahead: np.ndarray
    dual: np.ndarray
    scaled: np.ndarray
    energy: np.ndarray
    peak: np.ndarray
    zf_amplitude: np.ndarray
    first: np.ndarray  # with the next, what passes between the lanes and plain numbers
    second: np.ndarray
    least_overlap: np.ndarray
    inverse_overlap: np.ndarray


def takes(limits: Limits) -> bool:
    """Whether the words are short enough. The last is for the product that shortens x."""
    are_bytes = fits_bytes(limits.channel, limits.x) and fits_bytes(limits.whitened, limits.dual)
    return are_bytes and limits.x << (FRACTION - limits.fraction) <= WORD


def run(tables: Tables, s: np.ndarray, out: np.ndarray, rounds: bool = True) -> None:
    """Write the DAC's points, or else the last field, to complex64 ``out`` ``[S, N]``."""
    run_split(_run, len(s), 2 * LANES, tables, s, rounds, out.view(np.float32))


@kernel
def _run(
    first: int, last: int, tables: Tables, s: np.ndarray, rounds: bool, out: np.ndarray
) -> None:
    users, antennas, _ = tables.forward.shape
    forward = byte_matrix(tables.forward, tables.limits.x, tables.scales.forward_shift)
    backward = byte_matrix(tables.backward, tables.limits.dual, tables.scales.backward_shift)
    tile, floats = _new_tile(users, antennas), aligned_zeros((2, antennas, WIDTH), np.float32)
    for at in range(first, last, LANES):
        stop = min(at + LANES, last)
        _read_symbols(s[at:stop], tile.s)
        _layers(tables, forward, backward, tile)
        for part in range(at, stop, WIDTH):
            _as_floats(tile.field, part - at, rounds, floats)
            write_field(floats, out[part : min(part + WIDTH, stop)])


@routine
def _new_tile(users: int, antennas: int) -> _Tile:
    short, long, rows = np.int16, np.int32, max(users, antennas) + ROWS
    return _Tile(
        field=new_rows(antennas, short),
        x=new_rows(antennas, short),
        x_before=new_rows(antennas, short),
        short_x=new_rows(antennas, short),
        short_dual=new_rows(users, short),
        product=new_rows(rows, short),
        s=new_rows(users, long),
        aim=new_rows(users, long),
        probe=new_rows(users, long),
        leaked=new_rows(users, long),
        z=new_rows(users, long),
        ahead=new_rows(users, long),
        dual=new_rows(users, long),
        scaled=new_rows(users, long),
        energy=np.zeros(LANES, long),
        peak=np.zeros(LANES, long),
        zf_amplitude=np.zeros(LANES, long),
        first=np.zeros(LANES, long),
        second=np.zeros(LANES, long),
        least_overlap=np.zeros(LANES, np.int64),
        inverse_overlap=np.zeros(LANES, np.int64),
    )


@strict
def _read_symbols(s: np.ndarray, tile: np.ndarray) -> None:
    for lane in range(s.shape[0]):
        for m in range(s.shape[1]):
            tile[place(m, 0) + lane] = np.rint(ONE * s[lane, m].real)
            tile[place(m, 1) + lane] = np.rint(ONE * s[lane, m].imag)


@strict
def _as_floats(field: np.ndarray, first: int, rounds: bool, floats: np.ndarray) -> None:
    for part in range(2):
        for n in range(floats.shape[1]):
            value = as_singles(load(few_shorts(), field, (place(n, part) + first,)))
            store(if_negative(value, -_LEVEL, _LEVEL) if rounds else value, floats, (part, n))


@strict
def _layers(tables: Tables, forward: ByteMatrix, backward: ByteMatrix, tile: _Tile) -> None:
    _start(tables, backward, tile)
    x, x_before = tile.x, tile.x_before
    for layer in range(len(tables.layers)):
        step = Layer(*to_fixed_tuple(tables.layers[layer], _LAYER_SIZE))
        _shorten_x(tables, tile, x)
        multiply(forward, tile.short_x, tile.product)
        _receive(tables, tile, step.extrapolation if layer else 0)
        _set_target(tile, step)
        _dual_step(tables, tile, step)
        _shorten_dual(tables, tile)
        _set_step_size(tables, tile, step)
        multiply(backward, tile.short_dual, tile.product)
        _primal_step(tables, tile, step, layer, x, x_before)
        x, x_before = x_before, x


@inlined
def _start(tables: Tables, backward: ByteMatrix, tile: _Tile) -> None:
    (users, antennas, _), scales, zero = tables.forward.shape, tables.scales, longs()
    for m in range(users):
        s = get(zero, tile.s, m)
        put(tile.aim, m, both_times(_point(tables, s), tables.weight[m]))
        put(tile.scaled, m, both_times(both_times(s, tables.weight[m]), tables.backward_scale[m]))
        put(tile.z, m, (zero, zero))
        put(tile.dual, m, (zero, zero))
    _shorten_dual(tables, tile)

    bits, mean_square = 0, zero
    while 2 * antennas >> bits:
        bits += 1
    multiply(backward, tile.short_dual, tile.product)
    for n in range(antennas):
        linear = get(shorts(), tile.product, n)
        re, im = widened(linear[0]), widened(linear[1])
        mean_square = mean_square + (re * re >> bits) + (im * im >> bits)
    store(mean_square, tile.first, (0,))
    for lane in range(LANES):
        rms, peak = max(int(math.sqrt(tile.first[lane])), 1), tile.peak[lane]
        tile.first[lane] = min(
            scales.own_gain // rms + shifted(peak * scales.common_gain, 16), WORD
        )
        linear_rms = min(max(shifted(shifted(rms * peak, 4) * scales.rms_unit, 24), 1), LARGEST_RMS)
        tile.zf_amplitude[lane] = (
            ONE if tables.regions.needs_gain else min(ONE**2 // linear_rms, WORD)
        )
        tile.least_overlap[lane] = times(times(linear_rms, linear_rms), scales.least_overlap)

    scale = load(zero, tile.first, (0,))
    for n in range(antennas):
        linear = get(shorts(), tile.product, n)
        re, im = both_times((widened(linear[0]), widened(linear[1])), scale)
        field = narrowed(within(re, tables.limits.field)), narrowed(within(im, tables.limits.field))
        x = _in_box(tables, field[0]) << 3, _in_box(tables, field[1]) << 3
        put(tile.x, n, x)
        put(tile.x_before, n, x)
        put(tile.field, n, field)
    _set_probe(tables, tile)


@inlined
def _set_probe(tables: Tables, tile: _Tile) -> None:
    overlap = zero = longs()
    for m in range(len(tables.weight)):
        re = im = zero
        for k in range(len(tables.weight)):
            (s_re, s_im), entry = get(zero, tile.s, k), tables.whitener[m, k]
            re, im = re + s_re * entry[0] - s_im * entry[1], im + s_re * entry[1] + s_im * entry[0]
        pressure = word(shifted(re, FRACTION)), word(shifted(im, FRACTION))
        probe, aim = _in_frame(tables, pressure, get(zero, tile.s, m)), get(zero, tile.aim, m)
        leaked = words(both_times(probe, tables.leakage[m]))
        put(tile.probe, m, probe)
        put(tile.leaked, m, leaked)
        overlap = overlap + dot(probe, words((aim[0] - leaked[0], aim[1] - leaked[1])))
    store(overlap, tile.first, (0,))
    for lane in range(LANES):
        tile.inverse_overlap[lane] = 2**34 // max(tile.first[lane], tile.least_overlap[lane], 1)


@inlined
def _receive(tables: Tables, tile: _Tile, extrapolation: int) -> None:
    """Set z and its extrapolation; pass on the probe's reading and the mean dual."""
    reading = mean_dual = zero = longs()
    for m in range(len(tables.weight)):
        s, y = get(zero, tile.s, m), get(shorts(), tile.product, m)
        scaled = words(both_times((widened(y[0]), widened(y[1])), tables.forward_scale[m]))
        (re, im), before = _in_frame(tables, scaled, s), get(zero, tile.z, m)
        change = both_times((re - before[0], im - before[1]), extrapolation)
        ahead = words((re + change[0], im + change[1]))
        put(tile.z, m, (re, im))
        put(tile.ahead, m, ahead)
        reading = reading + dot(get(zero, tile.probe, m), ahead)
        along = word(dot(get(zero, tile.dual, m), _point(tables, s)))
        mean_dual = mean_dual + times(along, tables.dual_weight[m])
    store(reading, tile.first, (0,))
    store(mean_dual, tile.second, (0,))


@inlined
def _set_target(tile: _Tile, step: Layer) -> None:
    """Pass on the amplitude and the target."""
    for lane in range(LANES):
        amplitude = min(
            max(shifted(tile.first[lane] * tile.inverse_overlap[lane], 22), -WORD), WORD
        )
        target = (
            times(amplitude, step.retention)
            + times(tile.zf_amplitude[lane], step.offset)
            - times(tile.second[lane], step.damping)
        )
        tile.first[lane], tile.second[lane] = amplitude, min(max(target, -WORD), WORD)


@inlined
def _dual_step(tables: Tables, tile: _Tile, step: Layer) -> None:
    zero = longs()
    amplitude, target = load(zero, tile.first, (0,)), load(zero, tile.second, (0,))
    for m in range(len(tables.weight)):
        s, dual, ahead = get(zero, tile.s, m), get(zero, tile.dual, m), get(zero, tile.ahead, m)
        aim = both_times(get(zero, tile.aim, m), target)
        leaked = both_times(get(zero, tile.leaked, m), amplitude)
        shortfall = words((aim[0] - leaked[0] - ahead[0], aim[1] - leaked[1] - ahead[1]))
        if tables.regions.needs_gain:
            dual = y = (
                _level_step(tables, step, dual[0], shortfall[0], s[0]),
                _level_step(tables, step, dual[1], shortfall[1], s[1]),
            )
        else:
            dual = _cone_step(tables, step, dual, shortfall)
            y = turned(dual, s)
        put(tile.dual, m, dual)
        put(tile.scaled, m, both_times(y, tables.backward_scale[m]))


@inlined
def _cone_step(tables: Tables, step: Layer, dual: Pair, shortfall: Pair) -> Pair:
    sin, cos = tables.regions.sin, tables.regions.cos
    along, across = _radial(step, dual[0], shortfall[0]), _tangential(step, dual[1], shortfall[1])
    edge = minimum(maximum(times(along, sin) + times(size(across), cos), 0), WORD)
    return maximum(along, times(edge, sin)), within(across, times(edge, cos))


@inlined
def _level_step(tables: Tables, step: Layer, dual: Any, shortfall: Any, level: Any) -> Any:
    outer = _radial(step, dual, shortfall)
    outer = if_negative(outer * level, times(outer, tables.scales.pinning), outer)
    inner = _tangential(step, dual, shortfall)
    return if_negative(tables.regions.last_threshold - size(level), outer, inner)


@inlined
def _radial(step: Layer, dual: Any, shortfall: Any) -> Any:
    return word(times(dual, step.radial_memory) + times(shortfall, step.radial_step))


@inlined
def _tangential(step: Layer, dual: Any, shortfall: Any) -> Any:
    return word(times(dual, step.tangential_memory) + shortfall)


@strict
def _shorten_dual(tables: Tables, tile: _Tile) -> None:
    """Scale each vector so that its peak fills the backward product's operand."""
    zero, top = longs(), tables.limits.dual
    peak = zero + 1
    for m in range(len(tables.weight)):
        re, im = get(zero, tile.scaled, m)
        peak = maximum(peak, maximum(size(re), size(im)))
    store(peak, tile.peak, (0,))
    for lane in range(LANES):
        tile.first[lane] = np.uint32(top << 19) // np.uint32(tile.peak[lane])
    factor = load(zero, tile.first, (0,))
    for m in range(len(tables.weight)):
        re, im = get(zero, tile.scaled, m)
        short = narrowed(shifted(re * factor, 19)), narrowed(shifted(im * factor, 19))
        put_operand(tile.short_dual, m, short, top)


@inlined
def _set_step_size(tables: Tables, tile: _Tile, step: Layer) -> None:
    """Pass on the step size and the push, which follow how much of x has reached the corners."""
    (users, antennas, _), corner = tables.forward.shape, tables.limits.x**2
    for lane in range(LANES):
        slack = 2 * antennas * corner - tile.energy[lane]
        frozen = np.int64(np.uint64(ONE * users * corner) // np.uint64(users * corner + slack))
        frozen -= ONE // 2
        step_size = times(
            shifted(tile.peak[lane] * step.step, 16), ONE + times(frozen, step.frozen_step)
        )
        tile.first[lane] = min(max(step_size, -LARGEST_STEP), LARGEST_STEP)
        tile.second[lane] = times(frozen, step.frozen_push)


@inlined
def _primal_step(
    tables: Tables, tile: _Tile, step: Layer, layer: int, x: np.ndarray, x_before: np.ndarray
) -> None:
    """Update the field, and write the new x over ``x_before``."""
    zero, gains, owns = shorts(), tables.gain[layer], tables.own[layer]
    step_size = narrowed(load(longs(), tile.first, (0,)))
    push = narrowed(load(longs(), tile.second, (0,)))
    for n in range(len(gains)):
        gain, own = (
            rounded_product(step_size, gains[n]),
            maximum(saturating_sum(push, owns[n]), -WORD),
        )
        for part in range(2):
            # `rounded_product` takes 15 bits off and `times` 12, so each of those gets three more.
            at = (place(n, part),)
            field, ascent = load(zero, tile.field, at), load(zero, tile.product, at)
            now, before = load(zero, x, at), load(zero, x_before, at)
            rest = (
                rounded_product(now, own)
                - rounded_product(before, step.momentum)
                + rounded_product(ascent, gain)
            )
            kept = rounded_product(field << 2, 2 * step.field_memory)
            field = within(saturating_sum(kept, rest), tables.limits.field)
            store(field, tile.field, at)
            store(_in_box(tables, field) << 3, x_before, at)


@inlined
def _shorten_x(tables: Tables, tile: _Tile, x: np.ndarray) -> None:
    """Set the forward product's operand, and its energy."""
    top, antennas = tables.limits.x, len(tables.backward)
    factor = top << (FRACTION - tables.limits.fraction)
    energy, run = longs(), WORD // (2 * top**2)
    for first in range(0, antennas, run):
        squares = zero = shorts()
        for n in range(first, min(first + run, antennas)):
            re, im = get(zero, x, n)
            re, im = rounded_product(re, factor), rounded_product(im, factor)
            put_operand(tile.short_x, n, (re, im), top)
            squares = squares + re * re + im * im
        energy = energy + widened(squares)
    store(energy, tile.energy, (0,))


@inlined
def _in_box(tables: Tables, field: Any) -> Any:
    return within(field, 1 << tables.limits.fraction)


@inlined
def _point(tables: Tables, s: Pair) -> Pair:
    """The symbol in its own frame."""
    return s if tables.regions.needs_gain else (fill(s[0], ONE), longs())


@inlined
def _in_frame(tables: Tables, y: Pair, s: Pair) -> Pair:
    return y if tables.regions.needs_gain else turned(y, (s[0], 0 - s[1]))
