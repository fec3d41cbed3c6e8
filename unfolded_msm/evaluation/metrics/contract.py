"""Check what a user's precoder sends, so that it cannot win by more power or by finer points."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.metric import Metric
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.link.arrays import squared
from unfolded_msm.link.sources import Sequence
from unfolded_msm.networks.own_code import copied
from unfolded_msm.precoders.own import OwnPrecoder, is_unclaimed

_TOLERANCE, _CHANCE_DEVIATIONS, FEW_VECTORS = 0.01, 6, 100
_LARGEST_CHANCE = 0.2  # that a short run is allowed without a trial
_TRIED_CHANNELS = 4
_SURE, _LEAST_SURE_VECTORS = 0.1, 4  # a trial ends once its allowance for chance is this small


class PowerRule(Metric):
    """A linear precoder's power varies with the symbols, so only its mean can be held to one."""

    uses_power = False

    @staticmethod
    def is_part_of(job: Job) -> bool:
        return any(isinstance(precoder, OwnPrecoder) for precoder in job.precoders.values())

    def rows(self) -> dict[str, int]:
        return {"power": 1, "squared_power": 1}

    def measure(self, block: Block) -> dict[str, Any]:
        power = squared(block.precoded).flatten(2).mean(-1)
        return {"power": power.sum(1), "squared_power": power.square().sum(1)}

    def close(self, sums: dict[str, np.ndarray]) -> None:
        if self.job.power_rule == "at-most":  # or one channel's slack would hide another's excess
            self._hold(lambda name: sums[name][0], 1, subcarriers=1)  # as one may take all power

    def check(self, tally: Tally) -> None:
        self._hold(tally.total, tally.channels, self.job.link.waveform.subcarriers)

    def _hold(self, total: Callable[[str], Any], channels: Any, subcarriers: int) -> None:
        job, vectors = self.job, channels * self.job.symbols
        mean, variance = _moments(total, vectors)
        # A few OFDM symbols give no variance of their own, but their many subcarriers bound it.
        variance = np.where(vectors < FEW_VECTORS, 2 / subcarriers, variance)
        off = _excess(mean, job) > _TOLERANCE + _CHANCE_DEVIATIONS * np.sqrt(variance / vectors)
        # `||T s||^2 <= ||s||^2 ||T||_F^2` bounds even a single vector.
        most = (1 + _TOLERANCE) * job.streams * abs(job.link.modulation.point_array).max() ** 2
        wrong = np.where(vectors * subcarriers < FEW_VECTORS, mean > most, off)
        for at, (name, precoder) in enumerate(job.precoders.items()):
            if isinstance(precoder, OwnPrecoder) and wrong[:, at].any():
                raise _refusal(name, mean[:, at][wrong[:, at]][0], job)


def check_short_run(tally: Tally, sequence: Sequence) -> None:
    """A few vectors cannot tell chance from excess. Where they look off, trial symbols decide."""
    job = tally.job
    if not PowerRule.is_part_of(job):
        return
    vectors = tally.channels * job.symbols
    mean, variance = _moments(tally.total, vectors)
    chance = np.minimum(2 * np.sqrt(variance / vectors), _LARGEST_CHANCE)
    looks_off = ((vectors < FEW_VECTORS) & (_excess(mean, job) > _TOLERANCE + chance)).any(0)
    for (name, precoder), at in zip(job.precoders.items(), looks_off, strict=True):
        if not (isinstance(precoder, OwnPrecoder) and at.any()):
            continue
        powers = 10 ** (np.array(job.power_db)[at][: None if precoder.uses_power else 1] / 10)
        for channel in range(min(tally.channels.min(), _TRIED_CHANNELS)):
            known = job.known_of(channel, sequence.channel(channel))
            for (h, extras), power in product(known, powers.tolist()):
                _try_out(copied(precoder).knowing(extras), name, h.to(job.device), power, job)


@torch.no_grad()
def _try_out(precoder: OwnPrecoder, name: str, h: Tensor, power: float, job: Job) -> None:
    trial, found = job.link.trial_symbols(job.users, FEW_VECTORS).to(h), []
    for s in trial.split(min(job.block_size, -(-FEW_VECTORS // job.link.waveform.subcarriers))):
        found += squared(precoder.precode(h, s[None], power)).flatten(2).mean(2)[0].tolist()
        mean = float(np.mean(found))
        allowed = _TOLERANCE + _CHANCE_DEVIATIONS * np.std(found) / len(found) ** 0.5
        if len(found) >= _LEAST_SURE_VECTORS and _excess(mean, job) <= allowed <= _SURE:
            return
        if len(found) >= FEW_VECTORS and _excess(mean, job) > allowed:
            raise _refusal(name, mean, job)


def _moments(total: Callable[[str], Any], vectors: Any) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a vector's power."""
    mean = total("power") / vectors
    return mean, (total("squared_power") / vectors - mean**2).clip(min=0)


def _excess(mean: Any, job: Job) -> Any:
    """How far a mean power lies outside the rule."""
    return mean - 1 if job.power_rule == "at-most" else abs(mean - 1)


def _refusal(name: str, mean: float, job: Job) -> InputError:
    allowed = "at most 1" if job.power_rule == "at-most" else "1"
    hint = '; `power_rule="at-most"` allows less' if mean < 1 else ""
    return InputError(
        f"precoder {name} sends a mean |x_n|^2 of {mean:.4g}; "
        f"it must be {allowed} on every channel, because the channel applies sqrt(P/N) itself{hint}"
    )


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
