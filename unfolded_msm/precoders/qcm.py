"""Quantised coordinate minimisation.

Nedelcu, Steiner and Kramer, "Low-Resolution Precoding for Multi-Antenna Downlink Channels and
OFDM". How the gain and the start are chosen is ours.
"""

import torch
from torch import Tensor

from unfolded_msm.link.arrays import squared
from unfolded_msm.link.waveform import Operator, band_share
from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.linear import wiener_filter
from unfolded_msm.precoders.trials import SWEEPS, Targets, Trials, trial_vectors


class QCM(Method):
    """Coordinate descent on ``|t s - A x|^2``, from zero or from the rounded Wiener filter.

    The start, and t as a share of that filter's, are chosen for each channel on trial symbols.
    """

    name = "qcm"
    one_bit = allows_for_receiver = True
    usual_iterations = SWEEPS

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        link, trials = self.link, Trials(self.link, h, power, pinning=1.0, sweeps=self.iterations)
        matrices, users = trials.channel.matrices, h.shape[-2]
        ridge = (users * band_share(link.waveform) / trials.snr[..., None]).clamp(min=1e-8)
        wiener = Operator(wiener_filter(matrices, matrices @ matrices.mH, ridge), link.waveform)
        mean_power = squared(wiener.matrices).flatten(1).sum(1)[:, None, None]
        mean_power = mean_power / (link.waveform.fft_size * h.shape[-1])

        def targets(symbols: Tensor) -> Targets:
            symbols = symbols.flatten(2).to(matrices.dtype)
            linear = wiener.adjoint(symbols)
            sent = squared(linear).mean(-1, keepdim=True) if link.gain_may_vary else mean_power
            gain = link.dac.drive * torch.where(sent > 0, sent, 1).rsqrt()
            return Targets(symbols, link.dac.round(gain * linear), gain)

        plan = trials.best_plan(targets(trial_vectors(link, h)))
        return link.samples(link.dac.round(trials.follow(plan, targets(s)).to(h.dtype)))
