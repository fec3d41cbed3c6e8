"""Hold a user's precoder to unit mean power, so that it cannot win by sending more."""

from typing import Any

import numpy as np

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.metric import Metric
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.link.arrays import squared
from unfolded_msm.precoders.own import OwnPrecoder

_TOLERANCE, _CHANCE_DEVIATIONS, _FEW_VECTORS = 0.01, 6, 100


class SentPower(Metric):
    """A linear precoder's power varies with the symbols, so only its mean can be held to one."""

    uses_power = False

    @staticmethod
    def is_part_of(job: Job) -> bool:
        return any(isinstance(precoder, OwnPrecoder) for precoder in job.precoders.values())

    def rows(self) -> dict[str, int]:
        return {"power": 1, "squared_power": 1}

    def measure(self, block: Block) -> dict[str, Any]:
        power = squared(block.x).flatten(2).mean(-1)
        return {"power": power.sum(1), "squared_power": power.square().sum(1)}

    def check(self, tally: Tally) -> None:
        job, vectors = self.job, tally.channels * self.job.symbols
        mean, subcarriers = tally.total("power") / vectors, job.link.waveform.subcarriers
        variance = (tally.total("squared_power") / vectors - mean**2).clip(min=0)
        # A few OFDM symbols give no variance of their own, but their many subcarriers bound it.
        variance = np.where(vectors < _FEW_VECTORS, 2 / subcarriers, variance)
        off = abs(mean - 1) > _TOLERANCE + _CHANCE_DEVIATIONS * np.sqrt(variance / vectors)
        # `||T s||^2 <= ||s||^2 ||T||_F^2` bounds even a single vector.
        most = (1 + _TOLERANCE) * job.streams * abs(job.link.modulation.point_array).max() ** 2
        wrong = np.where(vectors * subcarriers < _FEW_VECTORS, mean > most, off)
        for at, (name, precoder) in enumerate(job.precoders.items()):
            if isinstance(precoder, OwnPrecoder) and wrong[:, at].any():
                raise InputError(
                    f"precoder {name} sends a mean |x_n|^2 of {mean[:, at][wrong[:, at]][0]:.4g}; "
                    "it must be 1 on every channel, because the channel applies sqrt(P/N) itself"
                )
