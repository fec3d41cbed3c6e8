"""Constructive-interference precoding with ideal DACs.

After Masouros and Zheng, "Exploiting Known Interference as Green Signal Power for Downlink
Beamforming Optimization".
"""

import importlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.special import log_ndtr

from unfolded_msm.link.arrays import squared
from unfolded_msm.link.gains import unit_gain, unit_mean_square
from unfolded_msm.link.link import Link, check_trial
from unfolded_msm.link.receivers import Heard
from unfolded_msm.link.waveform import band_share, per_subcarrier
from unfolded_msm.lp.least_power import Programs, least_power
from unfolded_msm.precoders.base import Method

_SHARES = 11  # from none of the overshoot to all of it
_LOUD = 1e6  # an amplitude at which receivers' noise is nothing
_TRIAL_VECTORS = 64  # with OFDM; a flat channel gets more
_MOST_TRIED, _SYMBOLS_AT_ONCE = 2**22, 2**16


class ConstructiveInterference(Method):
    """Constructive interference: the largest smallest margin at ``|x|^2 = N``. DACs are ideal.

    Users who need a gain take overshoot for more gain, which moves their thresholds. So x goes
    only as far from zero forcing as gives the fewest errors at the gain that they take.
    If they hold it for a channel, all its vectors share one margin, at that mean power.
    """

    name = "ci"
    has_dac = False
    allows_for_receiver = True

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self.uses_power = link.modulation.needs_gain
        importlib.import_module("scipy.optimize")  # now, and not within a call that is timed

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        if self.modulation.needs_gain:
            return next(self.at_powers(h, s, [power]))
        programs = least_power(h, s, self.link)
        x = unit_mean_square(programs.x_of(programs.u, self.link), (-1,))
        return self.link.samples(x).to(h.dtype)

    def at_powers(self, h: Tensor, s: Tensor, powers: Sequence[float]) -> Iterator[Tensor]:
        if not self.modulation.needs_gain:
            yield from super().at_powers(h, s, powers)
            return
        link, trial = self.link, s
        axes: tuple[int, ...] = (2, 3)  # of the u that share a power
        if not link.receiver.per_vector:
            trial, axes = link.trial_symbols(h.shape[-2], _TRIAL_VECTORS).to(h), (1, 2, 3)
            check_trial(self.name, len(trial), trial[0].numel(), "subcarriers x users", _MOST_TRIED)
            trial = trial.expand(len(h), *trial.shape)
        programs = least_power(h, s, link, spares_power=True)
        tried = programs if trial is s else least_power(h, trial, link, spares_power=True)
        samples = link.waveform.fft_size * h.shape[-1]

        def at_unit_power(of: Programs, share: Tensor) -> Tensor:
            energy = squared(_between(tried, share)).sum((2, 3), keepdim=True)
            rms = (energy.mean(axes, keepdim=True) / samples).sqrt()
            return _between(of, share) / torch.where(rms > 0, rms, 1)

        def scores(share: Tensor) -> list[Tensor]:
            """At each power, the log of the summed probabilities of crossing a threshold."""
            y = per_subcarrier(tried.channel, at_unit_power(tried, share)).flatten(2)
            deviations = [(h.shape[-1] / (2 * power)) ** 0.5 / amplitude for power in powers]
            by_piece = [
                [log_ndtr(-distances / d).logsumexp((2, 3), keepdim=True) for d in deviations]
                for distances in self._distances(y * band_share(link.waveform) ** 0.5, trial)
            ]
            return [
                torch.cat(each, 1).logsumexp(axes, True) for each in zip(*by_piece, strict=True)
            ]

        amplitude = unit_gain(h.to(torch.complex128))[1].reshape(-1, 1, 1, 1)
        shares = torch.linspace(0, 1, _SHARES, dtype=torch.float64, device=h.device)
        for by_share in zip(*map(scores, shares), strict=True):
            u = at_unit_power(programs, shares[torch.stack(by_share).argmin(0)])
            yield link.samples(programs.x_of(u, link)).to(h.dtype)

    def _distances(self, y: Tensor, s: Tensor) -> Iterator[Tensor]:
        """``[B, some vectors, F M, K]``: from y to the thresholds at the receivers' gains."""
        y, points = _LOUD * y, self.modulation.nearest(s).flatten(2)
        gain = self.link.receiver.gain(Heard(points, y, y, points, y, s.shape[-1], self.modulation))
        size = max(1, _SYMBOLS_AT_ONCE // y.shape[-1])
        pieces = (part.split(size, 1) for part in (y, points, gain.expand(y.shape)))
        return (self.modulation.distances(*piece) / _LOUD for piece in zip(*pieces, strict=True))


def _between(programs: Programs, share: Tensor) -> Tensor:
    return programs.fit + share * (programs.u - programs.fit)
