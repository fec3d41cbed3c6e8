"""All layers of the integer network, fused. Twin: ``integer.definition.IntegerIteration``.

Each lane holds one vector. The antennas' side is in shorts and the users' in longs. The few numbers
that a vector has of its own need 64 bits or a division, so they go one lane at a time.
"""

import math
from typing import Any

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from unfolded_msm.kernels.byte_product import (
    ByteMatrix,
    byte_matrix,
    fits_bytes,
    multiply,
    put_operand,
)
from unfolded_msm.kernels.compiling import inlined, kernel, strict
from unfolded_msm.kernels.fixed_point import (
    both_times,
    get,
    place,
    put,
    quotient,
    shifted,
    times,
    within,
)
from unfolded_msm.kernels.integer_duals import (
    dual_step,
    receive,
    set_aim,
    set_probe,
    set_target,
    shorten_dual,
)
from unfolded_msm.kernels.integer_lanes import (
    LANES,
    longs,
    narrowed,
    rounded_product,
    saturating_sum,
    shorts,
    widened,
)
from unfolded_msm.kernels.integer_tile import Tile, as_floats, new_tile, read_symbols
from unfolded_msm.kernels.lanes import WIDTH, aligned_zeros, load, maximum, store
from unfolded_msm.kernels.threads import run_split
from unfolded_msm.kernels.tile import write_field
from unfolded_msm.twins.words import (
    FRACTION,
    LARGEST_RMS,
    LARGEST_STEP,
    ONE,
    WORD,
    Layer,
    Limits,
    Tables,
)

_LAYER_SIZE = len(Layer._fields)


def takes(limits: Limits) -> bool:
    """Whether the words are short enough. The last is for the product that shortens x."""
    are_bytes = fits_bytes(limits.channel, limits.x) and fits_bytes(limits.whitened, limits.dual)
    return are_bytes and limits.x << (FRACTION - limits.fraction) <= WORD


def run(tables: Tables, s: np.ndarray, out: np.ndarray, rounds: bool = True) -> None:
    """Write the DAC's points, or else the last field, to complex64 ``out`` ``[S, N]``."""
    run_split(_run, len(s), 2 * LANES, tables, s, rounds, out.view(np.float32))


@kernel("the integer layers")
def _run(
    first: int, last: int, tables: Tables, s: np.ndarray, rounds: bool, out: np.ndarray
) -> None:
    users, antennas, _ = tables.forward.shape
    forward = byte_matrix(tables.forward, tables.limits.x, tables.scales.forward_shift)
    backward = byte_matrix(tables.backward, tables.limits.dual, tables.scales.backward_shift)
    tile, floats = new_tile(users, antennas), aligned_zeros((2, antennas, WIDTH), np.float32)
    for at in range(first, last, LANES):
        stop = min(at + LANES, last)
        read_symbols(s[at:stop], tile.s)
        _layers(tables, forward, backward, tile)
        for part in range(at, stop, WIDTH):
            as_floats(tile.field, part - at, rounds, floats)
            write_field(floats, out[part : min(part + WIDTH, stop)])


@kernel("the integer products")
def bare_products(tables: Tables, vectors: int) -> None:
    """For the benchmark: the layers' matrix products alone."""
    forward = byte_matrix(tables.forward, tables.limits.x, tables.scales.forward_shift)
    backward = byte_matrix(tables.backward, tables.limits.dual, tables.scales.backward_shift)
    tile = new_tile(len(tables.forward), len(tables.backward))
    for _ in range(-(-vectors // LANES) * len(tables.layers)):
        multiply(forward, tile.short_x, tile.product)
        multiply(backward, tile.short_dual, tile.product)


@strict
def _layers(tables: Tables, forward: ByteMatrix, backward: ByteMatrix, tile: Tile) -> None:
    _start(tables, backward, tile)
    x, x_before = tile.x, tile.x_before
    for layer in range(len(tables.layers)):
        step = Layer(*to_fixed_tuple(tables.layers[layer], _LAYER_SIZE))
        _shorten_x(tables, tile, x)
        multiply(forward, tile.short_x, tile.product)
        receive(tables, tile, step.extrapolation if layer else 0)
        set_target(tile, step)
        dual_step(tables, tile, step)
        shorten_dual(tables, tile)
        _set_step_size(tables, tile, step)
        multiply(backward, tile.short_dual, tile.product)
        _primal_step(tables, tile, step, layer, x, x_before)
        x, x_before = x_before, x


@inlined
def _start(tables: Tables, backward: ByteMatrix, tile: Tile) -> None:
    antennas, scales, zero = len(tables.backward), tables.scales, longs()
    set_aim(tables, tile)
    shorten_dual(tables, tile)

    bits, mean_square = 0, zero
    while 2 * antennas >> bits:
        bits += 1
    multiply(backward, tile.short_dual, tile.product)
    for n in range(antennas):
        linear = get(shorts(), tile.product, n)
        re, im = widened(linear[0]), widened(linear[1])
        mean_square = mean_square + (re * re >> bits) + (im * im >> bits)
    store(mean_square, tile.scratch, (0,))
    for lane in range(LANES):
        rms, peak = max(int(math.sqrt(tile.scratch[lane])), 1), tile.peak[lane]
        tile.scratch[lane] = min(
            scales.own_gain // rms + shifted(peak * scales.common_gain, 16), WORD
        )
        linear_rms = min(max(shifted(shifted(rms * peak, 4) * scales.rms_unit, 24), 1), LARGEST_RMS)
        tile.zf_amplitude[lane] = (
            ONE if tables.regions.needs_gain else min(ONE**2 // linear_rms, WORD)
        )
        tile.least_overlap[lane] = times(times(linear_rms, linear_rms), scales.least_overlap)

    scale = load(zero, tile.scratch, (0,))
    for n in range(antennas):
        linear = get(shorts(), tile.product, n)
        re, im = both_times((widened(linear[0]), widened(linear[1])), scale)
        field = narrowed(within(re, tables.limits.field)), narrowed(within(im, tables.limits.field))
        x = _in_box(tables, field[0]) << 3, _in_box(tables, field[1]) << 3
        put(tile.x, n, x)
        put(tile.x_before, n, x)
        put(tile.field, n, field)
    set_probe(tables, tile)


@inlined
def _set_step_size(tables: Tables, tile: Tile, step: Layer) -> None:
    """Pass on the step size and the push, which follow how much of x has reached the corners."""
    (users, antennas, _), corner = tables.forward.shape, tables.limits.x**2
    for lane in range(LANES):
        slack = 2 * antennas * corner - tile.energy[lane]
        frozen = quotient(ONE * users * corner, users * corner + slack) - ONE // 2
        step_size = times(
            shifted(tile.peak[lane] * step.step, 16), ONE + times(frozen, step.frozen_step)
        )
        tile.step_size[lane] = min(max(step_size, -LARGEST_STEP), LARGEST_STEP)
        tile.push[lane] = times(frozen, step.frozen_push)


@inlined
def _primal_step(
    tables: Tables, tile: Tile, step: Layer, layer: int, x: np.ndarray, x_before: np.ndarray
) -> None:
    """Update the field, and write the new x over ``x_before``."""
    zero, gains, owns = shorts(), tables.gain[layer], tables.own[layer]
    step_size = narrowed(load(longs(), tile.step_size, (0,)))
    push = narrowed(load(longs(), tile.push, (0,)))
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
def _shorten_x(tables: Tables, tile: Tile, x: np.ndarray) -> None:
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
