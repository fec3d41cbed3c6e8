"""Find out whether a user's precoder sends the DAC's points, where it does not say so."""

from typing import Any

import numpy as np

from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.metric import Metric
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.precoders.own import is_unclaimed


class SentPoints(Metric):
    """Counts the blocks of either kind, as those in progress before version 4 are of neither."""

    uses_power = False

    @staticmethod
    def is_part_of(job: Job) -> bool:
        return any(map(is_unclaimed, job.precoders.values()))

    def rows(self) -> dict[str, int]:
        return {"on_and_off_points": 2}

    def measure(self, block: Block) -> dict[str, Any]:
        if not is_unclaimed(block.precoder):
            return {}
        is_on = np.array([block.precoder.sends_points(x) for x in block.precoded])
        return {"on_and_off_points": np.stack([is_on, ~is_on], axis=1)}


def sent_only_points(tally: Tally) -> np.ndarray:
    """For each point of the grid."""
    if not SentPoints.is_part_of(tally.job):
        return np.zeros(tally.job.shape, bool)
    on, off = tally.total("on_and_off_points", slice(None))
    return (on > 0) & (off == 0)
