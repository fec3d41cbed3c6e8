"""All layers of ``unfolded-admm``, with one vector in each lane. Twin: ``admm_layer.Layers``.

x lies on the hull scaled by sqrt(2). An antenna's column holds each subcarrier's users in turn.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from unfolded_msm.kernels.columns import PARTS, add_column, add_then_product, column_product
from unfolded_msm.kernels.compiling import by_kind, inlined, kernel, routine, strict
from unfolded_msm.kernels.constellations import dual_step, into_frame, out_of_frame
from unfolded_msm.kernels.fourier import Band, to_band, to_time
from unfolded_msm.kernels.hulls import nearest_point, project, soft_round
from unfolded_msm.kernels.lanes import (
    WIDTH,
    aligned_zeros,
    fma,
    load,
    maximum,
    singles,
    sqrt,
    total,
    zeros,
)
from unfolded_msm.kernels.tile import get, put, read_symbols, write_field
from unfolded_msm.twins.constants import LEAST_SQUARED_MARGIN
from unfolded_msm.twins.scalars import ADMMStep

_STEP_SIZE = len(ADMMStep._fields)
_double_width = zeros(numba.float32, 2 * WIDTH)


class Flat(NamedTuple):
    """Two registers of vectors. Each antenna waits for the last, and the other fills that time."""

    lanes: int = 2 * WIDTH


class Channels(NamedTuple):
    """As in ``admm_channel.Channel``, but with matrices ``[B, N, 3 F M]`` of triples."""

    columns: np.ndarray
    linear: np.ndarray
    whitened: np.ndarray
    shares: np.ndarray
    order: np.ndarray
    steps: np.ndarray
    step_size: np.ndarray
    shrinkage: np.ndarray
    slope: np.ndarray


class _Tile(NamedTuple):
    field: np.ndarray  # an antenna's samples lie together
    x: np.ndarray
    s: np.ndarray
    y: np.ndarray
    dual: np.ndarray
    residual: np.ndarray
    gain: np.ndarray
    samples: np.ndarray  # of one antenna, or their spectrum
    filter_: np.ndarray


@kernel("the ADMM layers")
def run(
    first: int,
    last: int,
    waveform: Flat | Band,
    constellation: Any,
    dac: Any,
    channels: Channels,
    s: np.ndarray,
    gain: np.ndarray,
    is_fixed: bool,
    out: np.ndarray,
    overflowed: np.ndarray,
) -> None:
    """Write the DAC's points to ``out`` ``[B, S, 2 T N]``. Tiles are counted over all channels."""
    (_, vectors, rows), lanes = s.shape, waveform.lanes
    tile = _new_tile(channels.order.shape[1], _samples(waveform), rows, lanes)
    for index in range(first, last):
        b, at = divmod(index, -(-vectors // lanes))
        begin, end = at * lanes, min(at * lanes + lanes, vectors)
        read_symbols(s[b, begin:end], tile.s)
        read_symbols(gain[b, begin:end], tile.gain)
        _start(waveform, dac, channels, b, tile)
        for layer in range(channels.steps.shape[1]):
            step = ADMMStep(*to_fixed_tuple(channels.steps[b, layer], _STEP_SIZE))
            _dual_step(waveform, constellation, step, channels.shares[b], is_fixed, tile)
            _sweep(waveform, dac, step, channels, b, layer, tile)
        if not math.isfinite(_round(waveform, dac, channels.order[b], tile)):
            overflowed[0] = True
        for lane in range(0, end - begin, WIDTH):
            some = out[b, begin + lane : min(begin + lane + WIDTH, end)]
            write_field(tile.field[:, :, lane:], some)


@routine
def _new_tile(antennas: int, samples: int, rows: int, lanes: int) -> _Tile:
    # The spare row keeps the arrays from lying 4 kB apart.
    primal = aligned_zeros((2, 2, antennas * samples + 1, lanes), np.float32)
    dual = aligned_zeros((5, 2, rows + 1, lanes), np.float32)
    one = aligned_zeros((2, samples + 1, lanes), np.float32)
    filter_ = aligned_zeros((PARTS * rows,), np.float32)
    return _Tile(primal[0], primal[1], dual[0], dual[1], dual[2], dual[3], dual[4], one, filter_)


@strict
def _start(waveform: Any, dac: Any, channels: Channels, b: int, tile: _Tile) -> None:
    zero, samples = _zero(waveform), _samples(waveform)
    gain = load(zero, tile.gain, (0, 0))
    for m, share in enumerate(channels.shares[b]):
        re, im = get(zero, tile.s, m)
        put(tile.residual, m, (gain * share * re, gain * share * im))
        put(tile.y, m, (zero, zero))
        put(tile.dual, m, (zero, zero))
    for n in range(channels.columns.shape[1]):
        _listen(waveform, channels.linear[b, n], tile.residual, tile.samples)
        for t in range(samples):
            field = get(zero, tile.samples, t)
            x = project(dac, field[0], field[1])
            put(tile.field, n * samples + t, field)
            put(tile.x, n * samples + t, x)
            put(tile.samples, t, x)
        _send(waveform, channels.columns[b, n], tile.samples, tile.y)


@strict
def _dual_step(
    waveform: Any,
    constellation: Any,
    step: ADMMStep,
    shares: np.ndarray,
    is_fixed: bool,
    tile: _Tile,
) -> None:
    """Set the residual, and put in y the points that it leads to."""
    zero = offset = _zero(waveform)
    gain = load(zero, tile.gain, (0, 0))
    if not is_fixed:
        gain = remembered = zero
        for m, share in enumerate(shares):
            z = into_frame(constellation, get(zero, tile.y, m), get(zero, tile.s, m))
            gain, remembered = (
                fma(share, z[0], gain),
                fma(share, get(zero, tile.dual, m)[0], remembered),
            )
        gain, remembered = gain / len(shares), remembered / len(shares)
        margin = constellation.half_distance * gain
        stretch = 1 / sqrt(fma(margin, margin, LEAST_SQUARED_MARGIN))
        offset = math.exp(step.log_growth) * maximum(gain, 0) + math.exp(step.log_offset) * stretch
        gain = gain - step.radial_memory / step.radial_step * remembered
    for m, share in enumerate(shares):
        s, y, before = get(zero, tile.s, m), get(zero, tile.y, m), get(zero, tile.dual, m)
        z, target = into_frame(constellation, y, s), fma(gain, share, offset)
        re, im = dual_step(constellation, step, step.pinning, before, target, z, s)
        put(tile.dual, m, (re, im))
        re, im = (
            fma(step.extrapolation, re - before[0], re),
            fma(step.extrapolation, im - before[1], im),
        )
        re, im = out_of_frame(constellation, (re, im), s)
        put(tile.residual, m, (re, im))
        put(tile.y, m, (y[0] + re, y[1] + im))


@strict
def _sweep(
    waveform: Any, dac: Any, step: ADMMStep, channels: Channels, b: int, layer: int, tile: _Tile
) -> None:
    """Move each antenna in turn, and leave the received points in y."""
    zero, samples = _zero(waveform), _samples(waveform)
    whitening, memory = min(max(step.whitening, np.float32(0)), np.float32(1)), step.field_memory
    columns, whitened = channels.columns[b], channels.whitened[b]
    _blend(columns[0], whitened[0], whitening, tile.filter_)
    _listen(waveform, tile.filter_, tile.residual, tile.samples)
    for n in range(len(columns)):
        step_size, slope = channels.step_size[b, layer, n], channels.slope[b, layer, n]
        kept = np.float32(1) - memory - channels.shrinkage[b, layer, n]
        for t in range(samples):
            at, pull = n * samples + t, get(zero, tile.samples, t)
            field, before = get(zero, tile.field, at), get(zero, tile.x, at)
            re = fma(step_size, pull[0], fma(kept, before[0], memory * field[0]))
            im = fma(step_size, pull[1], fma(kept, before[1], memory * field[1]))
            x = soft_round(dac, re, im, slope)
            put(tile.field, at, (re, im))
            put(tile.x, at, x)
            put(tile.samples, t, (before[0] - x[0], before[1] - x[1]))
        after = min(n + 1, len(columns) - 1)
        _blend(columns[after], whitened[after], whitening, tile.filter_)
        _hand_on(waveform, columns[n], tile.samples, tile.residual, tile.filter_)
    for m in range(channels.shares.shape[1]):
        goal, left = get(zero, tile.y, m), get(zero, tile.residual, m)
        put(tile.y, m, (goal[0] - left[0], goal[1] - left[1]))


@strict
def _round(waveform: Any, dac: Any, order: np.ndarray, tile: _Tile) -> float:
    """Put the points in ``tile.field``, by sample. The result is finite if the state was."""
    zero = check = _zero(waveform)
    samples, antennas = _samples(waveform), len(order)
    for at in range(antennas * samples):
        check = fma(get(zero, tile.field, at)[0], 0, check)
    for n in range(antennas):
        for t in range(samples):
            re, im = get(zero, tile.x, n * samples + t)
            put(tile.field, t * antennas + order[n], nearest_point(dac, re, im))
    return total(check)


@inlined
def _blend(plain: np.ndarray, whitened: np.ndarray, share: float, out: np.ndarray) -> None:
    for at in range(len(out)):
        out[at] = plain[at] + share * (whitened[at] - plain[at])


def _listen_flat(flat: Flat, filter_: np.ndarray, residual: np.ndarray, out: np.ndarray) -> None:
    put(out, 0, column_product(_double_width(), filter_, residual, 0, len(filter_) // PARTS))


def _listen_to_band(band: Band, filter_: np.ndarray, residual: np.ndarray, out: np.ndarray) -> None:
    zero, users = singles(), len(filter_) // PARTS // len(band.places)
    for t in range(band.fft_size):
        put(out, t, (zero, zero))
    for f, place in enumerate(band.places):
        re, im = column_product(zero, filter_, residual, f * users, (f + 1) * users)
        put(out, place, (band.scale * re, band.scale * im))
    to_time(band, out)


def _send_flat(flat: Flat, column: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    add_column(column, get(_double_width(), x, 0), y, 0, len(column) // PARTS)


def _send_on_band(band: Band, column: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    zero, users = singles(), len(column) // PARTS // len(band.places)
    to_band(band, x)
    for f, place in enumerate(band.places):
        re, im = get(zero, x, place)
        add_column(column, (band.scale * re, band.scale * im), y, f * users, (f + 1) * users)


def _hand_on_flat(flat: Flat, column: Any, x: np.ndarray, r: np.ndarray, filter_: Any) -> None:
    zero = _double_width()
    put(x, 0, add_then_product(zero, column, get(zero, x, 0), r, filter_))


def _hand_on_band(band: Band, column: Any, x: np.ndarray, r: np.ndarray, filter_: Any) -> None:
    _send(band, column, x, r)
    _listen(band, filter_, r, x)


_zero = by_kind({Flat: lambda flat: _double_width(), Band: lambda band: singles()})
_samples = by_kind({Flat: lambda flat: 1, Band: lambda band: band.fft_size})
_listen = by_kind({Flat: _listen_flat, Band: _listen_to_band})
"""Write ``b^H r`` for each of an antenna's samples."""
_send = by_kind({Flat: _send_flat, Band: _send_on_band})
"""Add to y what the users receive of an antenna's samples, which it overwrites."""
_hand_on = by_kind({Flat: _hand_on_flat, Band: _hand_on_band})
"""Both: one antenna sends its move, and the next listens."""
