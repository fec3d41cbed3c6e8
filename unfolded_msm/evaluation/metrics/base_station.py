"""Figures of the base station's side: its antennas' power, and the gap that its LP leaves."""

from typing import Any

import numpy as np

from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.metric import Metric
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.link.arrays import squared
from unfolded_msm.results.statistics import Estimate


class AntennaPower(Metric):
    """From each antenna's mean and peak of ``|x_n|^2``, over all samples of one channel."""

    names = "sent_power", "busiest_antenna", "papr"
    uses_power, peaks = False, ("antenna_peaks",)

    def rows(self) -> dict[str, int]:
        each_antenna = dict.fromkeys(["antenna_sums", "antenna_peaks"], self.job.antennas)
        return each_antenna | dict.fromkeys(self.names, 1)

    def measure(self, block: Block) -> dict[str, Any]:
        power = squared(block.x).flatten(1, -2)
        return {"antenna_sums": block.vectors * power.mean(1), "antenna_peaks": power.amax(1)}

    def close(self, sums: dict[str, np.ndarray]) -> None:
        vectors = self.job.symbols
        mean, peak = sums["antenna_sums"] / vectors, sums["antenna_peaks"]
        is_on = mean > 0
        papr_db = 10 * np.log10(np.divide(peak, mean, np.ones_like(mean), where=is_on).clip(min=1))
        sums["sent_power"][:] = vectors * mean.mean(0)
        sums["busiest_antenna"][:] = vectors * mean.max(0)
        sums["papr"][:] = vectors * papr_db.round(12).sum(0) / is_on.sum(0).clip(min=1)
        sums["antenna_sums"][:] = sums["antenna_peaks"][:] = 0

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        return {name: tally.mean(name) for name in self.names if name in self.job.shipped_metrics}


class DualityGap(Metric):
    names = ("duality_gap",)
    uses_power = False

    @staticmethod
    def is_part_of(job: Job) -> bool:
        return bool(job.link.ofdm)

    def rows(self) -> dict[str, int]:
        return {"gap": 1}

    def measure(self, block: Block) -> dict[str, Any]:
        return {} if block.gap is None else {"gap": block.gap[:, : block.vectors].sum(1)}

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        gap, has_one = tally.mean("gap"), [[p.has_gap] for p in self.job.precoders.values()]
        return {"duality_gap": gap._replace(value=np.where(has_one, gap.value, np.nan))}
