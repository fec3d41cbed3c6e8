"""Choose, for each channel, where coordinate descent starts and which gain it aims at.

The choice rests on fixed trial symbols. So it never sees the symbols that are sent, and a vector's
result does not depend on its block.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_msm.link.arrays import squared
from unfolded_msm.link.gains import block_gain, unit_gain, vector_gain
from unfolded_msm.link.link import Link, check_trial
from unfolded_msm.link.waveform import band_share
from unfolded_msm.precoders.coordinate_descent import Objective, swept

_SYMBOLS, _PER_USER, _LEAST_VECTORS = 768, (48, 512), 2
_SHARES, _HALVINGS = (0.5, 0.64, 0.82, 1.05, 1.35), 2
SWEEPS = 6
AMPLE, _LARGEST_BACK_OFF = math.log(1e-8), 0.75
_SNR_RANGE = 1e-12, 1e12
_ENTRIES_AT_ONCE = 2**21
_MOST_TRIED = 12_000_000  # entries of x, which take about 100 bytes each


class Targets(NamedTuple):
    """Symbols ``[B, S, F M]``, a first x ``[B, S, T N]``, and the gains to take a share of."""

    s: Tensor
    x: Tensor
    gain: Tensor


class Plan(NamedTuple):
    """``[B, 1, 1]`` each. ``score`` is the log of the trial's error rate."""

    score: Tensor
    share: Tensor
    is_from_zero: Tensor

    def better(self, other: "Plan") -> "Plan":
        """For each channel."""
        wins = other.score < self.score
        return Plan(*(torch.where(wins, *pair) for pair in zip(other, self, strict=True)))


def trial_vectors(link: Link, h: Tensor) -> Tensor:
    """``[B, S, ...]``. Few users get more, as their vectors differ more in what they need."""
    users = h.shape[-2]
    most = _PER_USER[1] // 2 if link.ofdm else _PER_USER[1]  # the DFT averages out the worst
    each = min(max(_SYMBOLS // users, _PER_USER[0]), most)
    trial = link.trial_symbols(users, _LEAST_VECTORS, each).to(h)
    if len(trial) > _LEAST_VECTORS:  # those few are bounded by the limit on one symbol
        samples = link.waveform.fft_size * h.shape[-1]
        check_trial("coordinate descent", len(trial), samples, "samples x antennas", _MOST_TRIED)
    return trial.expand(len(h), *trial.shape)


class Trials:
    """Some channels at one power, scaled to unit gain and in double precision.

    ``has_headroom`` says that the first x comes from a precoder that backs its gain off by itself.
    """

    starts: tuple[bool, ...] = False, True  # whether from zero

    def __init__(
        self,
        link: Link,
        h: Tensor,
        power: float,
        pinning: float,
        has_headroom: bool = False,
        sweeps: int = SWEEPS,
    ) -> None:
        scaled, amplitude = unit_gain(h.to(torch.complex128))
        self.link, self.h, self.channel = link, scaled, link.operator(scaled)
        self.snr = (power * amplitude.reshape(-1, 1, 1) ** 2).clamp(*_SNR_RANGE)
        ridge = link.dac.needs_gain * h.shape[-2] * band_share(link.waveform) / self.snr
        self.objective = Objective(link, self.channel, ridge.flatten(), pinning, sweeps)
        self.has_headroom = has_headroom

    @property
    def keeps_headroom(self) -> bool:
        """A few OFDM symbols miss the rare peaks, so they cannot show that headroom is to spare."""
        return self.has_headroom and bool(self.link.ofdm) and self.link.modulation.needs_gain

    @property
    def may_clip(self) -> bool:
        """Whether one gain must serve vectors, or samples, that the DACs can barely send."""
        return self.link.dac.is_bounded and (self.keeps_headroom or not self.link.gain_may_vary)

    def best_plan(self, trial: Targets) -> Plan:
        """Of both starts and a grid of shares, which is then refined around the best."""
        most = 1.0 if self.keeps_headroom else math.inf
        one, shares = torch.ones_like(self.snr), sorted({min(share, most) for share in _SHARES})
        plans = [Plan(one, share * one, one == zero) for zero in self.starts for share in shares]
        best, step = self._best_of(plans, trial), _SHARES[1] / _SHARES[0]
        for _ in range(_HALVINGS):
            step **= 0.5
            near = ((best.share * factor).clamp(max=most) for factor in (step, 1 / step))
            beside = [best._replace(share=share) for share in near]
            best = best.better(self._best_of(beside, trial))
        # A vector that needs more power than any of the trial's would be clipped. So half of any
        # surplus, in decibels, goes into headroom.
        surplus = (best.score / AMPLE).clamp(1, _LARGEST_BACK_OFF**-4)
        return best._replace(share=best.share * surplus**-0.25) if self.may_clip else best

    def is_worth_following(self, plan: Plan, trial: Targets) -> Tensor:
        """``[B, 1, 1]``: whether it beats the first x. If both are ample, headroom decides."""
        as_it_is = self.score(trial.x, trial.s)
        if self.may_clip and self.has_headroom:
            return plan.score.clamp(min=AMPLE) < as_it_is
        return plan.score < (as_it_is.clamp(min=AMPLE) if self.may_clip else as_it_is)

    def follow(self, plan: Plan, targets: Targets) -> Tensor:
        """x ``[B, S, T N]``."""
        return swept(self.objective, *self._prepared(plan, targets))

    def first_x(self, plan: Plan, targets: Targets) -> Tensor:
        """Where the sweeps start."""
        return targets.x * ~plan.is_from_zero

    def received(self, x: Tensor) -> Tensor:
        return self.channel(x.to(self.h.dtype))

    def users_gain(self, y: Tensor, s: Tensor) -> Tensor:
        """What the receivers would divide by."""
        if self.link.receiver.per_vector:
            return vector_gain(y, s).relu()
        return block_gain(y, s, self.h.shape[-2]).relu()

    def score(self, x: Tensor, s: Tensor) -> Tensor:
        """``[B, K, 1]``: the log of a symbol's probability of crossing a threshold.

        x holds K tries of the symbols, one after another.
        """
        y, modulation = self.received(x).unflatten(1, (-1, s.shape[1])), self.link.modulation
        s, each = s[:, None], x.reshape(*y.shape[:2], math.prod(x.shape[1:]) // y.shape[1])
        gain = self.users_gain(y, s) if modulation.needs_gain else 0.0
        sent_power = squared(each).mean(-1, keepdim=True) if self.link.dac.needs_gain else 1
        deviation = (sent_power * self.h.shape[-1] / (2 * self.snr)).sqrt().clamp(min=1e-30)
        distances = modulation.distances(y, s, gain).flatten(2)
        each_threshold = torch.special.log_ndtr(-distances / deviation)
        return each_threshold.logsumexp(-1, keepdim=True) - math.log(s.shape[-2:].numel())

    def _best_of(self, plans: list[Plan], trial: Targets) -> Plan:
        """Several plans go through the sweeps together, as further vectors."""
        together, best = max(1, _ENTRIES_AT_ONCE // max(trial.x.numel(), 1)), None
        for first in range(0, len(plans), together):
            some = plans[first : first + together]
            parts = zip(*(self._prepared(plan, trial) for plan in some), strict=True)
            sent = swept(self.objective, *(torch.cat(part, 1) for part in parts))
            for plan, score in zip(some, self.score(sent, trial.s).split(1, 1), strict=True):
                scored = plan._replace(score=score)
                best = scored if best is None else best.better(scored)
        assert best is not None
        return best

    def _prepared(self, plan: Plan, targets: Targets) -> tuple[Tensor, Tensor, Tensor]:
        gain = (plan.share * targets.gain).expand(targets.s.shape)
        return targets.s, gain, self.first_x(plan, targets)
