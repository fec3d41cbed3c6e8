"""The analogue gain that brings a precoder's mean power to one."""

from collections.abc import Iterator, Sequence
from weakref import WeakSet

import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.link.arrays import squared
from unfolded_msm.precoders.base import Method, Wrapper

_ENTRIES_AT_ONCE = 2**21
_MORE_TRIAL_VECTORS, _STANDARD_ERROR = 128, 0.02
_PROBE_VECTORS, _SAME_POWER = 4, 1.3


class Amplified(Wrapper):
    """One gain for each channel and power. It is set on trial symbols, and never on those sent."""

    needs_gain = False

    def __init__(self, base: Method) -> None:
        self.base = base  # first, as the order of attributes enters the digest of a stored run
        for name in ("name", "one_bit", "uses_power", "has_dac", "has_gap", "allows_for_receiver"):
            setattr(self, name, getattr(base, name))
        super().__init__(base)
        _ = base.link.dac.distortion  # worked out now, and not within a call that is timed

    @property
    def full_name(self) -> str:
        return self.base.full_name

    def with_iterations(self, count: int) -> Method:
        return Amplified(self.base.with_iterations(count))

    def at_powers(self, h: Tensor, s: Tensor, powers: Sequence[float]) -> Iterator[Tensor]:
        pairs = zip(self.base.at_powers(h, s, powers), self._gains(h, powers), strict=True)
        return (x * gain for x, gain in pairs)

    def with_gap(self, h: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        x, gap = self.base.with_gap(h, s)
        return x * self._gains(h, [1.0])[0], gap

    def _gains(self, h: Tensor, powers: Sequence[float]) -> Tensor:
        """``[powers, B, 1, ...]``."""
        trial = self.link.trial_symbols(h.shape[-2]).to(h)
        if len(h) and self.unrefined.runs_own_code and (self.original or self) not in _PROBED:
            self.on(slice(1))._check_blocks(h[:1], trial, powers[:1])
        each = self._powers(h, trial, powers)
        power = each.mean(-1)
        if len(trial) < _MORE_TRIAL_VECTORS:
            # A few OFDM symbols are too few where one weak subcarrier takes most of the power.
            is_rough = each.var(-1) / len(trial) > (_STANDARD_ERROR * power) ** 2
            if (rough := is_rough.any(0)).any():
                more = self.link.trial_symbols(h.shape[-2], _MORE_TRIAL_VECTORS).to(h)
                finer = self.on(rough)._powers(h[rough], more, powers).mean(-1)
                power[:, rough] = torch.where(is_rough[:, rough], finer, power[:, rough])
        gain = torch.where(power > 0, power, 1).rsqrt()
        return gain.reshape(*gain.shape, *[1] * trial.ndim)

    def _powers(self, h: Tensor, s: Tensor, powers: Sequence[float]) -> Tensor:
        """``[powers, B, S]``: each vector's mean ``|x_n|^2`` before the gain."""
        vectors = max(1, _ENTRIES_AT_ONCE // (self.link.waveform.fft_size * h.shape[-1]))

        def of(at: slice, piece: Tensor) -> Tensor:
            sent = self.base.on(at).at_powers(h[at], piece.expand(len(h[at]), *piece.shape), powers)
            return torch.stack([squared(x).flatten(2).mean(2) for x in sent])

        size, pieces = max(1, vectors // len(s)), s.split(vectors)
        groups = (slice(first, first + size) for first in range(0, max(len(h), 1), size))
        return torch.cat([torch.cat([of(at, p) for p in pieces], 2) for at in groups], 1)

    def _check_blocks(self, h: Tensor, s: Tensor, powers: Sequence[float]) -> None:
        """A gain from trial symbols holds only if the power does not follow a block's length."""
        probes = s[:_PROBE_VECTORS]
        alone, repeated = (
            sum(self._powers(h, v.expand(count, *v.shape), powers).mean() for v in probes)
            for count in (1, len(s))
        )
        if max(alone, repeated) > _SAME_POWER * min(alone, repeated):
            raise InputError(
                f"your precoder sends a vector at {repeated / alone:.2g} times the power in a "
                "longer block, so no gain gives it unit power; do not divide by a block's norm"
            )
        _PROBED.add(self.original or self)


_PROBED: WeakSet[Method] = WeakSet()


def with_gain(method: Method) -> Method:
    """With the gain, if it needs one."""
    return Amplified(method) if method.needs_gain else method
