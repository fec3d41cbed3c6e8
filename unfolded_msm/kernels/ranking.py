"""Take the few smallest of many numbers in order, by integer minima, which vectorise."""

import numpy as np

from unfolded_msm.kernels.compiling import inlined, loop

NEVER = np.iinfo(np.int64).max
"""The key of an entry that must not be taken."""

_INDEX_BITS = 14  # holds 2 * (MAX_ANTENNAS + MAX_USERS)


@inlined
def make_key(size: float, index: int) -> int:
    """Pack a non-negative number with its index, in place of its last bits."""
    bits = int(np.float64(size).view(np.int64)) & NEVER
    return (bits >> _INDEX_BITS << _INDEX_BITS) | index


@loop
def pop_smallest(keys: np.ndarray, count: int) -> int:
    """Remove the smallest of the first ``count`` keys and return its index, or -1."""
    smallest = NEVER
    for j in range(count):
        smallest = min(smallest, keys[j])
    if smallest == NEVER:
        return -1
    index = smallest & ((1 << _INDEX_BITS) - 1)
    keys[index] = NEVER
    return index
