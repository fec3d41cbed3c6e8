"""Each precoder's real multiplications: for a vector, and for the set-up of a channel."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch

from unfolded_msm import twins
from unfolded_msm.errors import first_line
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.operations import Uncountable, multiplications_in
from unfolded_msm.kernels.threads import torch_threads
from unfolded_msm.networks.own_code import copied
from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.own import OwnPrecoder
from unfolded_msm.results.measures import COUNTS
from unfolded_msm.results.statistics import Estimate, around

_CHANNELS = 10


def is_asked(job: Job) -> bool:
    return bool(job.shipped_metrics & COUNTS.keys())


def count_all(
    job: Job, channel: Callable[[int], Any], channels: int
) -> tuple[dict[str, Estimate], list[str]]:
    """Estimates at every point, with NaN for "unknown", and the reasons for those."""
    found, notes = np.full((len(Estimate._fields), len(COUNTS), *job.shape), np.nan), []
    with torch.no_grad(), twins.chosen(), torch_threads(1):
        for column, (label, precoder) in enumerate(job.precoders.items()):
            if label in job.lower_bounds:
                continue
            try:
                found[:, :, :, column] = _of_curve(job, precoder, channel, min(channels, _CHANNELS))
            except Exception as error:  # the run itself is done, and must not be lost to this
                notes.append(f"The multiplications of {label} are unknown: {_reason(error)}.")
    value, low, high, is_bound, reliable = found
    parts = value, low.clip(min=0), high, is_bound == 1, reliable == 1
    return {name: Estimate(*(part[at] for part in parts)) for at, name in enumerate(COUNTS)}, notes


def _of_curve(job: Job, precoder: Method, draw: Callable[[int], Any], channels: int) -> np.ndarray:
    """``[fields of an estimate, 2, CSI errors, powers]``.

    Counting is slow, and most precoders do the same on any input. So only one whose counts differ
    between a few probes is sampled at every point.
    """
    precoder = copied(precoder)
    if isinstance(precoder.unrefined, OwnPrecoder):
        precoder.unrefined.checks_points = False

    def inputs(index: int, row: int, power_db: float) -> tuple[Method, Any, Any, float]:
        h, extras = list(job.known_of(index, draw(index)))[row]
        s = job.points(job.sent(index * job.blocks_per_channel)[None, :1]).to(job.device)
        return precoder.knowing(extras), h.to(job.device), s, 10 ** (power_db / 10)

    @cache
    def counts(*case: Any) -> tuple[float, float]:
        """What a second, equal vector adds is that vector's count, and the rest is set-up."""
        told, h, s, power = inputs(*case)
        once, twice = (
            multiplications_in(copied(told).precode, h, block, power)
            for block in (s, torch.cat([s, s], dim=1))
        )
        if not once < twice:
            raise Uncountable("torch does none for a further vector")
        return twice - once, max(2 * once - twice, 0)

    powers = job.power_db if precoder.uses_power else job.power_db[:1] * len(job.power_db)
    grid = [(row, power_db) for row in range(job.shape[0]) for power_db in powers]
    told, h, s, power = inputs(0, *grid[0])
    told.precode(h.flip(-1), s, power)  # fills the caches that outlast a channel
    if len({multiplications_in(copied(told).precode, h, s, power) for _ in range(2)}) > 1:
        raise Uncountable("it does other work when a call is repeated, as with a global cache")
    probes = [(index, *grid[-1]) for index in range(channels)]
    probes += [(0, *point) for point in grid]
    varies = any(counts(*probe) != counts(*probes[0]) for probe in probes)
    sampled = channels if varies else 1
    samples = np.array([[counts(index, *point) for point in grid] for index in range(sampled)])
    samples = samples.transpose(0, 2, 1).reshape(sampled, len(COUNTS), job.shape[0], -1)
    is_sure = not varies and channels > 1
    estimate = around(samples.mean(0), samples.var(0), np.array(2 if is_sure else sampled))
    return np.array(np.broadcast_arrays(*estimate))


def _reason(error: BaseException) -> str:
    """A user's precoder reports its failure as its own, with ours for the cause."""
    return first_line(error.__cause__ if isinstance(error.__cause__, Uncountable) else error)
