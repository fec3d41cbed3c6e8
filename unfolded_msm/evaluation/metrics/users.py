"""Figures that are worked out for each user of a channel: the worst BER, and the EVM."""

from typing import Any

import numpy as np
import torch

from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.metric import Metric
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.link.arrays import squared
from unfolded_msm.results.statistics import Estimate

_RESOLVED = 1e-13  # a smaller share of a sum is lost in its rounding


class WorstUser(Metric):
    """The mean over the channels. With few errors on each, chance alone raises a largest count."""

    names = ("worst_user_ber",)
    batched = {"worst_user_ber": "worst_user_errors"}

    def rows(self) -> dict[str, int]:
        return {"user_errors": self.job.users, "worst_user_errors": 1}

    def measure(self, block: Block) -> dict[str, Any]:
        return {"user_errors": block.bit_errors.flatten(1, -2).sum(1)}

    def close(self, sums: dict[str, np.ndarray]) -> None:
        sums["worst_user_errors"][:] = sums["user_errors"].max(0)

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        return {"worst_user_ber": tally.rate("worst_user_errors", self.job.link.modulation.bits, 1)}


class EVM(Metric):
    """The root of the users' mean of ``|y - g s|^2 / |g s|^2``, each at its channel's best g."""

    names = ("evm",)
    uses_power = False

    @staticmethod
    def is_part_of(job: Job) -> bool:
        return bool(job.link.ofdm)

    def rows(self) -> dict[str, int]:
        return {"distortion": 1, "user_fit": 3 * self.job.users}

    def measure(self, block: Block) -> dict[str, Any]:
        y, s = block.unscaled, block.s
        products = torch.stack([squared(y), (y * s.conj()).real, squared(s)], dim=1)
        return {"user_fit": products.flatten(2, -2).sum(2)}

    def close(self, sums: dict[str, np.ndarray]) -> None:
        received, overlap, sent = np.split(sums["user_fit"], 3)
        wanted = overlap * (overlap / sent.clip(min=1e-300))
        error = np.where(received - wanted > _RESOLVED * received, received - wanted, 0)
        sums["distortion"][:] = self.job.symbols * (error / wanted.clip(min=1e-300)).mean(0)
        sums["user_fit"][:] = 0

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        mean = tally.mean("distortion")
        value, low, high = np.sqrt(np.clip(mean[:3], 0, None))
        return {"evm": Estimate(value, low, high, reliable=mean.reliable)}
