"""Sweeps of coordinate descent. Twin: ``precoders.coordinate_descent.descend``."""

from typing import Any

import numpy as np

from unfolded_msm.kernels.compiling import inlined, kernel, strict
from unfolded_msm.kernels.constellations import Grid, Sectors, dual_step, into_frame, out_of_frame
from unfolded_msm.kernels.hulls import Hull, rounded
from unfolded_msm.kernels.lanes import (
    WIDTH,
    aligned_zeros,
    any_negative,
    fill,
    fma,
    load,
    one_single,
    singles,
    total,
)
from unfolded_msm.kernels.threads import run_split
from unfolded_msm.kernels.tile import get, put, read_symbols, write_field
from unfolded_msm.twins.constants import COUPLED_SAMPLES, SILENT
from unfolded_msm.twins.scalars import Step

# With these scalars, the iteration's dual step projects the shortfall and does nothing else.
_PROJECTION = Step(*[np.float32(0)] * len(Step._fields))._replace(radial_step=np.float32(1))


def run(
    h: np.ndarray,
    ridge: np.ndarray,
    s: np.ndarray,
    gain: np.ndarray,
    x: np.ndarray,
    constellation: Sectors | Grid,
    dac: Hull,
    pinning: float,
    sweeps: int,
) -> np.ndarray:
    """On flat channels ``[B, M, N]``, in single precision, with one vector in each lane."""
    out = np.array(x, np.complex64, order="C")
    run_split(
        _run,
        s.shape[0] * s.shape[1],
        8 * WIDTH,
        constellation,
        dac,
        np.ascontiguousarray(h.swapaxes(1, 2), np.complex64),
        ridge.astype(np.float32),
        np.ascontiguousarray(s, np.complex64),
        np.ascontiguousarray(gain, np.float32),
        np.float32(pinning),
        sweeps,
        out,
    )
    return out


@kernel("coordinate descent")
def _run(
    first: int,
    last: int,
    constellation: Sectors | Grid,
    dac: Hull,
    columns: np.ndarray,
    ridge: np.ndarray,
    s: np.ndarray,
    gain: np.ndarray,
    pinning: float,
    sweeps: int,
    out: np.ndarray,
) -> None:
    (_, antennas, users), vectors = columns.shape, s.shape[1]
    x = aligned_zeros((2, antennas, WIDTH), np.float32)
    planes = aligned_zeros((4, 2, users, WIDTH), np.float32)
    symbols, gains, y, residual = planes[0], planes[1], planes[2], planes[3]
    while first < last:
        block, begin = divmod(first, vectors)
        end = min(vectors, begin + WIDTH, begin + last - first)
        first += end - begin
        read_symbols(s[block, begin:end], symbols)
        read_symbols(gain[block, begin:end], gains)
        read_symbols(out[block, begin:end], x)
        _receive(columns[block], x, y)
        for _ in range(sweeps):
            _aim(constellation, pinning, symbols, gains, y, residual)
            if not _sweep(dac, columns[block], ridge[block], x, y, residual):
                break
        write_field(x, out[block, begin:end].view(np.float32))


@strict
def _receive(columns: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    zero = singles()
    for m in range(columns.shape[1]):
        put(y, m, (zero, zero))
    for n in range(len(columns)):
        _add_column(zero, columns, n, get(zero, x, n), y)


@strict
def _aim(
    constellation: Any,
    pinning: float,
    s: np.ndarray,
    gains: np.ndarray,
    y: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Set the residual, and put in y the points that it leads to."""
    zero = singles()
    for m in range(s.shape[1]):
        symbol, point, gain = get(zero, s, m), get(zero, y, m), load(zero, gains, (0, m))
        re, im = gain * symbol[0] - point[0], gain * symbol[1] - point[1]
        seen = into_frame(constellation, point, symbol)
        harmful = dual_step(constellation, _PROJECTION, 0, (zero, zero), gain, seen, symbol)
        harmful = out_of_frame(constellation, harmful, symbol)
        re, im = (
            fma(pinning, re - harmful[0], harmful[0]),
            fma(pinning, im - harmful[1], harmful[1]),
        )
        put(residual, m, (re, im))
        put(y, m, (point[0] + re, point[1] + im))


@strict
def _sweep(
    dac: Any, columns: np.ndarray, ridge: float, x: np.ndarray, y: np.ndarray, residual: np.ndarray
) -> bool:
    """Move each antenna in turn, and leave the received points in y. Returns whether any moved."""
    zero, (antennas, users), has_moved = singles(), columns.shape, False
    for n in range(antennas):
        rr = ii = ri = ir = zero
        energy: Any = np.float32(0)
        for m in range(users):
            a, (re, im) = columns[n, m], get(zero, residual, m)
            rr, ii = fma(a.real, re, rr), fma(a.imag, im, ii)
            ri, ir = fma(a.real, im, ri), fma(a.imag, re, ir)
            energy += a.real * a.real + a.imag * a.imag
        (re, im), scale = get(zero, x, n), 1 / max(energy + ridge, SILENT)
        best = fma(energy, re, rr + ii) * scale, fma(energy, im, ri - ir) * scale
        moved = rounded(dac, best[0], best[1])
        back = re - moved[0], im - moved[1]
        if any_negative(0 - fma(back[0], back[0], back[1] * back[1])):
            put(x, n, moved)
            _add_column(zero, columns, n, back, residual)
            has_moved = True
    for m in range(users):
        goal, left = get(zero, y, m), get(zero, residual, m)
        put(y, m, (goal[0] - left[0], goal[1] - left[1]))
    return has_moved


@inlined
def _add_column(zero: Any, columns: np.ndarray, n: int, x: tuple[Any, Any], y: np.ndarray) -> None:
    for m in range(columns.shape[1]):
        a, (re, im) = columns[n, m], get(zero, y, m)
        re, im = fma(a.real, x[0], fma(-a.imag, x[1], re)), fma(a.real, x[1], fma(a.imag, x[0], im))
        put(y, m, (re, im))


# With OFDM, one antenna at a time, between FFTs. Its column is [B, F, M].


@kernel("the descent's pull with OFDM")
def gather(column: np.ndarray, residual: np.ndarray, bins: np.ndarray, size: int) -> np.ndarray:
    """``a^H r`` on the DFT's bins, ``[B, S, T]``."""
    blocks, vectors, subcarriers, users = residual.shape
    spectrum = np.zeros((blocks, vectors, size), np.complex64)
    for b, v, f in np.ndindex(blocks, vectors, subcarriers):
        pull = np.complex64(0)
        for m in range(users):
            pull += column[b, f, m].conjugate() * residual[b, v, f, m]
        spectrum[b, v, bins[f]] = pull
    return spectrum


@kernel("the descent's moves with OFDM")
def settle(
    dac: Hull, coupling: np.ndarray, ridge: np.ndarray, pull: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Move the samples of ``x`` ``[B, S, T]`` in turn, and return their moves."""
    zero, moves, size = one_single(), np.zeros_like(pull), x.shape[2]
    for b, v in np.ndindex(*x.shape[:2]):
        near, own, energy = coupling[b], pull[b, v], coupling[b, 0].real
        scale = np.float32(1 / max(energy + ridge[b], SILENT))
        for t in range(size):
            best = (energy * x[b, v, t] + own[t]) * scale
            re, im = rounded(dac, fill(zero, best.real), fill(zero, best.imag))
            point = np.complex64(complex(total(re), total(im)))
            move = point - x[b, v, t]
            if move.real**2 + move.imag**2 < SILENT:  # the same point, in another precision
                continue
            x[b, v, t], moves[b, v, t] = point, move
            for lag in range(1, min(COUPLED_SAMPLES + 1, size - t)):
                own[t + lag] -= move * near[lag]
            for lag in range(max(COUPLED_SAMPLES + 1, size - COUPLED_SAMPLES), size - t):
                own[t + lag] -= move * near[lag]
    return moves


@kernel("the descent's residual with OFDM")
def scatter(column: np.ndarray, moves: np.ndarray, bins: np.ndarray, residual: np.ndarray) -> None:
    """Take what the moves' spectrum ``[B, S, T]`` delivers off the residual."""
    blocks, vectors, subcarriers, users = residual.shape
    for b, v, f in np.ndindex(blocks, vectors, subcarriers):
        for m in range(users):
            residual[b, v, f, m] -= column[b, f, m] * moves[b, v, bins[f]]
