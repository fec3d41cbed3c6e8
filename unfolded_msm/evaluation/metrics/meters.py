"""The metrics that a job calls for, and how each block's sums join its tally."""

from dataclasses import replace
from itertools import accumulate

import numpy as np

from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.base_station import AntennaPower, DualityGap
from unfolded_msm.evaluation.metrics.coded import CodedErrors
from unfolded_msm.evaluation.metrics.contract import PowerRule, SentPoints
from unfolded_msm.evaluation.metrics.functions import Functions
from unfolded_msm.evaluation.metrics.gmi import GMI
from unfolded_msm.evaluation.metrics.metric import Metric
from unfolded_msm.evaluation.metrics.shared_gain import SharedGain
from unfolded_msm.evaluation.metrics.spectrum import ACLR, GuardBand
from unfolded_msm.evaluation.metrics.users import EVM, WorstUser
from unfolded_msm.evaluation.tally import Tally

METRICS: tuple[type[Metric], ...] = (
    GMI,
    CodedErrors,
    EVM,
    GuardBand,
    DualityGap,
    WorstUser,
    ACLR,
    AntennaPower,
    Functions,
    PowerRule,
    SentPoints,
    SharedGain,
)


def with_needs(job: Job) -> Job:
    """With what its metrics need of the blocks."""
    kinds = _called_for(job)
    is_soft, is_framed = any(k.is_soft for k in kinds), any(k.is_framed for k in kinds)
    return replace(job, is_soft=is_soft, needs_frames=is_framed)


def _called_for(job: Job) -> list[type[Metric]]:
    return [kind for kind in METRICS if kind.is_part_of(job) or job.shipped_metrics & {*kind.names}]


class Meters:
    """A job with its metrics. It travels to the workers.

    Attributes:
        rows: Where each named sum lies among a block's.
        batched: By their figures' names, the rows that are also kept for each batch of channels.
    """

    def __init__(self, job: Job) -> None:
        self.job = job
        self.metrics = [kind(job) for kind in _called_for(job)]
        widths = dict.fromkeys(["bit_errors", "symbol_errors", "squared_bit_errors"], 1)
        widths["time"] = 2  # seconds, and the vectors that were precoded in them
        widths["compiled"] = 2  # blocks with and without a kernel; older progress has neither
        self.batched = {"ber": "bit_errors", "ser": "symbol_errors"}
        for metric in self.metrics:
            widths |= metric.rows()
            self.batched |= metric.batched
        ends = zip(widths, accumulate(widths.values()), strict=True)
        self.rows = {name: slice(end - widths[name], end) for name, end in ends}
        self.sums_shape = (sum(widths.values()), *job.shape)

    def empty(self) -> Tally:
        """The tally before the first block."""
        counts, sums = np.zeros(self.job.shape, int), np.zeros(self.sums_shape)
        return Tally(self.job, self.rows, self.batched, 0, counts, counts > 0, sums, sums, sums)

    def add(self, tally: Tally, block: np.ndarray) -> Tally:
        """The tally with the next block's sums included."""
        block = block * ~tally.precise
        pending = tally.pending + block
        for rows in (self.rows[name] for metric in self.metrics for name in metric.peaks):
            pending[rows] = np.maximum(tally.pending[rows], block[rows])
        if (tally.blocks + 1) % self.job.blocks_per_channel:
            return replace(tally, blocks=tally.blocks + 1, pending=pending)
        for metric in self.metrics:
            metric.close({name: pending[rows] for name, rows in self.rows.items()})
        tally = tally.with_channel(pending)
        for metric in self.metrics:
            metric.check(tally)
        return tally
