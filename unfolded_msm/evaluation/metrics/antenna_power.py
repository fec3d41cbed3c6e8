"""How much the antennas radiate, and how evenly."""

from typing import Any

import numpy as np

from unfolded_msm.evaluation.metrics.metric import Metric, Shown
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.statistics import Estimate
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.link.arrays import squared


class AntennaPower(Metric):
    """From each antenna's mean and peak of ``|x_n|^2``, over all samples of one channel."""

    shown = {
        "sent_power": Shown("Radiated power over P", ".3f"),
        "busiest_antenna": Shown("Busiest antenna's power over P/N", ".3f"),
        "papr": Shown("PAPR (dB)", ".2f"),
    }
    uses_power, peaks = False, ("antenna_peaks",)

    def rows(self) -> dict[str, int]:
        each_antenna = dict.fromkeys(["antenna_sums", "antenna_peaks"], self.job.antennas)
        return each_antenna | dict.fromkeys(self.shown, 1)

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
        return {name: tally.mean(name) for name in self.shown if name in self.job.shipped_metrics}
