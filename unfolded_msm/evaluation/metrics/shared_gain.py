"""Say where a gain that all users share is no bound: some precoders give them unequal ones."""

from typing import Any

import numpy as np

from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.metric import Metric
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.link.arrays import squared
from unfolded_msm.link.gains import block_gain
from unfolded_msm.link.sources import Sequence

_LEAST_SYMBOLS = 16  # for each user; a gain fitted on fewer would fit their distortion too
_NOTABLE_RATIO, _LEAST_ERRORS = 1.2, 10
_UNEQUAL_DB, _CHANNELS_LOOKED_AT = 3.0, 8
_REASON = 'Warning: `receiver="{}"` hands all users one gain, so it is no bound on the BER.'


class SharedGain(Metric):
    """Counts the errors with a gain for each user too."""

    @staticmethod
    def is_part_of(job: Job) -> bool:
        return job.link.users_share_gain and job.users > 1

    def rows(self) -> dict[str, int]:
        return {"shared_and_own_gain": 2}

    def measure(self, block: Block) -> dict[str, Any]:
        if not _can_compare(self.job, block.vectors):
            return {}
        heard = block.heard()
        gains = [block.gain, block_gain(heard.y, heard.s, heard.users)]
        bits, _ = block.reception.errors(block.received, [block.amplitude] * 2, gains)
        return {"shared_and_own_gain": bits.sum((2, 3)).T}

    def notes(self, tally: Tally) -> list[str]:
        shared, own = tally.total("shared_and_own_gain", slice(None))
        ratios = np.where(shared >= _LEAST_ERRORS, shared / own.clip(min=1), 0).max((0, 2))
        worse = [
            f"{name} by up to {ratio:.1f} times"
            for name, ratio in zip(self.job.precoders, ratios, strict=True)
            if ratio > _NOTABLE_RATIO
        ]
        note = (
            f"{_REASON.format(self.job.receiver)} Users that get unequal gains do better with one "
            f'each, as `receiver="block"` gives them. That lowers the BER of {", ".join(worse)}.'
        )
        return [note] if worse else []


def _can_compare(job: Job, vectors: int) -> bool:
    return vectors * job.link.waveform.subcarriers >= _LEAST_SYMBOLS


def foreseen_doubts(job: Job, sequence: Sequence, channels: int) -> list[str]:
    """Where the blocks are too short to measure it, the first channels must tell."""
    if not SharedGain.is_part_of(job) or _can_compare(job, job.scored(0)):
        return []
    drawn = (sequence.channel(at).h for at in range(min(channels, _CHANNELS_LOOKED_AT)))
    gains = np.array([squared(h).transpose(0, -2).flatten(1).mean(1).numpy() for h in drawn])
    spread_db = 10 * np.log10(np.median(gains.max(1) / gains.min(1).clip(min=1e-300)).clip(min=1))
    if spread_db <= _UNEQUAL_DB:
        return []
    return [
        f"{_REASON.format(job.receiver)} These users' channels differ by {spread_db:.0f} dB, and a "
        'precoder that leaves them unequal gains may do better with `receiver="block"`.'
    ]
