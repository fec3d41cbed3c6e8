"""Sweeps of coordinate descent on top of any precoder."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from unfolded_msm.link.arrays import parts_of, squared
from unfolded_msm.link.constellation import Thresholds
from unfolded_msm.link.dac import DAC
from unfolded_msm.link.evenness import UNEVEN, unevenness
from unfolded_msm.link.gains import block_gain, vector_gain
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import band_share
from unfolded_msm.precoders.base import Method, Wrapper
from unfolded_msm.precoders.flip import Flipped
from unfolded_msm.precoders.linear import wiener_filter
from unfolded_msm.precoders.trials import AMPLE, Plan, Targets, Trials, trial_vectors
from unfolded_msm.twins.constants import LEVEL, SILENT

_LEAST_PINNING = 0.4
_CLEARLY_BETTER = math.log(0.8)  # a restart that gains less on the trial may owe it to chance
_LEAST_NOISE = 1e-8
_PHASES_LOAD = 0.75  # the linear precoder's RMS in the middle of the gains that are tried


class Descended(Wrapper):
    """Descend toward a share of the gains that the base gives its users, then flip where defined.

    For each channel, trial symbols decide on that share, on whether to start from the base's x or
    from zero, and on whether the sweeps and the flips help at all. On an uneven array the base may
    fail, and its gains with it. So there the trial also starts afresh, from ordered rounding.

    Attributes:
        restarts: False only in a run that began before it did.
    """

    name = "+descent"
    one_bit = allows_for_receiver = True
    needs_even_array = False
    restarts = False  # an instance's own attribute enters its digest, and an older one had none

    def __init__(self, base: Method) -> None:
        super().__init__(base.unrefined)  # any analogue gain comes after the descent
        can_flip = all(need.is_met(self.link) for need in Flipped.needs)
        self.flips = Flipped(self.base) if can_flip else None
        self.restarts = True

    def at_powers(self, h: Tensor, s: Tensor, powers: Sequence[float]) -> Iterator[Tensor]:
        trial = trial_vectors(self.link, h)
        firsts = zip(*(self.base.at_powers(h, each, powers) for each in (trial, s)), strict=True)
        # Users who need their gain take an overshoot for a higher one, the more the fewer they are.
        pinning = _LEAST_PINNING + (1 - _LEAST_PINNING) / h.shape[-2]
        pinning *= self.modulation.needs_gain
        for power, (trial_x, x) in zip(powers, firsts, strict=True):
            trials = Trials(self.link, h, power, pinning, self.base.leaves_headroom)
            on_trial, to_send = self._targets(trials, (trial, trial_x), (s, x))
            x = self._refined(trials, on_trial, to_send, h, power)
            yield self.link.samples(self.link.dac.round(x.to(h.dtype)))

    def _targets(self, trials: Trials, *pairs: tuple[Tensor, Tensor]) -> Iterator[Targets]:
        """From pairs of symbols and the base's x, of which the trial's comes first."""
        scale, users_gain = self._scale(pairs[0][1]), None
        for symbols, first in pairs:
            s, x = symbols.flatten(2).to(trials.h.dtype), first.flatten(2)
            x = x if scale is None else self.link.dac.round(scale * x)
            if users_gain is None:
                users_gain = block_gain(trials.received(x), s, trials.h.shape[-2]).relu()
            own = (
                vector_gain(trials.received(x), users_gain * s) if self.link.gain_may_vary else None
            )
            yield Targets(s, x, users_gain if own is None else users_gain * own.nan_to_num().relu())

    def _scale(self, x: Tensor) -> Tensor | float | None:
        """What brings the base's x to the DAC's input; None if it holds the DAC's own points."""
        dac = self.link.dac
        if not self.base.one_bit:
            return dac.drive
        if not (self.base.runs_own_code and dac.needs_gain) or DAC.contains(dac, x):
            return None
        peak = parts_of(x).flatten(1).abs().amax(1)  # a user's levels may have a gain already
        return LEVEL / peak.clamp(min=1e-30)[:, None, None]

    def _refined(
        self, trials: Trials, trial: Targets, sent: Targets, h: Tensor, power: float
    ) -> Tensor:
        plan = trials.best_plan(trial)
        sweeps = trials.is_worth_following(plan, trial)

        def descended(targets: Targets) -> Tensor:
            return _where(sweeps, lambda: trials.follow(plan, targets), targets.x)

        is_uneven = (unevenness(trials.channel.matrices)[0] > UNEVEN)[:, None, None]
        may_restart = self.restarts and self.link.dac.is_bounded and not trials.keeps_headroom
        restarts = may_restart and is_uneven.any()
        x, trial_x = descended(sent), descended(trial) if restarts or self.flips else trial.x
        if restarts:
            ordered = OrderedTrials(self.link, h, power, trials.objective.pinning)
            afresh = ordered.best_plan(ordered.targets(trial.s))
            scores = afresh.score.clamp(min=AMPLE), trials.score(trial_x, trial.s)
            wins = is_uneven & (scores[0] < scores[1] + _CLEARLY_BETTER)
            x = _where(wins, lambda: ordered.follow(afresh, ordered.targets(sent.s)), x)
            trial_x = _where(
                wins, lambda: ordered.follow(afresh, ordered.targets(trial.s)), trial_x
            )
        if (flips := self.flips) is None:
            return x
        is_held = not self.link.gain_may_vary
        on_trial = trials.users_gain(trial_x.to(h) @ h.mT, trial.s) if is_held else None

        def flipped(s: Tensor, x: Tensor) -> Tensor:
            x, (normal, offset) = x.to(h, copy=True), self.modulation.thresholds(s.to(h))
            if self.modulation.needs_gain:
                gain = trials.users_gain(x @ h.mT, s) if on_trial is None else on_trial
                offset = offset * gain.to(offset)[..., None]
            return flips.flipped(h, Thresholds(normal, offset), x, power).x

        # Flips push outer points far out, which few users take for a higher gain.
        helps = trials.score(flipped(trial.s, trial_x), trial.s) <= trials.score(trial_x, trial.s)
        return _where(helps, lambda: flipped(sent.s, x), x)


class OrderedTrials(Trials):
    """The restart: ordered rounding, toward one gain for all users. It owes nothing to the base.

    The antennas are rounded once, strongest first. Each answers only that part of the error which
    the later ones could not: its filter is ``w = (the sum of a a^H over those + noise)^-1 a``.
    """

    starts = (False,)

    def __init__(self, link: Link, h: Tensor, power: float, pinning: float) -> None:
        super().__init__(link, h, power, pinning)
        a, (users, samples) = self.channel.matrices, (h.shape[-2], link.waveform.fft_size)
        noise = (users * band_share(link.waveform) / self.snr[..., None]).clamp(min=_LEAST_NOISE)
        identity = torch.eye(users, dtype=a.dtype, device=a.device)
        size = squared(a).sum((1, 2), keepdim=True).sqrt() + SILENT

        # The gain of a Wiener filter that loads weak and strong antennas about alike.
        weighted = a * (size.mean(-1, keepdim=True) / size)
        wiener = wiener_filter(weighted, weighted @ a.mH, noise)
        sent = squared(wiener).sum((1, 2), keepdim=True) / samples
        rms = ((sent * size).sum(-1) / size.sum(-1)).sqrt().clamp(min=SILENT)
        self._gain = link.dac.drive * (1 if link.dac.needs_gain else _PHASES_LOAD) / rms

        order = size.argsort(descending=True, stable=True)
        self._places = order.argsort()
        self._columns = a.take_along_dim(order, -1).split(1, -1)  # [B, F, M, 1]
        inverse, self._filters = identity / noise, list[Tensor]()
        for column in reversed(self._columns):
            w = inverse @ column
            curvature = (w.mH @ column).real
            inverse = inverse - w @ w.mH / (1 + curvature)
            # Where the points differ in power, each antenna leaves the others their share.
            mean = curvature.sum(1, keepdim=True) / samples + link.dac.needs_gain
            self._filters.insert(0, w.mH / mean.clamp(min=SILENT))

    def targets(self, s: Tensor) -> Targets:
        """For symbols ``[B, S, F M]``. Its first x only gives the shape."""
        entries = self.link.waveform.fft_size * len(self._columns)
        return Targets(s, s.new_zeros(()).expand(*s.shape[:2], entries), self._gain)

    def first_x(self, plan: Plan, targets: Targets) -> Tensor:
        waveform, sent = self.link.waveform, []
        target = (plan.share * targets.gain * targets.s).unflatten(-1, (waveform.subcarriers, -1))
        residual = target.permute(0, 2, 3, 1)  # [B, F, M, S]
        for column, adjoint in zip(self._columns, self._filters, strict=True):
            sent.append(self.link.dac.round(waveform.to_time((adjoint @ residual)[:, :, 0])))
            residual = residual - column * waveform.to_band(sent[-1])[:, :, None]
        return torch.stack(sent, -1).take_along_dim(self._places, -1).transpose(1, 2).flatten(2)


def _where(chosen: Tensor, refined: Callable[[], Tensor], x: Tensor) -> Tensor:
    """The refinement on the chosen channels. It is not worked out if there are none."""
    if not chosen.any():
        return x
    return refined() if chosen.all() else torch.where(chosen, refined(), x)
