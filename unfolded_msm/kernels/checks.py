"""The checks on values of ``Link.blocks`` for PSK in one call, for very short blocks."""

import numpy as np

from unfolded_msm.kernels.compiling import kernel

_AT_ONCE = 512


@kernel("the check of inputs")
def are_valid(h: np.ndarray, s: np.ndarray, bits: int, tolerance: float) -> bool:
    """Whether real ``h`` is finite and each ``|s^D + 1| <= tolerance``, for flat arrays."""
    valid = True
    for entry in h:
        valid &= abs(entry) < np.inf
    parts = np.empty((2, _AT_ONCE), np.float32)  # apart, so that the loops vectorise
    for first in range(0, len(s), _AT_ONCE):
        some, re, im = s[first : first + _AT_ONCE], parts[0], parts[1]
        for at in range(len(some)):
            re[at], im[at] = some[at].real, some[at].imag
        for _ in range(bits):
            for at in range(len(some)):
                re[at], im[at] = re[at] * re[at] - im[at] * im[at], (re[at] + re[at]) * im[at]
        for at in range(len(some)):
            valid &= (re[at] + 1) ** 2 + im[at] ** 2 <= tolerance**2
    return valid
