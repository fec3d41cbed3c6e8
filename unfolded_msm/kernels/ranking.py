"""Take the few smallest of many numbers in order, by minima, which vectorise."""

import math

import numpy as np

from unfolded_msm.kernels.compiling import inlined, loop, routine
from unfolded_msm.kernels.dense import GROUP, padded_zeros
from unfolded_msm.kernels.lanes import doubles, least, load, minimum

NEVER = math.inf
"""The key of an entry that must not be taken."""

_INDEX = (1 << 14) - 1  # holds 2 * (MAX_ANTENNAS + MAX_USERS)
_SMALLEST, _LARGEST = 1e-300, 1e300  # so that a key is neither subnormal nor NaN


@routine
def new_keys(count: int) -> np.ndarray:
    """At least that many, all ``NEVER``."""
    keys = padded_zeros(1, count)[0]
    for j in range(len(keys)):
        keys[j] = NEVER
    return keys


@inlined
def make_key(size: float, index: int) -> float:
    """Pack a non-negative number with its index, in place of its last bits."""
    bounded = abs(size) + _SMALLEST if abs(size) < _LARGEST else _LARGEST
    return np.int64(np.float64(bounded).view(np.int64) & ~_INDEX | index).view(np.float64)


@loop
def pop_smallest(keys: np.ndarray, count: int) -> int:
    """Remove the smallest key and return its index, or -1. From ``count`` on, all are ``NEVER``."""
    lanes = doubles() + NEVER
    for first in range(0, count, GROUP):
        lanes = minimum(load(lanes, keys, (first,)), lanes)
    smallest = least(lanes)
    if smallest == NEVER:
        return -1
    index = int(np.float64(smallest).view(np.int64)) & _INDEX
    keys[index] = NEVER
    return index
