"""How the power is shared between users. Twin, with the method: ``lp.whitening._share_power``."""

import math

import numpy as np

from unfolded_msm.constants import (
    LARGEST_LOG_SNR,
    LEAST_WIENER_GAIN,
    NOISY_KNEES,
    SILENT,
    WATER_STEPS,
)
from unfolded_msm.kernels.compiling import routine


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
