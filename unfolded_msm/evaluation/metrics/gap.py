"""How far from its optimum the LP stops, where it is solved by iteration."""

from typing import Any

import numpy as np

from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.metric import Metric, Shown
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.statistics import Estimate
from unfolded_msm.evaluation.tally import Tally


class DualityGap(Metric):
    shown = {"duality_gap": Shown("Mean relative duality gap", ".1e")}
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
