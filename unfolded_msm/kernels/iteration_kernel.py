"""All layers of the primal-dual iteration, fused. Twin: ``lp.iteration.Iteration``.

A tile's state stays in cache through every layer. The vectors of a short block go through the same
code one at a time, with the same roundings.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from unfolded_msm.errors import ConvergenceError
from unfolded_msm.kernels.channel import Channel, in_panels, whiten
from unfolded_msm.kernels.compiling import by_kind, inlined, kernel, strict
from unfolded_msm.kernels.constellations import (
    Grid,
    Sectors,
    along_symbol,
    dual_step,
    into_frame,
    out_of_frame,
)
from unfolded_msm.kernels.hulls import Hull, activate, nearest_point, project, pushed, settled
from unfolded_msm.kernels.lanes import (
    WIDTH,
    fill,
    fma,
    load,
    maximum,
    one_single,
    singles,
    sqrt,
    total,
)
from unfolded_msm.kernels.panels import PANEL, ROWS_AT_ONCE, multiply_panel, panel_singles
from unfolded_msm.kernels.threads import run_split
from unfolded_msm.kernels.tile import Tile, get, new_tile, put, read_symbols, write_field
from unfolded_msm.twins.constants import SILENT
from unfolded_msm.twins.scalars import Scalars, Step

UNSTABLE = "the network's weights are unstable: its state overflowed"
# Below this many vectors, taking them singly beats a part-filled tile.
_SHORT = WIDTH // 3 + 1
_STEP_SIZE = len(Step._fields)


class Shapes(NamedTuple):
    """What the kernel is compiled for."""

    constellation: Sectors | Grid
    dac: Hull


class _Wide(NamedTuple):
    """One vector in each lane."""

    lanes: int = WIDTH
    strip: int = ROWS_AT_ONCE


class _Lone(NamedTuple):
    """One vector at a time, with its antennas across the lanes."""

    lanes: int = 1
    strip: int = PANEL


def run(
    h: np.ndarray,
    s: np.ndarray,
    scalars: Scalars,
    shapes: Shapes,
    power: float | None = None,
    rounds: bool = False,
) -> np.ndarray:
    """The final field for ``h`` ``[B, M, N]`` and ``s`` ``[B, S, M]``, as complex ``[B, S, N]``.

    With ``rounds``, the DAC's nearest points instead. Layers run in single precision.
    """
    out = np.empty((*s.shape[:2], h.shape[2]), np.complex64)
    overflowed = np.zeros(1, np.bool_)
    run_split(
        _run,
        s.shape[0] * s.shape[1],
        2 * WIDTH,
        _Wide() if s.shape[1] >= _SHORT else _Lone(),
        *shapes,
        h.astype(np.complex128, copy=False),
        s.astype(np.complex64, copy=False),
        *scalars.for_kernel(power),
        rounds,
        out.view(np.float32),
        overflowed,
    )
    if overflowed[0]:
        raise ConvergenceError(UNSTABLE)
    return out


@kernel("the unfolded layers")
def _run(
    first: int,
    last: int,
    layout: _Wide | _Lone,
    constellation: Sectors | Grid,
    dac: Hull,
    h: np.ndarray,
    s: np.ndarray,
    start: np.ndarray,
    steps: np.ndarray,
    noise: np.ndarray | None,
    power: float,
    rounds: bool,
    out: np.ndarray,
    overflowed: np.ndarray,
) -> None:
    _, users, antennas = h.shape
    vectors, tile = s.shape[1], new_tile(users, antennas, layout.lanes)
    while first < last:
        block, begin = divmod(first, vectors)
        end = min(vectors, begin + last - first)
        first += end - begin
        whitened = whiten(
            h[block],
            start,
            steps,
            noise,
            power,
            constellation.half_distance,
            constellation.kurtosis,
            dac.coarseness,
        )
        channel = in_panels(whitened, layout.strip)
        for at in range(begin, end, layout.lanes):
            stop = min(at + layout.lanes, end)
            read_symbols(s[block, at:stop], tile.s)
            if not math.isfinite(_layers(layout, constellation, dac, channel, tile, rounds)):
                overflowed[0] = True
            write_field(tile.a, out[block, at:stop])


@strict
def _layers(
    layout: Any, constellation: Any, dac: Any, channel: Channel, tile: Tile, rounds: bool
) -> float:
    """Leave the result in ``tile.a``. Returns a sum that is finite unless the state overflowed."""
    zero, users, antennas = _zero(layout), len(channel.weight), channel.antennas
    x, x_before = tile.x, tile.x_before
    zf_amplitude, energy = _start(zero, constellation, dac, channel, tile)
    for layer in range(len(channel.steps)):
        step = Step(*to_fixed_tuple(channel.steps[layer], _STEP_SIZE))
        extrapolation = step.extrapolation if layer > 0 else np.float32(0)
        amplitude, mean_dual = _receive(zero, constellation, channel, tile, x, extrapolation)
        target = (1 + step.growth) * amplitude + step.offset * zf_amplitude
        target = target - step.damping * mean_dual

        frozen = 1 / (1 + (2 * antennas - energy) / (users * dac.coarseness)) - 0.5
        step_size = math.exp(step.log_step) * (1 + step.frozen_step * frozen)
        _dual_step(zero, constellation, channel, tile, step, amplitude, target, step_size)
        keep = 1 + step.push - step.field_memory + step.momentum + step.frozen_push * frozen
        energy = _primal_step(layout, dac, channel, tile, step, keep, x, x_before)
        x, x_before = x_before, x
    check = total(load(zero, tile.a, (0, 0)) * 0)
    if rounds:
        for n in range(antennas):
            re, im = get(zero, tile.a, n)
            put(tile.a, n, nearest_point(dac, re, im))
    return check


@inlined
def _start(
    zero: Any, constellation: Any, dac: Any, channel: Channel, tile: Tile
) -> tuple[Any, Any]:
    """Start from the linear precoder; return its amplitude at full power, and ``|x|^2``."""
    users, antennas = len(channel.weight), channel.antennas
    for m in range(users):
        s_re, s_im = get(zero, tile.s, m)
        put(tile.ascent, m, (channel.weight[m] * s_re, channel.weight[m] * s_im))
        put(tile.dual, m, (zero, zero))
        put(tile.z, m, (zero, zero))

    linear_energy = zero
    for n in range(antennas):
        re, im = _product_row(zero, channel.matrices.backward, tile.ascent, tile.product, n)
        put(tile.a, n, (re, im))
        linear_energy = linear_energy + fma(re, re, im * im)
    amplitude = 1 / maximum(sqrt(linear_energy / (2 * antennas)), SILENT)
    scale, energy = channel.gain * amplitude, zero
    if constellation.needs_gain:
        scale = scale + channel.common * (channel.gain * channel.mean_amplitude - scale)
    for n in range(antennas):
        re, im = get(zero, tile.a, n)
        put(tile.a, n, (re * scale, im * scale))
        re, im = project(dac, re * scale, im * scale)
        put(tile.x, n, (re, im))
        put(tile.x_before, n, (re, im))
        energy = energy + settled(dac, re, im)

    overlap = zero
    for m in range(users):
        s = get(zero, tile.s, m)
        pressure = _product_row(zero, channel.matrices.whitener, tile.ascent, tile.product, m)
        re, im = into_frame(constellation, pressure, s)
        put(tile.probe, m, (re, im))
        put(tile.leaked, m, (channel.leakage[m] * re, channel.leakage[m] * im))
        overlap = overlap + along_symbol(constellation, (re, im), s) * channel.weight[m]
        overlap = overlap - channel.leakage[m] * fma(re, re, im * im)
    scale = 1 / maximum(maximum(overlap, linear_energy) if channel.knows_power else overlap, SILENT)
    for m in range(users):
        re, im = get(zero, tile.probe, m)
        put(tile.probe, m, (re * scale, im * scale))
    if constellation.needs_gain:
        amplitude = fill(zero, channel.mean_amplitude)
    return amplitude * dac.reach, energy


@inlined
def _receive(
    zero: Any, constellation: Any, channel: Channel, tile: Tile, x: np.ndarray, extrapolation: float
) -> tuple[Any, Any]:
    """Set ``z = Hn x`` in the frames, and its extrapolation; return the amplitude and mean dual."""
    users = len(channel.weight)
    amplitude = dual_sum = zero
    for m in range(users):
        s = get(zero, tile.s, m)
        y = _product_row(zero, channel.matrices.forward, x, tile.product, m)
        re, im = into_frame(constellation, y, s)
        re_before, im_before = get(zero, tile.z, m)
        put(tile.z, m, (re, im))
        re, im = fma(extrapolation, re - re_before, re), fma(extrapolation, im - im_before, im)
        put(tile.ahead, m, (re, im))
        probe_re, probe_im = get(zero, tile.probe, m)
        amplitude = amplitude + fma(probe_re, re, probe_im * im)
        along = along_symbol(constellation, get(zero, tile.dual, m), s)
        dual_sum = fma(along, channel.weight[m], dual_sum)
    return amplitude, dual_sum / users


@inlined
def _dual_step(
    zero: Any,
    constellation: Any,
    channel: Channel,
    tile: Tile,
    step: Step,
    amplitude: Any,
    target: Any,
    step_size: Any,
) -> None:
    for m in range(len(channel.weight)):
        s, (re, im) = get(zero, tile.s, m), get(zero, tile.ahead, m)
        if channel.knows_power:
            leaked = get(zero, tile.leaked, m)
            re, im = fma(amplitude, leaked[0], re), fma(amplitude, leaked[1], im)
        dual, aim = get(zero, tile.dual, m), target * channel.weight[m]
        re, im = dual_step(constellation, step, channel.pinning, dual, aim, (re, im), s)
        put(tile.dual, m, (re, im))
        put(tile.ascent, m, out_of_frame(constellation, (step_size * re, step_size * im), s))


def _wide_primal_step(
    layout: _Wide,
    dac: Any,
    channel: Channel,
    tile: Tile,
    step: Step,
    keep: Any,
    x: np.ndarray,
    x_before: np.ndarray,
) -> Any:
    zero = energy = singles()
    for n in range(channel.antennas):
        ascent = _product_row(zero, channel.matrices.backward, tile.ascent, tile.product, n)
        leverage = fill(zero, channel.leverage[n])
        re, im = _move(dac, step, keep, leverage, ascent, tile.a, x, x_before, n)
        energy = energy + settled(dac, re, im)
    return energy


def _lone_primal_step(
    layout: _Lone,
    dac: Any,
    channel: Channel,
    tile: Tile,
    step: Step,
    keep: Any,
    x: np.ndarray,
    x_before: np.ndarray,
) -> Any:
    zero = energy = one_single()
    across = panel_singles()
    for n in range(0, channel.antennas, PANEL):
        multiply_panel(zero, channel.matrices.backward, n // PANEL, tile.ascent, tile.product)
        ascents, leverages = get(across, tile.product, 0), load(across, channel.leverage, (n,))
        _move(dac, step, total(keep), leverages, ascents, tile.a, x, x_before, n)
    for n in range(channel.antennas):
        re, im = get(zero, x_before, n)
        energy = energy + settled(dac, re, im)
    return energy


_zero = by_kind({_Wide: lambda layout: singles(), _Lone: lambda layout: one_single()})
_primal_step = by_kind({_Wide: _wide_primal_step, _Lone: _lone_primal_step})
"""Update the field, write the new x over ``x_before``, and return ``|x|^2``."""


@inlined
def _move(
    dac: Any,
    step: Step,
    keep: Any,
    leverage: Any,
    ascent: tuple[Any, Any],
    a: np.ndarray,
    x: np.ndarray,
    x_before: np.ndarray,
    n: int,
) -> tuple[Any, Any]:
    own, gain = fma(step.leverage_push, leverage, keep), fma(step.leverage_step, leverage, 1)
    own, slope = pushed(dac, own, 1 - step.field_memory + step.momentum)
    (a_re, a_im), (x_re, x_im) = get(leverage, a, n), get(leverage, x, n)
    before_re, before_im = get(leverage, x_before, n)
    a_re = fma(-step.momentum, before_re, fma(own, x_re, step.field_memory * a_re))
    a_im = fma(-step.momentum, before_im, fma(own, x_im, step.field_memory * a_im))
    a_re, a_im = fma(gain, ascent[0], a_re), fma(gain, ascent[1], a_im)
    moved = activate(dac, a_re, a_im, slope)
    put(a, n, (a_re, a_im))
    put(x_before, n, moved)
    return moved


@inlined
def _product_row(
    zero: Any, panels: np.ndarray, vectors: np.ndarray, product: np.ndarray, row: int
) -> tuple[Any, Any]:
    """One row of ``matrix @ vectors``. Rows must be asked for in order."""
    if row % PANEL == 0:
        multiply_panel(zero, panels, row // PANEL, vectors, product)
    return get(zero, product, row % PANEL)
