"""The checks on values of ``Link.blocks`` for PSK in one call, for very short blocks."""

import numpy as np

from unfolded_msm.kernels.compiling import kernel


@kernel
def are_valid(h: np.ndarray, s: np.ndarray, bits: int, tolerance: float) -> bool:
    """Whether real ``h`` is finite and each ``|s^D + 1| <= tolerance``, for flat arrays."""
    valid = True
    for entry in h:
        valid &= abs(entry) < np.inf
    powers = s.copy()
    for _ in range(bits):
        for at in range(len(powers)):
            powers[at] *= powers[at]
    for power in powers:
        valid &= (power.real + 1) ** 2 + power.imag**2 <= tolerance**2
    return valid
