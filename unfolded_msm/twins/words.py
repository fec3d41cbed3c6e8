"""The integer network's word lengths and tables. ``docs/integer.md`` shows their use."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from unfolded_msm.errors import InputError, check_integer

FRACTION = 12
"""The bits after the point, in symbols, amplitudes and every factor that names no other count."""
ONE = 1 << FRACTION
WORD = 2**15 - 1
"""Where a 16-bit word saturates, on either side."""
LONG_WORD = 2**31 - 1
LARGEST_MEMORY = 4 * ONE - 1
"""Of the field, so that its product with a field of 14 bits fits 16."""
LARGEST_STEP = 28_000
"""So that the field's other three terms sum inside 16 bits."""
LARGEST_RMS = 2**20
"""Of the linear precoder, so that its square times a long word fits 64 bits."""


def largest(bits: int) -> int:
    """Words are symmetric, so the most negative value is never used."""
    return (1 << (bits - 1)) - 1


@dataclass(frozen=True)
class WordLengths:
    """The bits of the integer network's words, with their signs.

    Attributes:
        channel: The entries of the channel, in the product that finds what the users receive.
        x: The other operand of that product.
        whitened: The entries of the whitened channel, in the product back to the antennas.
        dual: The other operand of that one, scaled for each vector to fill its word.
        field: The state at each antenna. It may have up to 14 bits, and those above up to 12.
        fraction: Those of the field's bits that lie after the point; at most 8.
    """

    channel: int = 8
    x: int = 6
    whitened: int = 6
    dual: int = 7
    field: int = 14
    fraction: int = 6

    def __post_init__(self) -> None:
        for name, bits in vars(self).items():
            limits = {"field": (3, 14), "fraction": (1, 8)}.get(name, (2, 12))
            check_integer(f"the word length of {name}", bits, *limits)
            object.__setattr__(self, name, int(bits))
        if self.field < self.fraction + 2:
            raise InputError(
                f"a field of {self.field} bits has no room for {self.fraction} after the point"
            )


class Layer(NamedTuple):
    """One layer's scalars on one channel. Most are those of ``scalars.Step``."""

    extrapolation: Any
    retention: Any  # 1 + growth
    offset: Any
    damping: Any
    radial_step: Any
    radial_memory: Any
    tangential_memory: Any
    frozen_step: Any
    frozen_push: Any
    field_memory: Any
    momentum: Any
    step: Any  # a long word with 16 bits after the point


class Limits(NamedTuple):
    """The largest value of each of the ``WordLengths``, and its ``fraction``."""

    channel: int
    x: int
    whitened: int
    dual: int
    field: int
    fraction: int


class Regions(NamedTuple):
    """The constellation. PSK uses the first two, and QAM the third."""

    sin: int
    cos: int
    last_threshold: int
    needs_gain: int


class Scales(NamedTuple):
    """The single numbers of one channel."""

    forward_shift: int  # brings any sum of its product inside 16 bits; negative is to the left
    backward_shift: int
    pinning: int
    own_gain: int  # the first field's RMS, in its own units; this and the rest are long words
    common_gain: int  # the part of its gain that all vectors share, in the format of `step`
    rms_unit: int  # from the backward product to the linear precoder; 40 bits after the point
    least_overlap: int


class Tables(NamedTuple):
    """All that the layers know of a channel and a power. A last axis of 2 is real, imaginary."""

    forward: np.ndarray  # [M, N, 2] Hn, with each user's peak at the largest value
    backward: np.ndarray  # [N, M, 2] (P Hn)^H, likewise
    whitener: np.ndarray  # [M, M, 2] P times the weights
    forward_scale: np.ndarray  # [M] from the forward product to the user's own unit
    backward_scale: np.ndarray  # [M] from that unit to the backward product
    weight: np.ndarray  # [M] the user's target at an amplitude of one, in its unit
    leakage: np.ndarray  # [M]
    dual_weight: np.ndarray  # [M] the user's share in the mean dual
    layers: np.ndarray  # [K, 12] each row is a Layer
    own: np.ndarray  # [K, N] x's factor in the next field
    gain: np.ndarray  # [K, N] the ascent's, with 15 bits after the point
    scales: Scales
    regions: Regions
    limits: Limits
