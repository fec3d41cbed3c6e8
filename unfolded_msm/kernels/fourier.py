"""The radix-2 FFT down the rows of a tile, in place and unscaled.

The spectrum stays in bit-reversed order, so neither direction has to sort it.
"""

from typing import NamedTuple

import numpy as np

from unfolded_msm.kernels.compiling import strict
from unfolded_msm.kernels.lanes import WIDTH, fma, singles
from unfolded_msm.kernels.tile import get, put


class Band(NamedTuple):
    """An OFDM symbol whose size is a power of two."""

    fft_size: int
    places: np.ndarray  # the row of each subcarrier in use
    twiddles: np.ndarray
    scale: float  # that makes the transforms unitary
    lanes: int = WIDTH


def band_of(fft_size: int, indices: np.ndarray) -> Band:
    """For the signed indices of the subcarriers."""
    bits = np.arange(fft_size.bit_length() - 1)
    places = (indices[:, None] >> bits & 1) @ (1 << bits[::-1])
    twiddles = np.exp(-2j * np.pi * np.arange(fft_size) / fft_size).astype(np.complex64)
    return Band(fft_size, places, twiddles, fft_size**-0.5)


@strict
def to_band(band: Band, x: np.ndarray) -> None:
    """By decimation in frequency."""
    zero, half, stride = singles(), band.fft_size // 2, 1
    while half:
        for group in range(stride):
            for k in range(half):
                at, turn = 2 * half * group + k, band.twiddles[np.uint64(k * stride)]
                a, b = get(zero, x, at), get(zero, x, at + half)
                re, im = a[0] - b[0], a[1] - b[1]
                re, im = fma(turn.real, re, -turn.imag * im), fma(turn.real, im, turn.imag * re)
                put(x, at, (a[0] + b[0], a[1] + b[1]))
                put(x, at + half, (re, im))
        half, stride = half // 2, 2 * stride


@strict
def to_time(band: Band, x: np.ndarray) -> None:
    """The adjoint of :func:`to_band`."""
    zero, half, stride = singles(), 1, band.fft_size // 2
    while stride:
        for group in range(stride):
            for k in range(half):
                at, turn = 2 * half * group + k, band.twiddles[np.uint64(k * stride)]
                a, (re, im) = get(zero, x, at), get(zero, x, at + half)
                re, im = fma(turn.real, re, turn.imag * im), fma(turn.real, im, -turn.imag * re)
                put(x, at, (a[0] + re, a[1] + im))
                put(x, at + half, (a[0] - re, a[1] - im))
        half, stride = 2 * half, stride // 2
