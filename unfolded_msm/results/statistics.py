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
_LEAST_CHANNELS, _LEAST_SHARE = 10, 0.8  # the share is for runs of hardly more channels
# Runs just short of the mark are lucky ones, so their intervals are stretched the most. This and
# the numbers above were set on resampled long runs, so that unmarked intervals cover.
_POLE = 0.7
_FITTED_SHARE = 0.6  # of a metric, as its values near zero say nothing about its tail
LEAST_BLOCK_ERRORS = 20


class Estimate(NamedTuple):
    """A measured value with its 95% interval: for one point, or as arrays over all points.

    Attributes:
        value: Its interval runs from ``low`` to ``high``.
        is_bound: No errors were found, and ``value`` is an upper bound.
        reliable: False if it rests on few errors.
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


def with_tail(rate: Estimate, batches: np.ndarray) -> Estimate:
    """An error rate, marked or widened for the bad channels that a run has not drawn.

    ``batches`` ``[G, ...]`` are its means, or NaN.
    """
    factor, is_enough = _allowance(batches)
    is_open = ~rate.is_bound
    low = np.where(is_open, np.minimum(rate.low, rate.value / factor), rate.low)
    high = np.where(is_open, np.maximum(rate.high, rate.value * factor), rate.high).clip(max=1)
    return rate._replace(low=low, high=high, reliable=rate.reliable & is_enough)


def skewed_mean(mean: Estimate, batches: np.ndarray, channels: np.ndarray) -> Estimate:
    """The same for any metric that keeps its sign, which its interval then keeps too.

    One whose largest size is exactly zero or one may count events, which need not have come up
    or failed yet. It starts from Clopper and Pearson's interval.
    """
    from scipy.special import betaincinv

    sign = np.where(np.nanmax(batches, 0) > 0, 1, -1)
    sign = np.where(np.nanmin(batches, 0) < 0, sign, 1)
    keeps_sign, size = np.nanmin(sign * batches, 0) >= 0, abs(mean.value)
    factor, is_enough = _allowance(abs(batches), _FITTED_SHARE)
    half = mean.high - mean.value
    near = np.minimum(size - half, size / factor).clip(0)
    far = np.maximum(size + half, size * factor)
    is_share = np.isin(np.nanmax(abs(batches), 0), (0, 1))
    events = (size * channels).clip(0, channels)
    least = np.nan_to_num(betaincinv(events, channels - events + 1, 0.025), nan=0)
    most = np.nan_to_num(betaincinv(events + 1, channels - events, 0.975), nan=1)
    near = np.where(is_share, np.minimum(least, size / factor), near)
    far = np.where(is_share, most, far)
    low, high = np.sort(sign * np.array([near, far]), axis=0) + 0.0
    is_changed = keeps_sign & (channels > 1)
    return mean._replace(
        low=np.where(is_changed, low, mean.low),
        high=np.where(is_changed, high, mean.high),
        reliable=mean.reliable & (is_enough | ~keeps_sign),
    )


def _allowance(batches: np.ndarray, fitted_share: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """The factor to either side of their mean, and whether enough of them carry it.

    A run that missed the bad channels looks even, so its own spread cannot tell. But the logarithms
    of its channels' values show how far the tail will reach. If those are Gaussian with variance v,
    the mean of n channels rests on ``n exp(-v)`` of them.
    """
    from scipy.special import stdtrit

    count = np.isfinite(batches).sum(0)
    values = np.sort(np.nan_to_num(batches), axis=0)[::-1]
    values = values / np.where(values[0] > 0, values[0], 1)
    seen = values.sum(0) ** 2 / np.square(values).sum(0).clip(min=1)
    deviation = _log_deviation(values, count, fitted_share)
    carrying = np.minimum(seen, count * np.exp(-(deviation**2)))
    least = np.minimum(_LEAST_CHANNELS, _LEAST_SHARE * count)
    unevenness = (1 - carrying / count).clip(0)
    stretch = 1 + np.sqrt(unevenness) / (np.maximum(carrying / least, 1) - _POLE)
    error = np.sqrt(unevenness / carrying.clip(min=1))
    return np.exp(stdtrit(np.maximum(count - 1, 1), 0.975) * error * stretch), carrying >= least


def _log_deviation(falling: np.ndarray, count: np.ndarray, share: float) -> np.ndarray:
    """The slope of their logarithms against Gaussian quantiles. Zeros only hold their ranks."""
    from scipy.special import ndtri

    rank = np.add.outer(np.arange(len(falling)) + 0.625, 0 * count) / (count + 0.25)  # Blom's
    is_used = (falling > 0) & (rank < share)
    quantiles = ndtri(np.where(is_used, rank, 0.5))
    quantiles = is_used * (quantiles - quantiles.sum(0) / is_used.sum(0).clip(min=1))
    logs = np.log(np.where(is_used, falling, 1))
    return (quantiles * logs).sum(0) / np.square(quantiles).sum(0).clip(min=1e-9)
