"""All layers of the primal-dual iteration, fused. Twin: ``lp.iteration.fields``.

A tile's state stays in cache through every layer. Leftover vectors go through the same code one at
a time, with the same roundings.
"""

import math
from typing import Any

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from unfolded_msm.errors import ConvergenceError
from unfolded_msm.kernels.channel import SILENT, Channel, prepare
from unfolded_msm.kernels.compiling import inlined, kernel, strict
from unfolded_msm.kernels.lanes import (
    PANEL,
    WIDTH,
    fill,
    fma,
    if_negative,
    load,
    magnitude,
    maximum,
    minimum,
    multiply_panel,
    one_single,
    panel_singles,
    singles,
    sqrt,
    total,
)
from unfolded_msm.kernels.steps import Step
from unfolded_msm.kernels.threads import run_split
from unfolded_msm.kernels.tile import Tile, get, new_tile, put, read_symbols, write_field

# Below this many vectors, taking them singly beats a part-filled tile.
_SHORT = WIDTH // 3 + 1
_STEP_SIZE = len(Step._fields)


def run(
    h: np.ndarray, s: np.ndarray, start: np.ndarray, steps: np.ndarray, theta: float, level: float
) -> np.ndarray:
    """The final field for ``h`` ``[B, M, N]`` and ``s`` ``[B, S, M]``, as complex ``[B, S, N]``.

    ``start`` and ``steps`` are as for the twin.
    A positive ``level`` returns ``level * sign(field)`` instead. Layers run in single precision.
    """
    out = np.empty((*s.shape[:2], h.shape[2]), np.complex64)
    overflowed = np.zeros(1, np.bool_)
    run_split(
        _run,
        s.shape[0] * s.shape[1],
        2 * WIDTH,
        h.astype(np.complex128, copy=False),
        s.astype(np.complex64, copy=False),
        start.astype(np.float32, copy=False),
        steps.astype(np.float32, copy=False),
        theta,
        level,
        out.view(np.float32),
        overflowed,
    )
    if overflowed[0]:
        raise ConvergenceError("the network's weights are unstable: its state overflowed")
    return out


@kernel
def _run(
    first: int,
    last: int,
    h: np.ndarray,
    s: np.ndarray,
    start: np.ndarray,
    steps: np.ndarray,
    theta: float,
    level: float,
    out: np.ndarray,
    overflowed: np.ndarray,
) -> None:
    _, users, antennas = h.shape
    vectors = s.shape[1]
    wide = new_tile(users, antennas, WIDTH if vectors >= _SHORT else 0)
    narrow = new_tile(users, antennas, 1)
    while first < last:
        block, at = divmod(first, vectors)
        end = min(vectors, at + last - first)
        first += end - at
        channel = prepare(h[block], start)
        table = steps[0] + np.float32(channel.coherence) * steps[1]
        while at < end:
            count = min(WIDTH, end - at) if end - at >= _SHORT else 1
            tile = wide if end - at >= _SHORT else narrow
            read_symbols(s[block, at : at + count], tile.s)
            if end - at >= _SHORT:
                check = _layers(singles(), channel, tile, table, theta, level)
            else:
                check = _layers(one_single(), channel, tile, table, theta, level)
            if not math.isfinite(check):
                overflowed[0] = True
            write_field(tile.a, out[block, at : at + count])
            at += count


@strict
def _layers(
    zero: Any,
    channel: Channel,
    tile: Tile,
    steps: np.ndarray,
    theta: float,
    level: float,
) -> float:
    """Leave the result in ``tile.a``. Returns a sum that is finite unless the state overflowed."""
    users, antennas = len(channel.weight), channel.antennas
    x, x_before = tile.x, tile.x_before
    zf_amplitude, energy = _start(zero, channel, tile)
    for layer in range(len(steps)):
        step = Step(*to_fixed_tuple(steps[layer], _STEP_SIZE))
        extrapolation = step.extrapolation if layer > 0 else np.float32(0)
        amplitude, mean_dual = _receive(zero, channel, tile, x, extrapolation)
        target = (1 + step.ambition) * amplitude + step.offset * zf_amplitude
        target = target - step.restraint * mean_dual

        frozen = 1 / (1 + (2 * antennas - energy) / users) - 0.5
        step_size = math.exp(step.log_step) * (1 + step.frozen_step * frozen)
        _dual_step(zero, channel, tile, step, target, step_size, theta)
        energy = _primal_step(zero, channel, tile, step, frozen, x, x_before)
        x, x_before = x_before, x
    check = total(load(zero, tile.a, (0, 0)) * 0)
    if level > 0:
        _round(zero, tile.a, antennas, level)
    return check


@inlined
def _start(zero: Any, channel: Channel, tile: Tile) -> tuple[Any, Any]:
    """Set the zero-forcing start; return its amplitude and ``|x|^2``."""
    users, antennas = len(channel.weight), channel.antennas
    for m in range(users):
        s_re, s_im = get(zero, tile.s, m)
        put(tile.ascent, m, channel.weight[m] * s_re, channel.weight[m] * s_im)
        put(tile.dual, m, zero, zero)
        put(tile.z, m, zero, zero)

    overlap = zero
    for m in range(users):
        re, im = _product_row(zero, channel.whitener, tile.ascent, tile.product, m)
        re, im = _turn_back(re, im, *get(zero, tile.s, m))
        put(tile.probe, m, re, im)
        overlap = overlap + re * channel.weight[m]
    scale = 1 / maximum(overlap, SILENT)
    for m in range(users):
        re, im = get(zero, tile.probe, m)
        put(tile.probe, m, re * scale, im * scale)

    energy = zero
    for n in range(antennas):
        re, im = _product_row(zero, channel.backward, tile.ascent, tile.product, n)
        put(tile.a, n, re, im)
        energy = energy + fma(re, re, im * im)
    zf_amplitude = 1 / maximum(sqrt(energy / (2 * antennas)), SILENT)
    scale, energy = channel.gain * zf_amplitude, zero
    for n in range(antennas):
        re, im = get(zero, tile.a, n)
        put(tile.a, n, re * scale, im * scale)
        re, im = _clip(re * scale), _clip(im * scale)
        put(tile.x, n, re, im)
        put(tile.x_before, n, re, im)
        energy = energy + fma(re, re, im * im)
    return zf_amplitude, energy


@inlined
def _receive(
    zero: Any, channel: Channel, tile: Tile, x: np.ndarray, extrapolation: float
) -> tuple[Any, Any]:
    """Set ``z = conj(s) Hn x`` and its extrapolation; return the amplitude and the mean dual."""
    users = len(channel.weight)
    amplitude = dual_sum = zero
    for m in range(users):
        re, im = _product_row(zero, channel.forward, x, tile.product, m)
        re, im = _turn_back(re, im, *get(zero, tile.s, m))
        re_before, im_before = get(zero, tile.z, m)
        put(tile.z, m, re, im)
        re, im = fma(extrapolation, re - re_before, re), fma(extrapolation, im - im_before, im)
        put(tile.ahead, m, re, im)
        probe_re, probe_im = get(zero, tile.probe, m)
        amplitude = amplitude + fma(probe_re, re, probe_im * im)
        dual_sum = fma(load(zero, tile.dual, (0, m)), channel.weight[m], dual_sum)
    return amplitude, dual_sum / users


@inlined
def _dual_step(
    zero: Any, channel: Channel, tile: Tile, step: Step, target: Any, step_size: Any, theta: float
) -> None:
    sin, cos = fill(zero, math.sin(theta)), fill(zero, math.cos(theta))
    for m in range(len(channel.weight)):
        ahead_re, ahead_im = get(zero, tile.ahead, m)
        radial, tangential = get(zero, tile.dual, m)
        shortfall = target * channel.weight[m] - ahead_re
        radial = fma(step.radial_memory, radial, step.radial_step * shortfall)
        tangential = step.tangential_memory * tangential - ahead_im

        edge = maximum(fma(radial, sin, magnitude(tangential) * cos), zero)
        radial = maximum(radial, edge * sin)
        tangential = minimum(maximum(tangential, zero - edge * cos), edge * cos)
        put(tile.dual, m, radial, tangential)

        s_re, s_im = get(zero, tile.s, m)
        re, im = _turn_back(step_size * radial, step_size * tangential, s_re, zero - s_im)
        put(tile.ascent, m, re, im)


@inlined
def _primal_step(
    zero: Any,
    channel: Channel,
    tile: Tile,
    step: Step,
    frozen: Any,
    x: np.ndarray,
    x_before: np.ndarray,
) -> Any:
    """Update the field, write the new x over ``x_before``, and return ``|x|^2``."""
    keep = 1 + step.push - step.field_memory + step.momentum + step.frozen_push * frozen
    energy = zero
    if x.shape[2] > 1:
        for n in range(channel.antennas):
            ascent = _product_row(zero, channel.backward, tile.ascent, tile.product, n)
            leverage = fill(zero, channel.leverage[n])
            re, im = _move(zero, step, keep, leverage, ascent, tile.a, x, x_before, n)
            energy = energy + fma(re, re, im * im)
        return energy

    across = panel_singles()  # a lone vector has its antennas across the lanes
    for n in range(0, channel.antennas, PANEL):
        multiply_panel(zero, channel.backward, n // PANEL, tile.ascent, tile.product)
        ascents, leverages = get(across, tile.product, 0), load(across, channel.leverage, (n,))
        _move(across, step, total(keep), leverages, ascents, tile.a, x, x_before, n)
    for n in range(channel.antennas):
        re, im = get(zero, x_before, n)
        energy = energy + fma(re, re, im * im)
    return energy


@inlined
def _move(
    zero: Any,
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
    (a_re, a_im), (x_re, x_im) = get(zero, a, n), get(zero, x, n)
    before_re, before_im = get(zero, x_before, n)
    a_re = fma(-step.momentum, before_re, fma(own, x_re, step.field_memory * a_re))
    a_im = fma(-step.momentum, before_im, fma(own, x_im, step.field_memory * a_im))
    a_re, a_im = fma(gain, ascent[0], a_re), fma(gain, ascent[1], a_im)
    x_re, x_im = _clip(a_re), _clip(a_im)
    put(a, n, a_re, a_im)
    put(x_before, n, x_re, x_im)
    return x_re, x_im


@inlined
def _product_row(
    zero: Any, panels: np.ndarray, vectors: np.ndarray, product: np.ndarray, row: int
) -> tuple[Any, Any]:
    """One row of ``matrix @ vectors``. Rows must be asked for in order."""
    if row % PANEL == 0:
        multiply_panel(zero, panels, row // PANEL, vectors, product)
    return get(zero, product, row % PANEL)


@inlined
def _turn_back(re: Any, im: Any, s_re: Any, s_im: Any) -> tuple[Any, Any]:
    """Multiply by ``conj(s)``."""
    return fma(re, s_re, im * s_im), im * s_re - re * s_im


@inlined
def _clip(a: Any) -> Any:
    return minimum(maximum(a, -1), 1)


@strict
def _round(zero: Any, a: np.ndarray, antennas: int, level: float) -> None:
    for n in range(antennas):
        re, im = get(zero, a, n)
        put(a, n, if_negative(re, -level, level), if_negative(im, -level, level))
