"""The users' side of some blocks: what was sent, their gains, and the errors that they make."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.evaluation import demapper, rate
from unfolded_msm.evaluation.error_rates import Gains, counted_errors, expected_errors
from unfolded_msm.evaluation.genie import can_compare
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.statistics import SMALLEST_RATE
from unfolded_msm.link import receivers
from unfolded_msm.link.arrays import Array
from unfolded_msm.link.seeds import Stream, complex_normal


class Reception:
    """``s`` is what the precoders get: the ``vectors`` that are scored, the rest of their frame,
    and then any pilots."""

    def __init__(self, job: Job, blocks: range) -> None:
        self._job, self._blocks = job, blocks
        self._sent = np.stack([job.sent(block) for block in blocks])  # [B, S, F M]
        self.s, self.vectors = job.points(self._sent), job.scored(blocks[0])
        self._data, self._pilots = slice(self._sent.shape[1]), slice(self._sent.shape[1], None)
        if job.uses_pilots:
            self.s = torch.cat([self.s, torch.stack([job.pilots(b) for b in blocks])], dim=1)

    def measures(self, y: Tensor, amplitudes: list[float]) -> dict[str, np.ndarray]:
        """Each block's sums, ``[amplitudes, B, ...]``, for ``amplitude y + CN(0, 1)``."""
        job, data = self._job, y[:, self._data]
        needs_gain = job.link.modulation.needs_gain
        gains = [self._gain(y, amplitude) if needs_gain else None for amplitude in amplitudes]
        bits, symbols = self._errors(data, amplitudes, gains)
        measures = {
            "bit_errors": bits.sum(-1),
            "symbol_errors": symbols.sum(-1),
            "squared_bit_errors": (bits**2).sum(-1),
        }
        if job.shares_gain and can_compare(job, self.vectors):
            own = receivers.block_gain(data, self.s[:, self._data].flatten(2), job.users)
            with_own, _ = self._errors(data, amplitudes, [a * own for a in amplitudes])
            measures |= {"shared_gain_errors": bits.sum(-1), "own_gain_errors": with_own.sum(-1)}
        if job.is_soft:
            soft = [self._soft_measures(y, amplitude) for amplitude in amplitudes]
            measures |= {name: np.stack([each[name] for each in soft]) for name in soft[0]}
        return measures

    def _errors(self, y: Tensor, amplitudes: list[float], gains: Gains) -> np.ndarray:
        """``[2, amplitudes, B, vectors]``: the bit and symbol errors of those that are scored."""
        modulation = self._job.link.modulation
        points, sent = self._by_vector(y), self._by_vector(self._sent)
        divisors = [None if gain is None else self._by_vector(gain) for gain in gains]
        if self._job.noise == "exact":
            errors = expected_errors(points, sent, modulation, amplitudes, divisors)
            errors[errors < SMALLEST_RATE] = 0
        else:
            noise = self._by_vector(self._noise)
            errors = counted_errors(points, sent, modulation, amplitudes, divisors, noise)
        return errors[:, :, :, : self.vectors].reshape(*errors.shape[:3], -1).swapaxes(0, 1)

    def _by_vector(self, values: Array) -> Array:
        """``[B, S, F M]`` as ``[B, S, F, M]``: in the statistics, each subcarrier is a vector."""
        return values.reshape(*values.shape[:2], -1, min(self._job.users, values.shape[2]))

    @cached_property
    def _noise(self) -> Tensor:
        streams = [self._job.stream(Stream.NOISE, block) for block in self._blocks]
        return torch.stack([complex_normal(rng, *self._sent.shape[1:]) for rng in streams])

    def _gain(self, y: Tensor, amplitude: float) -> Tensor:
        """What each user divides by. It broadcasts to ``[B, S, F M]``."""
        job, s, data, pilots = self._job, self.s.flatten(2), self._data, self._pilots
        if job.link.receiver == "block":
            return amplitude * receivers.block_gain(y[:, pilots], s[:, pilots], job.users)
        if job.link.receiver == "genie":
            return receivers.genie_gain(amplitude * y[:, data], s[:, data])
        return receivers.blind_gain(amplitude * y + self._noise, job.users)

    def _gain_and_variance(self, y: Tensor, amplitude: float) -> tuple[Tensor, Tensor]:
        """The demapper's, from only what this receiver could know."""
        job, s, pilots = self._job, self.s.flatten(2), self._pilots
        modulation, received = job.link.modulation, amplitude * y
        if job.link.receiver == "blind":
            gain = self._gain(y, amplitude)
            noisy = received + self._noise
            return gain, demapper.blind_variance(noisy, gain, modulation, job.users)
        if job.link.receiver == "block":
            gain = self._gain(y, amplitude).expand(y.shape)
        else:
            # The genie's own divisor holds the noise over the energy of s. As a demapper's gain,
            # that would give the symbols away at low power.
            gain = receivers.vector_gain(received, s)
        variance = demapper.pilot_variance(
            received[:, pilots], s[:, pilots], gain[:, pilots], modulation, job.users
        )
        return gain[:, self._data], variance

    def _soft_measures(self, y: Tensor, amplitude: float) -> dict[str, np.ndarray]:
        job, noisy = self._job, amplitude * y[:, self._data] + self._noise
        gain, variance = self._gain_and_variance(y, amplitude)
        llr = demapper.log_likelihood_ratios(noisy, gain, variance, self._sent, job.link.modulation)
        measures = {"information": rate.information(llr[:, : self.vectors])} if job.gmi else {}
        if job.code:
            streams = [job.stream(Stream.CODEWORDS, block) for block in self._blocks]
            by_user = llr.unflatten(2, (-1, job.users)).movedim(3, 1).flatten(2)
            count, pairs = job.codewords(self.vectors), zip(by_user, streams, strict=True)
            errors = np.array([job.code.errors(each, count, rng) for each, rng in pairs])
            measures |= {"coded_bit_errors": errors[:, 0], "block_errors": errors[:, 1]}
        return measures
