"""The bitwise achievable rate: the generalised mutual information (GMI) at its best scale."""

import math
from typing import Any

import numpy as np
from torch.nn.functional import softplus

from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.metric import Metric
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.results.statistics import Estimate

SCALES = tuple(2 ** math.sinh(step / 4) for step in range(-10, 13))
"""Of the log-likelihood ratios: from 1/66 to 1,036, and closest around one.

Every block is scored at all of them, and the best is chosen for the whole run. Choosing for each
block would fit its noise.
"""


class GMI(Metric):
    names = ("gmi",)
    is_soft = True

    @staticmethod
    def is_part_of(job: Job) -> bool:
        return job.gmi

    def rows(self) -> dict[str, int]:
        return {"information": len(SCALES)}

    def measure(self, block: Block) -> dict[str, Any]:
        against = -block.llr[:, : block.vectors].flatten(1).float()
        lost = [softplus(scale * against).sum(1).double().numpy() for scale in SCALES]
        return {"information": against.shape[1] - np.stack(lost, axis=1) / math.log(2)}

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        """Of the best decoder: on the log-likelihood ratios at some scale, or on hard decisions."""
        bits = self.job.link.modulation.bits
        soft = np.array(tally.mean("information", slice(None))[:3]) / self.job.streams
        ber = tally.rate("bit_errors", bits)
        hard = bits * _hard_rate(np.array([ber.value * ~ber.is_bound, ber.high, ber.low]))
        rates = np.concatenate([soft, hard[:, None]], axis=1)
        best = rates[:1].argmax(1, keepdims=True)
        return {"gmi": Estimate(*np.take_along_axis(rates, best, axis=1)[:, 0].clip(0, bits))}


def _hard_rate(ber: np.ndarray) -> np.ndarray:
    """What each bit's hard decision carries: one less the binary entropy."""
    from scipy.special import entr

    wrong = ber.clip(0, 0.5)
    return 1 - (entr(wrong) + entr(1 - wrong)) / math.log(2)
