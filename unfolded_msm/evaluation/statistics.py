"""Error rates with 95% intervals, taking the channel as the independent unit."""

import math
from typing import Any, NamedTuple

import numpy as np

BATCHES = 100
"""The channels are dealt into this many, whose sums are kept. Up to here, each is one channel."""
SMALLEST_RATE = 1e-100
"""Expected errors below this count as zero, so that their squares cannot underflow."""
LEAST_VECTORS = 20
LEAST_CHANNELS = 4
# Errors that rest on under this share of the vectors have a heavy tail. A run then usually misses
# its far end, and both its mean and its spread come out low.
_HEAVY_SHARE = 0.05
_TAIL_ALLOWANCE = 2.0  # in relative standard errors of that many equal vectors
# An event never seen in n trials has probability below this over n, at 95% confidence.
UNSEEN = -math.log(0.05)


class Estimate(NamedTuple):
    """A measured value with its 95% interval: for one point, or as arrays over all points.

    If ``is_bound``, no errors were found and ``value`` is an upper bound.
    """

    value: Any
    low: Any
    high: Any
    is_bound: Any = False
    reliable: Any = True

    def __str__(self) -> str:
        if self.is_bound:
            return f"<{self.value:.1e}"
        return f"{self.value:.2e}{'' if self.reliable else '?'}"


def error_rate(
    *,
    total: np.ndarray,
    channel_squares: np.ndarray,
    effective_vectors: np.ndarray,
    channels: np.ndarray,
    trials: Any,
    symbols: int,
    vectors: Any,
    counted: Any,
) -> Estimate:
    """Student's t interval for the mean over channels, on a log scale as rates are skewed.

    Args:
        total: Errors over all channels.
        channel_squares: The sum of each channel's squared errors.
        effective_vectors: How many vectors the errors rest on.
        channels: How many channels there were.
        trials: Bits, or symbols, per channel.
        symbols: The chances, on each channel, for an error that has not been seen.
        vectors: Vectors per channel.
        counted: Whether the errors are counts and not expectations.
    """
    from scipy.special import stdtrit

    is_bound = total == 0
    errors = np.where(is_bound, 1, total)
    effective_channels = errors**2 / np.where(is_bound, 1, channel_squares)
    degrees = np.maximum(channels - 1, 1)
    relative_variance = (channels / effective_channels - 1).clip(min=0) / degrees
    # Equal counts on a few channels are luck, not precision.
    relative_variance = np.maximum(relative_variance, np.where(counted, 1 / errors, 0))
    factor = np.exp(stdtrit(degrees, 0.975) * np.sqrt(relative_variance))
    value = total / (channels * np.float64(trials))

    is_even = effective_vectors >= _HEAVY_SHARE * channels * np.float64(vectors)
    # With a heavy tail and hardly any errors, one vector not yet drawn could outweigh the run.
    enough = (effective_vectors >= LEAST_VECTORS) & (is_even | (total >= UNSEEN))
    reliable = enough & (effective_channels >= LEAST_CHANNELS)
    tail = np.exp(_TAIL_ALLOWANCE / np.sqrt(effective_vectors.clip(min=1)))
    # Where a few vectors decide, a worse one may simply not have come up yet.
    unseen = UNSEEN / (channels * float(symbols))
    high = value * factor * np.where(is_even | counted, 1, tail)
    high += np.where(enough & (is_even | counted), 0, unseen)
    low, high = np.where(channels > 1, value / factor, 0), np.where(channels > 1, high, 1)
    value = np.where(is_bound, np.where(counted, unseen.clip(max=1), SMALLEST_RATE), value)
    return Estimate(value, low, high.clip(max=1), is_bound, reliable)


def batch_sizes(channels: Any) -> np.ndarray:
    """``[BATCHES, ...]``: the channels in each."""
    return np.add.outer(np.arange(BATCHES)[::-1], channels) // BATCHES


def paired_half_width(shares: np.ndarray, channels: int) -> float:
    """Student's, for a figure that each batch moves by its share."""
    from scipy.special import stdtrit

    if (count := min(channels, BATCHES)) < 2:
        return math.inf
    variance = np.square(shares).sum() * count / (count - 1)
    return float(stdtrit(count - 1, 0.975) * math.sqrt(variance))


def around(mean: np.ndarray, variance: np.ndarray, channels: np.ndarray) -> Estimate:
    """Student's interval, from the variance between channels; unbounded if that is unknown."""
    from scipy.special import stdtrit

    degrees, known = np.maximum(channels - 1, 1), (channels > 1) & np.isfinite(variance)
    half = np.where(known, stdtrit(degrees, 0.975) * np.sqrt(variance.clip(0) / degrees), np.inf)
    return Estimate(mean, mean - half, mean + half, reliable=known)
