"""The numbers that a torch definition and its kernel must share."""

import math

import numpy as np

from unfolded_msm import twins

LEVEL = 1 / math.sqrt(2)
"""What each real output of a 1-bit DAC sends, up to sign; also the half-width of its box."""

# The iteration.

SILENT = 1e-12
"""A user this much weaker in amplitude than the strongest entry counts as all zero."""
LARGEST_COHERENCE = 4.0
"""The most that training sees."""
INVERSE_SNR_RANGE = 1e-9, 1e4
"""Outside this range a user's noise is either nothing or everything."""
LEAST_WIENER_GAIN = 1e-5
"""The floor on the share of its target that the whitener delivers to a user."""
LARGEST_LOG_SNR = 12.0
"""Keeps the exponentials that share the power between users inside single precision."""
WATER_STEPS = 6
"""Newton steps on the level that decides the users' shares."""
NOISY_KNEES = 2.0, 16.0
"""Squared margins, in noise deviations, at which the two features of the SNR are half on."""
CHANNEL_FEATURES = (
    *("coherence", "drowned", "noisy", "given_up"),
    *("spread", "alike", "noisy_spread", "noisy_alike"),
)
"""What the layers' scalars have slopes in. Without the power there is only the first."""
USUAL_SPREAD, USUAL_COHERENCE = 0.25, 0.35
"""i.i.d. channels at 128 x 16 stay below these, from which ``spread`` and ``alike`` count."""
GOLDEN_RATIO = 0.6180339887498949
"""Its multiples, modulo one, are all distinct and evenly spread."""

# The ADMM layers.

LEAST_SQUARED_MARGIN = 0.1
"""Over the noise's power. Below it, more power no longer changes how far a free gain is pushed."""

# The quantised Wiener filter.

LOADING_RANGE = 1e-30, 1e30
"""Of the noise on the Gram matrix's diagonal, for a channel whose entries are near one."""

# The simplex.

FEASIBLE = 1e-11
"""How far a basic variable may lie outside its bounds."""
PIVOT = 1e-11
"""The smallest usable pivot, relative to the norm of its row of the inverse."""
CRASH_PIVOT = 1e-4
"""The smallest pivot taken while building the first basis, where there is a choice."""
CLOSED = 1e-9
"""A relative gap above this means that small pivots have spoilt the inverse."""
ROUNDS = 4
"""How often a vector is optimised, with the inverse refreshed in between."""
REFINEMENTS = 2
"""Steps of iterative refinement on the primal and the dual, once small pivots are suspected."""
TIE_BREAK = 1e-13
"""Size of the costs put on x so that ties cannot make the method cycle."""


def tie_costs(entries: int) -> np.ndarray:
    """Distinct tiny costs, one per entry of x."""
    return TIE_BREAK * (0.5 + np.arange(entries) * GOLDEN_RATIO % 1)


# Coordinate descent.

COUPLED_SAMPLES = 16
"""With OFDM, the time samples to either side that see a sample's move at once."""

# The flips.

TRIES = 3
"""Stop when this many of the screen's best flips all fail the exact test."""
HOPELESS = 1.2
"""... or when the next would raise the screen's own score by this factor."""
LEAST_GAIN = 1e-4
"""A flip must lower the summed error probability by this fraction."""
LARGEST_MARGIN = 10.0
"""Noise is raised until the mean margin is at most this many deviations, so Q cannot underflow."""
LARGEST_SLOPE = 12.0
"""Caps the screen's exponent for a typical flip. By then the worst margin decides anyway."""

twins.watch(globals())
