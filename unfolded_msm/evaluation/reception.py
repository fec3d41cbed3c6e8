"""The users' side of some blocks: what was sent, their gains, and the errors that they make."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.evaluation import coding
from unfolded_msm.evaluation.error_rates import counted_errors, expected_errors
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.statistics import SMALLEST_RATE
from unfolded_msm.link import receivers
from unfolded_msm.link.arrays import Array, squared
from unfolded_msm.link.seeds import Stream, complex_normal


class Reception:
    """``s`` is what the precoders get: the ``vectors`` that are scored, then any pilots."""

    def __init__(self, job: Job, blocks: range) -> None:
        self._job, self._blocks = job, blocks
        self._sent = np.stack([job.sent(block) for block in blocks])  # [B, S, F M]
        self.s, self.vectors = job.points(self._sent), self._sent.shape[1]
        if job.uses_pilots:
            self.s = torch.cat([self.s, torch.stack([job.pilots(b) for b in blocks])], dim=1)

    def measures(self, y: Tensor, amplitudes: list[float]) -> dict[str, np.ndarray]:
        """Each block's sums, ``[amplitudes, B]``, when users receive ``amplitude y + CN(0, 1)``."""
        job, data = self._job, y[:, : self.vectors]
        modulation, is_soft = job.link.modulation, job.gmi or job.code is not None
        needs_gain = modulation.needs_gain or is_soft
        gains = [self._gain(y, amplitude) if needs_gain else None for amplitude in amplitudes]
        points, sent = self._by_vector(data), self._by_vector(self._sent)
        divisors = [None if gain is None else self._by_vector(gain) for gain in gains]
        if job.noise == "exact":
            errors = expected_errors(points, sent, modulation, amplitudes, divisors)
            errors[errors < SMALLEST_RATE] = 0
        else:
            noise = self._by_vector(self._noise)
            errors = counted_errors(points, sent, modulation, amplitudes, divisors, noise)
        errors = errors.reshape(*errors.shape[:3], -1)
        measures = {
            "bit_errors": errors[:, 0].sum(-1),
            "symbol_errors": errors[:, 1].sum(-1),
            "squared_bit_errors": (errors[:, 0] ** 2).sum(-1),
        }
        if is_soft:
            soft = [self._soft_measures(y, *pair) for pair in zip(amplitudes, gains, strict=True)]
            measures |= {name: np.stack([each[name] for each in soft]) for name in soft[0]}
        return measures

    def _by_vector(self, values: Array) -> Array:
        """``[B, S, F M]`` as ``[B, S, F, M]``: in the statistics, each subcarrier is a vector."""
        return values.reshape(*values.shape[:2], -1, min(self._job.users, values.shape[2]))

    @cached_property
    def _noise(self) -> Tensor:
        streams = [self._job.stream(Stream.NOISE, block) for block in self._blocks]
        return torch.stack([complex_normal(rng, *self._sent.shape[1:]) for rng in streams])

    def _gain(self, y: Tensor, amplitude: float) -> Tensor:
        """What each user divides by. It broadcasts to ``[B, S, F M]``."""
        job, s, end = self._job, self.s.flatten(2), self.vectors
        if job.link.receiver == "block":
            return amplitude * receivers.block_gain(y[:, end:], s[:, end:], job.users)
        if job.link.receiver == "genie":
            return receivers.genie_gain(amplitude * y, s)
        return receivers.blind_gain(amplitude * y + self._noise, job.users)

    def _variance(self, y: Tensor, noisy: Tensor, gain: Tensor) -> Tensor:
        """Of noise and distortion together, from only what this receiver could know."""
        job, s, end = self._job, self.s.flatten(2), self.vectors
        if job.link.receiver == "block":
            return 1 + receivers.user_mean(squared(y[:, end:] - gain * s[:, end:]), job.users)
        if job.link.receiver == "genie":
            return 1 + squared(y - gain * s).mean(-1, keepdim=True)
        decided = job.link.modulation.nearest(receivers.equalized(noisy, gain))
        return receivers.blind_mean(squared(noisy - gain * decided), job.users).clamp(min=1)

    def _soft_measures(
        self, y: Tensor, amplitude: float, gain: Tensor | None
    ) -> dict[str, np.ndarray]:
        assert gain is not None
        job, noisy = self._job, amplitude * y[:, : self.vectors] + self._noise
        variance = self._variance(amplitude * y, noisy, gain)
        evidence = coding.evidence(noisy, gain, variance, self._sent, job.link.modulation)
        measures = {"information": coding.information(evidence)} if job.gmi else {}
        if job.code:
            streams = [job.stream(Stream.CODEWORDS, block) for block in self._blocks]
            by_user = evidence.unflatten(2, (-1, job.users)).movedim(3, 1).flatten(2)
            errors = np.array(
                [job.code.errors(*pair) for pair in zip(by_user, streams, strict=True)]
            )
            measures |= {"coded_bit_errors": errors[:, 0], "block_errors": errors[:, 1]}
        return measures
