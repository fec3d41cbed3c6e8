"""Per-channel set-up of the iteration, in double precision. Twin: ``lp.iteration.prepare``.

A complex matrix is held as its real part above its imaginary part, ``[2M, padded columns]``.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from unfolded_msm.kernels.compiling import loop, routine
from unfolded_msm.kernels.dense import dot, exchange, multiply, padded_zeros
from unfolded_msm.kernels.lanes import PANEL, aligned_zeros
from unfolded_msm.kernels.steps import Start

SILENT = 1e-12
"""A user this much weaker in amplitude than the strongest entry counts as all zero."""
LARGEST_COHERENCE = 4.0
"""The most that training sees."""

_START_SIZE = len(Start._fields)


class Channel(NamedTuple):
    """Matrices are stored as panels, the form ``multiply_panel`` reads."""

    antennas: int
    coherence: float
    gain: float
    weight: np.ndarray
    whitener: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    leverage: np.ndarray  # padded to whole panels


@routine
def unit_rows(h: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Split ``h`` ``[M, N]`` into rows of norm one, their norms, and a common scale."""
    users, antennas = h.shape
    largest: Any = 0  # non-negative numbers sort as their bits do, and integer maxima vectorise
    for bits in h.reshape(-1).view(np.int64):
        largest = max(largest, bits & np.iinfo(np.int64).max)
    scale = max(np.int64(largest).view(np.float64), 1e-300)
    rows, norms, shrink = padded_zeros(2 * users, antennas), np.empty(users), 1 / scale
    for m in range(users):
        real, imag = rows[m], rows[users + m]
        for n in range(antennas):
            real[n], imag[n] = h[m, n].real * shrink, h[m, n].imag * shrink
        norms[m] = math.sqrt(dot(real, real, antennas) + dot(imag, imag, antennas))
        _scale_user(rows, m, 1 / norms[m] if norms[m] > 0 else 0.0)
    return rows, norms, scale


@routine
def prepare(h: np.ndarray, start: np.ndarray) -> Channel:
    """Everything the layers need of one channel ``[M, N]``."""
    users, antennas = h.shape
    rows, norms, _ = unit_rows(h)
    weight, energy = np.zeros(users, np.float32), 0.0
    for m in range(users):
        if norms[m] > SILENT:
            energy += 1 / norms[m] ** 2
        else:
            _scale_user(rows, m, 0.0)
    for m in range(users):
        if norms[m] > SILENT:
            weight[m] = math.sqrt(users / energy) / norms[m]

    columns = padded_zeros(antennas, 2 * users)
    for n in range(antennas):
        for i in range(2 * users):
            columns[n, i] = rows[i, n]
    gram, energy = _gram(rows, columns)
    coherence = (max(energy / users - 1, 0.0) * antennas + 1) / users
    coherence = min(max(math.log(coherence), 0.0), LARGEST_COHERENCE)
    first = Start(*to_fixed_tuple(start[0] + coherence * start[1], _START_SIZE))
    whitener = _whitener(gram, math.exp(first.log_ridge), first.blend)
    whitened, diagonal = padded_zeros(2 * users, antennas), np.zeros(antennas)
    multiply(whitener, rows, whitened)
    for i in range(2 * users):
        for n in range(antennas):
            diagonal[n] += rows[i, n] * whitened[i, n]

    mean = max(diagonal.sum() / antennas, SILENT)
    leverage = np.zeros(-(-antennas // PANEL) * PANEL, np.float32)
    for n in range(antennas):
        excess = diagonal[n] / mean - 1
        leverage[n] = excess / math.sqrt(1 + 4 * excess**2)

    return Channel(
        antennas,
        coherence,
        math.exp(first.log_gain),
        weight,
        _panels(whitener, users, users, (0, users), 1.0),
        _panels(columns, users, antennas, (0, users), 1.0),
        _panels(whitened, antennas, users, (users, 0), -1.0),
        leverage,
    )


@routine
def _gram(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
    """``G = Hn Hn^H`` as the real matrix ``[[Re, -Im], [Im, Re]]``, and ``||G||_F^2``."""
    size, users = len(rows), len(rows) // 2
    products, gram, energy = padded_zeros(size, size), padded_zeros(size, size), 0.0
    multiply(rows, columns, products)
    for m in range(users):
        for k in range(users):
            real = products[m, k] + products[users + m, users + k]
            imag = products[users + m, k] - products[m, users + k]
            gram[m, k] = gram[users + m, users + k] = real
            gram[users + m, k], gram[m, users + k] = imag, -imag
            energy += real**2 + imag**2
    return gram, energy


@routine
def _whitener(matrix: np.ndarray, ridge: float, blend: float) -> np.ndarray:
    """Turn G into P, in place."""
    size, users, norm_bound = len(matrix), len(matrix) // 2, 1.0
    for m in range(users):
        row_sum = 0.0
        for k in range(users):
            row_sum += math.sqrt(matrix[m, k] ** 2 + matrix[users + m, k] ** 2)
        norm_bound = max(norm_bound, row_sum)
    for i in range(size):
        matrix[i, i] += ridge

    # Gauss-Jordan. A positive definite matrix needs no pivoting.
    direction = padded_zeros(1, size)[0]
    for i in range(size):
        for k in range(size):
            direction[k], matrix[i, k] = matrix[i, k], 0.0
        matrix[i, i] = 1.0
        exchange(matrix, direction, i)
    for i in range(size):
        for k in range(size):
            matrix[i, k] *= 1 - blend
        matrix[i, i] += blend / norm_bound
    return matrix


@loop
def _scale_user(rows: np.ndarray, m: int, factor: float) -> None:
    for row in (rows[m], rows[len(rows) // 2 + m]):
        for n in range(len(row)):
            row[n] *= factor


@routine
def _panels(
    source: np.ndarray, rows: int, depth: int, to_imag: tuple[int, int], sign: float
) -> np.ndarray:
    """Panels of a complex matrix ``[rows, depth]``, given as its transpose.

    Each imaginary part lies ``to_imag`` away from its real part, and is multiplied by ``sign``.
    """
    panels = aligned_zeros((-(-rows // PANEL), depth, 3, PANEL), np.float32)
    for panel in range(len(panels)):
        first = panel * PANEL
        for k in range(depth):
            real, imag = source[k, first:], source[k + to_imag[0], first + to_imag[1] :]
            for row in range(min(PANEL, rows - first)):
                a, b = real[row], sign * imag[row]
                panels[panel, k, 0, row] = a
                panels[panel, k, 1, row] = -(a + b)
                panels[panel, k, 2, row] = b - a
    return panels
