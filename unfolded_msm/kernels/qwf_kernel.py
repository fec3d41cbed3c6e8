"""The quantised Wiener filter for 1-bit DACs on flat channels. Twin: ``precoders.qwf``.

A complex matrix is held as its real part above its imaginary part.
"""

import math

import numpy as np

from unfolded_msm.kernels.channel import gram_matrix, inverse_with_ridge, transposed, unit_rows
from unfolded_msm.kernels.compiling import kernel, loop
from unfolded_msm.kernels.dense import multiply, padded_zeros, squared_column_norms
from unfolded_msm.twins.constants import LOADING_RANGE

_RHO = 1 - 2 / math.pi
_VECTORS_AT_ONCE = 2


@kernel("QWF")
def precode(
    h: np.ndarray, s: np.ndarray, powers: np.ndarray, amplifies: bool, x: np.ndarray
) -> None:
    """Write ``x`` ``[powers, B, S, N]`` for ``h`` ``[B, M, N]`` and ``s`` ``[B, S, M]``."""
    _, users, antennas = h.shape
    scaled, filters = padded_zeros(2 * users, antennas), padded_zeros(2 * users, antennas)
    per_antenna, no_ridge = padded_zeros(3, antennas), np.zeros(users)
    diagonal, share, level = per_antenna[0], per_antenna[1], per_antenna[2]
    symbols = padded_zeros(2 * _VECTORS_AT_ONCE, 2 * users)
    linear = padded_zeros(2 * _VECTORS_AT_ONCE, antennas)
    for block in range(len(h)):
        rows, norms, scale = unit_rows(h[block])
        for i in range(2 * users):
            for n in range(antennas):
                rows[i, n] *= norms[i % users]
        columns, least = transposed(rows, antennas), math.inf
        squared_column_norms(rows, diagonal)
        for n in range(antennas):
            least = min(least, diagonal[n])
        for at in range(len(powers)):
            noise = min(max(users / (powers[at] * scale**2), LOADING_RANGE[0]), LOADING_RANGE[1])
            loading = _RHO * least + noise
            for n in range(antennas):
                share[n] = loading / (_RHO * diagonal[n] + noise)
            for i in range(2 * users):
                for n in range(antennas):
                    scaled[i, n] = rows[i, n] * share[n]
            gram = gram_matrix(scaled, columns)[0]
            multiply(inverse_with_ridge(gram, loading / (1 - _RHO), no_ridge), scaled, filters)
            _set_levels(filters, amplifies, level, antennas)
            _send(s[block], filters, level, symbols, linear, x[at, block].view(np.float64))


@loop
def _set_levels(filters: np.ndarray, amplifies: bool, level: np.ndarray, antennas: int) -> None:
    """What each real output sends, up to sign: in proportion to its row of T, or all alike."""
    squared_column_norms(filters, level)
    energy = 0.0
    for n in range(antennas):
        energy += level[n]
    for n in range(antennas):
        level[n] = (
            math.sqrt(level[n] / energy * antennas / 2)
            if amplifies and energy > 0
            else 1 / math.sqrt(2)
        )


@loop
def _send(
    s: np.ndarray,
    filters: np.ndarray,
    level: np.ndarray,
    symbols: np.ndarray,
    linear: np.ndarray,
    x: np.ndarray,
) -> None:
    """The signs of ``T s``, with ``filters`` holding ``T^H``, and ``x`` real."""
    vectors, users = s.shape
    for first in range(0, vectors, _VECTORS_AT_ONCE):
        count = min(_VECTORS_AT_ONCE, vectors - first)
        for at in range(count):
            for m in range(users):
                re, im = s[first + at, m].real, s[first + at, m].imag
                symbols[2 * at, m], symbols[2 * at, users + m] = re, im
                symbols[2 * at + 1, m], symbols[2 * at + 1, users + m] = im, -re
        multiply(symbols, filters, linear)
        for at in range(count):
            sent, real, imag = x[first + at], linear[2 * at], linear[2 * at + 1]
            for n in range(len(sent) // 2):
                size = level[n]
                sent[2 * n] = -size if real[n] < 0 else size
                sent[2 * n + 1] = -size if imag[n] < 0 else size
