"""The users' side of the integer kernel, in longs. Twin: ``IntegerIteration``'s dual step."""

from typing import Any

from unfolded_msm.kernels.byte_product import put_operand
from unfolded_msm.kernels.compiling import inlined, strict
from unfolded_msm.kernels.fixed_point import (
    both_times,
    dot,
    get,
    put,
    quotient,
    shifted,
    size,
    times,
    turned,
    within,
    word,
    words,
)
from unfolded_msm.kernels.integer_lanes import LANES, longs, narrowed, shorts, widened
from unfolded_msm.kernels.integer_tile import Tile
from unfolded_msm.kernels.lanes import fill, if_negative, load, maximum, minimum, store
from unfolded_msm.twins.words import FRACTION, ONE, WORD, Layer, Tables

Pair = tuple[Any, Any]


@inlined
def set_aim(tables: Tables, tile: Tile) -> None:
    """Also clear the state, and put the linear precoder's input in ``scaled``."""
    zero = longs()
    for m in range(len(tables.weight)):
        s = get(zero, tile.s, m)
        put(tile.aim, m, both_times(_point(tables, s), tables.weight[m]))
        put(tile.scaled, m, both_times(both_times(s, tables.weight[m]), tables.backward_scale[m]))
        put(tile.z, m, (zero, zero))
        put(tile.dual, m, (zero, zero))


@inlined
def set_probe(tables: Tables, tile: Tile) -> None:
    overlap = zero = longs()
    for m in range(len(tables.weight)):
        re = im = zero
        for k in range(len(tables.weight)):
            (s_re, s_im), entry = get(zero, tile.s, k), tables.whitener[m, k]
            re, im = re + s_re * entry[0] - s_im * entry[1], im + s_re * entry[1] + s_im * entry[0]
        pressure = shifted(re, FRACTION), shifted(im, FRACTION)
        probe, aim = (
            words(_in_frame(tables, pressure, get(zero, tile.s, m))),
            get(zero, tile.aim, m),
        )
        leaked = words(both_times(probe, tables.leakage[m]))
        put(tile.probe, m, probe)
        put(tile.leaked, m, leaked)
        overlap = overlap + dot(probe, words((aim[0] - leaked[0], aim[1] - leaked[1])))
    store(overlap, tile.scratch, (0,))
    for lane in range(LANES):
        tile.inverse_overlap[lane] = 2**34 // max(tile.scratch[lane], tile.least_overlap[lane], 1)


@inlined
def receive(tables: Tables, tile: Tile, extrapolation: int) -> None:
    """Set z and its extrapolation; pass on the probe's reading and the mean dual."""
    reading = mean_dual = zero = longs()
    for m in range(len(tables.weight)):
        s, y = get(zero, tile.s, m), get(shorts(), tile.product, m)
        scaled = both_times((widened(y[0]), widened(y[1])), tables.forward_scale[m])
        (re, im), before = words(_in_frame(tables, scaled, s)), get(zero, tile.z, m)
        change = both_times((re - before[0], im - before[1]), extrapolation)
        ahead = words((re + change[0], im + change[1]))
        put(tile.z, m, (re, im))
        put(tile.ahead, m, ahead)
        reading = reading + dot(get(zero, tile.probe, m), ahead)
        dual = get(zero, tile.dual, m)
        along = word(dot(dual, s)) if tables.regions.needs_gain else dual[0]
        mean_dual = mean_dual + times(along, tables.dual_weight[m])
    store(reading, tile.amplitude, (0,))
    store(mean_dual, tile.target, (0,))


@inlined
def set_target(tile: Tile, step: Layer) -> None:
    """Pass on the amplitude and the target."""
    for lane in range(LANES):
        amplitude = min(
            max(shifted(tile.amplitude[lane] * tile.inverse_overlap[lane], 22), -WORD), WORD
        )
        target = (
            times(amplitude, step.retention)
            + times(tile.zf_amplitude[lane], step.offset)
            - times(tile.target[lane], step.damping)
        )
        tile.amplitude[lane], tile.target[lane] = amplitude, min(max(target, -WORD), WORD)


@inlined
def dual_step(tables: Tables, tile: Tile, step: Layer) -> None:
    zero = longs()
    amplitude, target = load(zero, tile.amplitude, (0,)), load(zero, tile.target, (0,))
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
def shorten_dual(tables: Tables, tile: Tile) -> None:
    """Scale each vector so that its peak fills the backward product's operand."""
    zero, top = longs(), tables.limits.dual
    peak = zero + 1
    for m in range(len(tables.weight)):
        re, im = get(zero, tile.scaled, m)
        peak = maximum(peak, maximum(size(re), size(im)))
    store(peak, tile.peak, (0,))
    for lane in range(LANES):
        tile.scratch[lane] = quotient(top << 19, tile.peak[lane])
    factor = load(zero, tile.scratch, (0,))
    for m in range(len(tables.weight)):
        re, im = get(zero, tile.scaled, m)
        short = narrowed(shifted(re * factor, 19)), narrowed(shifted(im * factor, 19))
        put_operand(tile.short_dual, m, short, top)


@inlined
def _point(tables: Tables, s: Pair) -> Pair:
    """The symbol in its own frame."""
    return s if tables.regions.needs_gain else (fill(s[0], ONE), longs())


@inlined
def _in_frame(tables: Tables, y: Pair, s: Pair) -> Pair:
    return y if tables.regions.needs_gain else turned(y, (s[0], 0 - s[1]))
