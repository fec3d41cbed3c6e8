"""Error rates with 95% intervals, taking the channel as the independent unit."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_msm.evaluation.block import SMALLEST_RATE

LEAST_VECTORS = 20
LEAST_CHANNELS = 4
# An event never seen in n trials has probability below this over n, at 95% confidence.
_UNSEEN = -math.log(0.05)


class ErrorRate(NamedTuple):
    """Arrays over points. Where ``is_bound``, there were no errors and ``value`` is a bound."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_bound: np.ndarray
    reliable: np.ndarray


def error_rate(
    *,
    total: np.ndarray,
    channel_squares: np.ndarray,
    effective_vectors: np.ndarray,
    channels: np.ndarray,
    trials: int,
    symbols: int,
    counted: bool,
) -> ErrorRate:
    """Student's t interval for the mean over channels, on a log scale as rates are skewed.

    Args:
        total: Errors over all channels.
        channel_squares: The sum of each channel's squared errors.
        effective_vectors: How many vectors the errors rest on.
        channels: How many channels there were.
        trials: Bits, or symbols, per channel.
        symbols: Symbols per channel.
        counted: Whether the errors are counts and not expectations.
    """
    from scipy.special import stdtrit

    is_bound = total == 0
    errors = np.where(is_bound, 1, total)
    effective_channels = errors**2 / np.where(is_bound, 1, channel_squares)
    degrees = np.maximum(channels - 1, 1)
    relative_variance = (channels / effective_channels - 1).clip(min=0) / degrees
    if counted:  # equal counts on a few channels are luck, not precision
        relative_variance = np.maximum(relative_variance, 1 / errors)
    factor = np.exp(stdtrit(degrees, 0.975) * np.sqrt(relative_variance))
    value = total / (channels * float(trials))

    reliable = (effective_vectors >= LEAST_VECTORS) & (effective_channels >= LEAST_CHANNELS)
    # Where a few vectors decide, a worse one may simply not have come up yet.
    unseen = _UNSEEN / (channels * float(symbols))
    high = value * factor + np.where(effective_vectors < LEAST_VECTORS, unseen, 0)
    low, high = np.where(channels > 1, value / factor, 0), np.where(channels > 1, high, 1)
    value = np.where(is_bound, unseen.clip(max=1) if counted else SMALLEST_RATE, value)
    return ErrorRate(value, low, high.clip(max=1), is_bound, reliable)
