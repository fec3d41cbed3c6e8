"""Per-channel set-up of the iteration, in double precision. Twin: ``lp.whitening.prepare``.

A complex matrix is held as its real part above its imaginary part, ``[2M, padded columns]``.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from unfolded_msm.kernels.compiling import exact_routine, loop, routine
from unfolded_msm.kernels.dense import dot, exchange, largest_size, multiply, padded_zeros
from unfolded_msm.kernels.lanes import aligned_zeros
from unfolded_msm.kernels.panels import PANEL, panels_of
from unfolded_msm.twins.constants import (
    CHANNEL_FEATURES,
    GOLDEN_RATIO,
    INVERSE_SNR_RANGE,
    LARGEST_COHERENCE,
    LARGEST_LOG_SNR,
    LEAST_WIENER_GAIN,
    NOISY_KNEES,
    SILENT,
    USUAL_COHERENCE,
    USUAL_SPREAD,
    WATER_STEPS,
)
from unfolded_msm.twins.scalars import Noise, Start

_START_SIZE, _NOISE_SIZE = len(Start._fields), len(Noise._fields)
_FEATURES = len(CHANNEL_FEATURES)


class Matrices(NamedTuple):
    whitener: np.ndarray  # P
    rows: np.ndarray  # Hn
    columns: np.ndarray  # its transpose
    whitened: np.ndarray  # P Hn


class Panels(NamedTuple):
    whitener: np.ndarray  # P
    forward: np.ndarray  # Hn
    backward: np.ndarray  # (P Hn)^H


class Channel(NamedTuple):
    """``whiten`` gives it with :class:`Matrices`, and ``in_panels`` with :class:`Panels`."""

    antennas: int
    knows_power: bool
    steps: np.ndarray  # [K, 15] the layers' scalars on this channel
    gain: float
    pinning: float
    common: float
    mean_amplitude: float  # at which the linear precoder has full mean power
    weight: np.ndarray
    leakage: np.ndarray
    leverage: np.ndarray  # padded to whole panels
    matrices: Any


@routine
def unit_rows(h: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Split ``h`` ``[M, N]`` into rows of norm one, their norms, and a common scale."""
    users, antennas = h.shape
    scale = max(largest_size(h.reshape(-1).view(np.float64)), 1e-300)
    rows, norms, shrink = padded_zeros(2 * users, antennas), np.empty(users), 1 / scale
    for m in range(users):
        real, imag = rows[m], rows[users + m]
        for n in range(antennas):
            real[n], imag[n] = h[m, n].real * shrink, h[m, n].imag * shrink
        norms[m] = math.sqrt(dot(real, real, antennas) + dot(imag, imag, antennas))
        _scale_user(rows, m, 1 / norms[m] if norms[m] > 0 else 0.0)
    return rows, norms, scale


@routine
def whiten(
    h: np.ndarray,
    start: np.ndarray,
    steps: np.ndarray,
    noise: np.ndarray | None,
    power: float,
    half_distance: float,
    kurtosis: float,
    coarseness: float,
) -> Channel:
    """Everything the layers need of one channel ``[M, N]``."""
    users, antennas = h.shape
    rows, norms, scale = unit_rows(h)
    weight, noise_ridge, features = np.zeros(users), np.zeros(users), np.zeros(_FEATURES)
    for m in range(users):
        if norms[m] > SILENT:
            weight[m] = 1 / norms[m]
        else:
            _scale_user(rows, m, 0.0)

    columns = transposed(rows, antennas)
    gram, energy = gram_matrix(rows, columns)
    coherence = (max(energy / users - 1, 0.0) * antennas + 1) / users
    features[0] = coherence = min(max(math.log(coherence), 0.0), LARGEST_COHERENCE)
    first = Start(*to_fixed_tuple(_on_channel(start, coherence), _START_SIZE))

    leakage = aligned_zeros((1, users), np.float32)[0]
    if noise is not None:
        scalars = Noise(*to_fixed_tuple(_on_channel(noise, coherence), _NOISE_SIZE))
        variance = np.zeros(users)
        distortion = math.exp(scalars.log_distortion) * coarseness * (users / antennas) ** 2
        for m in range(users):
            inverse_snr = users / (power * (norms[m] * scale) ** 2)
            inverse_snr = min(max(inverse_snr, INVERSE_SNR_RANGE[0]), INVERSE_SNR_RANGE[1])
            noise_ridge[m] = math.exp(scalars.log_ridge) * inverse_snr
            variance[m] = inverse_snr + distortion
            leakage[m] = scalars.leakage * noise_ridge[m]
    whitener = inverse_with_ridge(gram, math.exp(first.log_ridge), noise_ridge)
    if noise is not None:
        log_sharpness = scalars.log_sharpness + math.log(2 * half_distance**2)
        share_power(whitener, noise_ridge, variance, log_sharpness, weight, features)
    _blend(whitener, gram, first.blend, noise_ridge)
    whitened = padded_zeros(2 * users, antennas)
    multiply(whitener, rows, whitened)

    unit_weight, energy = _at_unit_rms(weight, norms), 0.0
    if noise is not None:
        features[4] = max(_spread(whitener, unit_weight, kurtosis) - USUAL_SPREAD, 0.0)
        features[5] = max(coherence - USUAL_COHERENCE, 0.0) / 2
        features[6], features[7] = features[2] * features[4], features[2] * features[5]
    for i in range(2 * users):
        energy += dot(whitened[i], whitened[i], antennas) * unit_weight[i % users] ** 2
    return Channel(
        antennas=antennas,
        knows_power=noise is not None,
        steps=_layer_scalars(steps, features),
        gain=math.exp(first.log_gain),
        pinning=min(max(first.pinning, 0.0), 1.0),
        common=min(max(first.common, 0.0), 1.0),
        mean_amplitude=1 / max(math.sqrt(energy / (2 * antennas)), SILENT),
        weight=unit_weight,
        leakage=leakage,
        leverage=_leverage(rows, whitened, antennas, first.stagger),
        matrices=Matrices(whitener, rows, columns, whitened),
    )


@routine
def in_panels(channel: Channel, strip: int) -> Channel:
    """With its matrices in strips of this many rows."""
    users, antennas, plain = len(channel.weight), channel.antennas, channel.matrices
    whitener = panels_of(plain.whitener, users, users, (0, users), 1.0, strip)
    forward = panels_of(plain.columns, users, antennas, (0, users), 1.0, strip)
    backward = panels_of(plain.whitened, antennas, users, (users, 0), -1.0, strip)
    return Channel(*channel[:-1], Panels(whitener, forward, backward))


@routine
def transposed(rows: np.ndarray, width: int) -> np.ndarray:
    """Of the first ``width`` columns, padded in its turn."""
    columns = padded_zeros(width, len(rows))
    for n in range(width):
        for i in range(len(rows)):
            columns[n, i] = rows[i, n]
    return columns


@routine
def share_power(
    inverse: np.ndarray,
    ridge: np.ndarray,
    variance: np.ndarray,
    log_sharpness: float,
    weight: np.ndarray,
    features: np.ndarray,
) -> None:
    """Write the users' targets to ``weight``, and the SNR's three features after the first."""
    users = len(weight)
    wiener_gain, rho, mean_rho = np.empty(users), np.empty(users), 0.0
    for m in range(users):
        wiener_gain[m] = max(1 - ridge[m] * inverse[m, m], LEAST_WIENER_GAIN)
        log_rho = log_sharpness - math.log(variance[m] * inverse[m, m] / wiener_gain[m])
        rho[m] = math.exp(min(max(log_rho, -LARGEST_LOG_SNR), LARGEST_LOG_SNR))
        mean_rho += rho[m] / users

    lowest = log_level = -math.log(mean_rho)
    for _ in range(WATER_STEPS):
        spent = slope = 0.0
        for m in range(users):
            exponent = 2 * math.log(rho[m]) + log_level
            spent += _softplus(exponent) / rho[m] / users
            slope += 1 / (1 + math.exp(-exponent)) / rho[m] / users
        log_level = max(log_level - math.log(spent) * spent / slope, lowest)

    for m in range(users):
        gamma_squared = _softplus(2 * math.log(rho[m]) + log_level)
        weight[m] = math.sqrt(variance[m] * gamma_squared + SILENT**2) / wiener_gain[m]
        for at in range(2):
            features[1 + at] += NOISY_KNEES[at] / (NOISY_KNEES[at] + gamma_squared) / users
        features[3] += (1 - wiener_gain[m]) / users


@routine
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@routine
def _on_channel(scalars: np.ndarray, coherence: float) -> np.ndarray:
    values = np.zeros(scalars.shape[1])
    for i in range(len(values)):
        values[i] = scalars[0, i] + coherence * scalars[1, i]
    return values


@exact_routine
def _layer_scalars(steps: np.ndarray, features: np.ndarray) -> np.ndarray:
    rows, layers, size = steps.shape
    table = aligned_zeros((layers, size), np.float32)
    for row in range(rows):
        feature = np.float32(features[row - 1] if row else 1.0)
        for layer in range(layers):
            for i in range(size):
                table[layer, i] += feature * steps[row, layer, i]
    return table


@routine
def _at_unit_rms(weight: np.ndarray, norms: np.ndarray) -> np.ndarray:
    users, energy = len(weight), 0.0
    scaled = aligned_zeros((1, users), np.float32)[0]
    for m in range(users):
        energy += weight[m] ** 2 if norms[m] > SILENT else 0.0
    for m in range(users):
        if norms[m] > SILENT:
            scaled[m] = math.sqrt(users / energy) * weight[m]
    return scaled


@routine
def _leverage(rows: np.ndarray, whitened: np.ndarray, antennas: int, stagger: float) -> np.ndarray:
    diagonal, mean = np.zeros(antennas), 0.0
    for i in range(len(rows)):
        for n in range(antennas):
            diagonal[n] += rows[i, n] * whitened[i, n]
    for n in range(antennas):
        mean += diagonal[n]
    mean = max(mean / antennas, SILENT)
    leverage = aligned_zeros((1, -(-antennas // PANEL) * PANEL), np.float32)[0]
    for n in range(antennas):
        excess = diagonal[n] / mean - 1
        leverage[n] = excess / math.sqrt(1 + 4 * excess**2) + stagger * (n * GOLDEN_RATIO % 1 - 0.5)
    return leverage


@loop
def _spread(whitener: np.ndarray, weight: np.ndarray, kurtosis: float) -> float:
    users, mean, variance = len(weight), 0.0, 0.0
    for m in range(users):
        own = whitener[m, m] * weight[m] ** 2
        mean, variance = mean + own, variance - (2 - kurtosis) * own**2
        for k in range(users):
            size = whitener[m, k] ** 2 + whitener[users + m, k] ** 2
            variance += size * (weight[m] * weight[k]) ** 2
    return math.sqrt(max(variance, 0.0)) / max(mean, SILENT)


@routine
def gram_matrix(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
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
def inverse_with_ridge(gram: np.ndarray, ridge: float, noise_ridge: np.ndarray) -> np.ndarray:
    """Of G plus the ridges, by Gauss-Jordan. A positive definite matrix needs no pivoting."""
    size, users = len(gram), len(noise_ridge)
    matrix, direction = padded_zeros(size, size), padded_zeros(1, size)[0]
    for i in range(size):
        for k in range(size):
            matrix[i, k] = gram[i, k]
        matrix[i, i] += ridge + noise_ridge[i % users]
    for i in range(size):
        for k in range(size):
            direction[k], matrix[i, k] = matrix[i, k], 0.0
        matrix[i, i] = 1.0
        exchange(matrix, direction, i)
    return matrix


@loop
def _blend(inverse: np.ndarray, gram: np.ndarray, blend: float, noise_ridge: np.ndarray) -> None:
    """Turn the inverse into P, in place."""
    size, users, norm_bound = len(gram), len(noise_ridge), 1.0
    for m in range(users):
        row_sum = 0.0
        for k in range(users):
            row_sum += math.sqrt(gram[m, k] ** 2 + gram[users + m, k] ** 2)
        norm_bound = max(norm_bound, row_sum)
    for i in range(size):
        for k in range(size):
            inverse[i, k] *= 1 - blend
        inverse[i, i] += blend / (norm_bound + noise_ridge[i % users])


@loop
def _scale_user(rows: np.ndarray, m: int, factor: float) -> None:
    for row in (rows[m], rows[len(rows) // 2 + m]):
        for n in range(len(row)):
            row[n] *= factor
