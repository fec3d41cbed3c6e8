"""The BER of each channel's worst user."""

from typing import Any

import numpy as np

from unfolded_msm.evaluation.metrics.metric import Metric, Shown
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.statistics import Estimate
from unfolded_msm.evaluation.tally import Tally


class WorstUser(Metric):
    """The mean over the channels. With few errors on each, chance alone raises a largest count."""

    shown = {"worst_user_ber": Shown("Worst user's BER", is_error_rate=True)}
    batched = {"worst_user_ber": "worst_user_errors"}

    def rows(self) -> dict[str, int]:
        return {"user_errors": self.job.users, "worst_user_errors": 1}

    def measure(self, block: Block) -> dict[str, Any]:
        return {"user_errors": block.bit_errors.flatten(1, -2).sum(1)}

    def close(self, sums: dict[str, np.ndarray]) -> None:
        sums["worst_user_errors"][:] = sums["user_errors"].max(0)

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        return {"worst_user_ber": tally.rate("worst_user_errors", self.job.link.modulation.bits, 1)}
