"""Ordered rounding: a start for coordinate descent that owes nothing to another precoder.

The antennas are rounded once, strongest first. Each answers only that part of the error which the
later ones could not: its filter is ``w = (the sum of a a^H over those + noise)^-1 a``.
"""

import torch
from torch import Tensor

from unfolded_msm.link.arrays import squared
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import band_share
from unfolded_msm.precoders.linear import wiener_filter
from unfolded_msm.precoders.trials import Plan, Targets, Trials
from unfolded_msm.twins.constants import SILENT

_LEAST_NOISE = 1e-8
_PHASES_LOAD = 0.75  # the linear precoder's RMS in the middle of the gains that are tried


class OrderedTrials(Trials):
    """Its plans start from ordered rounding, toward one gain for all users."""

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
