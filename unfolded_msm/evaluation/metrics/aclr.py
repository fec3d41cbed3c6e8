"""The adjacent channel leakage ratio (ACLR), at the antennas."""

from typing import Any

import numpy as np
import torch

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.metric import Metric, Shown
from unfolded_msm.evaluation.metrics.spectrum import band_ratio
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.statistics import Estimate
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.link.arrays import squared
from unfolded_msm.link.needs import WIDEBAND


class ACLR(Metric):
    """The power in the band over that in the worse of its two neighbours, which are as wide.

    The band runs from the lowest subcarrier in use to the highest.
    """

    shown = {"aclr": Shown("ACLR (dB)", ".1f", higher_is_better=True)}
    uses_power = False

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        WIDEBAND.check("aclr", job.link)
        assert job.link.ofdm
        used, size = job.link.ofdm.indices, job.link.ofdm.fft_size
        first, width = int(used.min()), int(used.max() - used.min()) + 1
        if 3 * width > size:
            raise InputError(
                f"aclr needs room for both neighbours of a band of {width} subcarriers; "
                f"raise `fft_size` from {size} to {3 * width} or more"
            )
        self._bins = torch.arange(first - width, first + 2 * width).reshape(3, width) % size

    def rows(self) -> dict[str, int]:
        return {"three_channels": 3, "adjacent_bands": 2, "adjacent_product": 1}

    def measure(self, block: Block) -> dict[str, Any]:
        power = squared(torch.fft.fft(block.x, dim=-2, norm="ortho")).sum((1, 3))
        return {"three_channels": power[:, self._bins].sum(-1)}

    def close(self, sums: dict[str, np.ndarray]) -> None:
        below, own, above = sums["three_channels"]
        sums["adjacent_bands"][:] = own, np.maximum(below, above)
        sums["adjacent_product"][:] = sums["adjacent_bands"].prod(0)

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        leak = band_ratio(tally, "adjacent")
        return {"aclr": leak._replace(value=-leak.value, low=-leak.high, high=-leak.low)}
