"""Allow for the bad channels that a run has not drawn.

A run that missed them looks even, so its own spread cannot tell. But the logarithms of its
channels' values show how far the tail will reach. If those are Gaussian with variance v, the mean
of n channels rests on ``n exp(-v)`` of them.
"""

import numpy as np

from unfolded_msm.evaluation.statistics import Estimate

_LEAST_CHANNELS, _LEAST_SHARE = 10, 0.8  # the share is for runs of hardly more channels
# Runs just short of the mark are lucky ones, so their intervals are stretched the most. This and
# the numbers above were set on resampled long runs, so that unmarked intervals cover.
_POLE = 0.7
_FITTED_SHARE = 0.6  # of a metric, as its values near zero say nothing about its tail


def with_tail(rate: Estimate, batches: np.ndarray) -> Estimate:
    """An error rate, marked or widened. ``batches`` ``[G, ...]`` are its means, or NaN."""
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
    """The factor to either side of their mean, and whether enough of them carry it."""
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
