"""Per-channel set-up of the iteration, in double precision. Twin: ``lp.iteration.prepare``."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_msm.kernels.compiling import loop, routine
from unfolded_msm.kernels.lanes import PANEL, aligned_zeros

SILENT = 1e-12
"""A user this much weaker in amplitude than the strongest entry counts as all zero."""


class Channel(NamedTuple):
    """Matrices are stored as panels, the form ``multiply_panel`` reads."""

    weight: np.ndarray
    whitener: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    leverage: np.ndarray


@routine
def unit_rows(h: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Split ``h`` into rows of norm one ``[2, M, N]``, their norms, and a common scale."""
    users, antennas = h.shape
    peak = 0.0
    for m in range(users):
        for n in range(antennas):
            peak = max(peak, abs(h[m, n].real), abs(h[m, n].imag))
    scale = peak if peak > 0 else 1.0
    rows, norms = aligned_zeros((2, users, antennas), np.float64), np.empty(users)
    for m in range(users):
        energy = 0.0
        for n in range(antennas):
            rows[0, m, n], rows[1, m, n] = h[m, n].real / scale, h[m, n].imag / scale
            energy += rows[0, m, n] ** 2 + rows[1, m, n] ** 2
        norms[m] = math.sqrt(energy)
        factor = 1 / norms[m] if energy > 0 else 0.0
        for part in range(2):
            for n in range(antennas):
                rows[part, m, n] *= factor
    return rows, norms, scale


@routine
def prepare(h: np.ndarray, log_ridge: float, blend: float) -> Channel:
    """Everything the layers need of one channel ``[M, N]``."""
    users, antennas = h.shape
    rows, norms, _ = unit_rows(h)
    weight, energy = np.zeros(users, np.float32), 0.0
    for m in range(users):
        if norms[m] > SILENT:
            energy += 1 / norms[m] ** 2
        else:
            rows[:, m] = 0
    for m in range(users):
        if norms[m] > SILENT:
            weight[m] = math.sqrt(users / energy) / norms[m]

    whitener = _whitener(rows, math.exp(log_ridge), blend)
    whitened = aligned_zeros((2, users, antennas), np.float64)
    for m in range(users):
        for k in range(users):
            _add_row(whitened, m, whitener[0, m, k], whitener[1, m, k], rows, k)

    diagonal = np.zeros(antennas)
    for part in range(2):
        for m in range(users):
            for n in range(antennas):
                diagonal[n] += rows[part, m, n] * whitened[part, m, n]
    mean = max(diagonal.sum() / antennas, SILENT)
    leverage = np.empty(antennas, np.float32)
    for n in range(antennas):
        excess = diagonal[n] / mean - 1
        leverage[n] = excess / math.sqrt(1 + 4 * excess**2)

    backward = _panels(whitened.transpose(0, 2, 1), -1.0)
    return Channel(weight, _panels(whitener, 1.0), _panels(rows, 1.0), backward, leverage)


@routine
def _whitener(rows: np.ndarray, ridge: float, blend: float) -> np.ndarray:
    _, users, antennas = rows.shape
    matrix = aligned_zeros((2, users, users), np.float64)
    for m in range(users):
        for k in range(m + 1):
            real = imag = 0.0
            for n in range(antennas):
                real += rows[0, m, n] * rows[0, k, n] + rows[1, m, n] * rows[1, k, n]
                imag += rows[1, m, n] * rows[0, k, n] - rows[0, m, n] * rows[1, k, n]
            matrix[0, m, k], matrix[1, m, k] = real, imag
            matrix[0, k, m], matrix[1, k, m] = real, -imag
    norm_bound = 1.0
    for m in range(users):
        row_sum = 0.0
        for k in range(users):
            row_sum += math.sqrt(matrix[0, m, k] ** 2 + matrix[1, m, k] ** 2)
        norm_bound = max(norm_bound, row_sum)
        matrix[0, m, m] += ridge

    # Gauss-Jordan in place. A positive definite matrix has real pivots and needs no exchanges.
    for k in range(users):
        inverse_pivot = 1 / matrix[0, k, k]
        matrix[0, k, k], matrix[1, k, k] = 1.0, 0.0
        for part in range(2):
            for column in range(users):
                matrix[part, k, column] *= inverse_pivot
        for m in range(users):
            if m != k:
                real, imag = matrix[0, m, k], matrix[1, m, k]
                matrix[0, m, k] = matrix[1, m, k] = 0.0
                _add_row(matrix, m, -real, -imag, matrix, k)

    for m in range(users):
        for part in range(2):
            for k in range(users):
                matrix[part, m, k] *= 1 - blend
        matrix[0, m, m] += blend / norm_bound
    return matrix


@loop
def _add_row(to: np.ndarray, m: int, real: float, imag: float, source: np.ndarray, k: int) -> None:
    """``to[m] += (real + j imag) source[k]``, for matrices split as ``[2, rows, columns]``."""
    for n in range(to.shape[2]):
        a, b = source[0, k, n], source[1, k, n]
        to[0, m, n] += real * a - imag * b
        to[1, m, n] += real * b + imag * a


@routine
def _panels(matrix: np.ndarray, imag_sign: float) -> np.ndarray:
    _, rows, depth = matrix.shape
    panels = aligned_zeros((-(-rows // PANEL), depth, 3, PANEL), np.float32)
    for panel in range(len(panels)):
        for k in range(depth):
            for row in range(min(PANEL, rows - panel * PANEL)):
                at = np.uint64(panel * PANEL + row)
                a, b = matrix[0, at, k], imag_sign * matrix[1, at, k]
                panels[panel, k, 0, row] = a
                panels[panel, k, 1, row] = -(a + b)
                panels[panel, k, 2, row] = b - a
    return panels
