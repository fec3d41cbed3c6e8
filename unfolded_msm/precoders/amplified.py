"""The analogue gain that brings a precoder's mean power to one."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.link.arrays import squared
from unfolded_msm.precoders.base import Method

_ENTRIES_AT_ONCE = 2**21


class Amplified(Method):
    """One gain for each channel and power. It is set on trial symbols, and never on those sent."""

    def __init__(self, base: Method) -> None:
        self.base: Any = base
        for name in ("name", "one_bit", "uses_power", "has_dac", "has_gap", "allows_for_receiver"):
            setattr(self, name, getattr(base, name))
        super().__init__(base.link)
        _ = base.link.dac.distortion  # worked out now, and not within a call that is timed

    @property
    def needs_gain(self) -> bool:
        return False

    @property
    def unrefined(self) -> Method:
        return self.base

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return next(self.at_powers(h, s, [power]))

    def at_powers(self, h: Tensor, s: Tensor, powers: Sequence[float]) -> Iterator[Tensor]:
        pairs = zip(self.base.at_powers(h, s, powers), self._gains(h, powers), strict=True)
        return (x * gain for x, gain in pairs)

    def with_gap(self, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        x, gap = self.base.with_gap(h, s)
        return x * self._gains(h, [1.0])[0], gap

    def _gains(self, h: Tensor, powers: Sequence[float]) -> Tensor:
        """``[powers, B, 1, ...]``."""
        trial = self.link.trial_symbols(h.shape[-2]).to(h)
        entries = len(trial) * self.link.waveform.fft_size * h.shape[-1]
        parts = []
        for some in h.split(max(1, _ENTRIES_AT_ONCE // entries)):
            sent = self.base.at_powers(some, trial.expand(len(some), *trial.shape), powers)
            parts.append(torch.stack([squared(x).flatten(1).mean(1) for x in sent]))
        power = torch.cat(parts, dim=1).reshape(len(powers), len(h), *[1] * trial.ndim)
        return torch.where(power > 0, power, 1).rsqrt()


def with_gain(method: Method) -> Method:
    """With the gain, if it needs one."""
    return Amplified(method) if method.needs_gain else method
