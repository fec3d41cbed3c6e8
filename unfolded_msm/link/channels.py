"""Random channel models. Every one has mean ``|h_mn|^2 = 1``."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError, check_integer, check_number
from unfolded_msm.link.link import check_size
from unfolded_msm.link.seeds import Stream, complex_normal, generator
from unfolded_msm.link.sources import Channels, Draw, Sequence, from_taps
from unfolded_msm.link.urban import SCENARIOS, urban_paths
from unfolded_msm.link.waveform import MAX_FFT_SIZE, OFDM

_SECTOR = math.radians(120)
_ALWAYS_STORED = ("antennas", "users", "scenario", "correlation", "rician_k", "gain_spread_db")


@dataclass(frozen=True, kw_only=True)
class ChannelModel(Channels):
    """A family of random channels; by default flat, i.i.d. Rayleigh fading.

    Attributes:
        scenario: ``"rayleigh"``, or 3GPP ``"umi"`` or ``"uma"`` from Sionna (an extra).
        correlation: r, for a transmit correlation of ``r^|i-j|`` between antennas i and j.
        rician_k: Linear ratio of direct to scattered power. Direct paths leave a half-wavelength
            uniform linear array at angles uniform in +-60 degrees.
        gain_spread_db: Each user's gain is uniform within plus or minus this many dB, scaled so
            that its expectation is one.
        shadowing_db: The deviation of each user's log-normal gain. Each draw's gains are scaled to
            mean one, as a channel file's are.
        clustering: Each user joins one of M clusters at random, and shares this part of its
            scattered power with it. Near one, users of a cluster are nearly dependent.
        taps: With OFDM, the number of independent taps, one time sample apart.
        delay_decay: The taps' powers fall by a factor e over this many; by default they are equal.
        spacing_khz: With OFDM, the subcarrier spacing of a 3GPP scenario.
    """

    antennas: int = 128
    users: int = 16
    scenario: str = "rayleigh"
    correlation: float = 0.0
    rician_k: float = 0.0
    gain_spread_db: float = 0.0
    shadowing_db: float = 0.0
    clustering: float = 0.0
    taps: int = 1
    delay_decay: float | None = None
    spacing_khz: float = 30.0

    def __post_init__(self) -> None:
        check_integer("`taps`", self.taps, 1, MAX_FFT_SIZE)
        check_size(self.antennas, self.users, int(self.taps))
        for name in ("antennas", "users", "taps"):  # NumPy's integers overflow, and are not JSON
            object.__setattr__(self, name, int(getattr(self, name)))
        check_number("the correlation", self.correlation, 0, 1)
        check_number("the Rician K factor", self.rician_k, 0, 1e6)
        check_number("the gain spread in dB", self.gain_spread_db, 0, 60)
        check_number("`shadowing_db`", self.shadowing_db, 0, 30)
        check_number("`clustering`", self.clustering, 0, 1)
        check_number("`spacing_khz`", self.spacing_khz, 1e-3, 1e6)
        if self.delay_decay is not None:
            check_number("`delay_decay`", self.delay_decay, 1e-3, 1e9)
            if self.taps == 1:
                raise InputError("`delay_decay` needs several `taps`")
        if self.scenario not in ("rayleigh", *SCENARIOS):
            raise InputError(f"unknown scenario {self.scenario!r}; use rayleigh, umi or uma")
        shaped = self.correlation or self.rician_k or self.clustering or self.taps > 1
        if self.scenario != "rayleigh" and shaped:
            raise InputError(
                f"{self.scenario} sets its own correlation, Rician factor, clusters and taps"
            )
        if self.scenario == "rayleigh" and self.spacing_khz != ChannelModel.spacing_khz:
            raise InputError("`spacing_khz` needs a 3GPP `scenario`")

    def sequence(self, seed: int, count: int, ofdm: OFDM | None) -> Sequence:
        def channel(index: int) -> Draw:
            return self._one(generator(seed, Stream.CHANNEL, index), ofdm)

        if self.taps > 1:
            from_taps(torch.zeros(self.taps, 1, 1, dtype=torch.complex128), ofdm)  # refuses early
        return Sequence(channel, math.inf, self._description())

    def sample(self, rng: np.random.Generator, count: int, ofdm: OFDM | None) -> Tensor:
        return torch.stack([self._one(rng, ofdm).h for _ in range(count)])

    def _one(self, rng: np.random.Generator, ofdm: OFDM | None) -> Draw:
        if self.scenario == "rayleigh":
            return from_taps(self._with_gains(self._fading(rng), rng), ofdm)
        paths = urban_paths(self.scenario, self.antennas, self.users, rng)
        if ofdm:
            h = paths.response(ofdm.indices * (1e3 * self.spacing_khz))
        else:
            h = paths.gains.sum(-1).to(torch.complex128)[None]
        scale = self._with_gains(h.abs().square().mean((0, 2), keepdim=True).rsqrt(), rng)
        if not ofdm:
            return Draw((h * scale)[0])
        guard = ofdm.guard_indices * (1e3 * self.spacing_khz)
        return Draw(h * scale, lambda: paths.response(guard) * scale)

    def _fading(self, rng: np.random.Generator) -> Tensor:
        """``[L, M, N]``."""
        shape = self.taps, self.users, self.antennas
        h = complex_normal(rng, *shape)
        if self.clustering:
            shared = complex_normal(rng, *shape)[:, rng.integers(self.users, size=self.users)]
            h = math.sqrt(1 - self.clustering) * h + math.sqrt(self.clustering) * shared
        if self.correlation:
            h = _correlate(h, self.correlation)
        if self.taps > 1:
            delays = torch.arange(self.taps, dtype=torch.float64) / (self.delay_decay or math.inf)
            h = h * (-delays).softmax(0).sqrt()[:, None, None]
        if self.rician_k:
            angle, phase = rng.uniform(-0.5, 0.5, (2, self.users, 1))
            turns = np.sin(_SECTOR * angle) * np.arange(self.antennas) / 2 + phase
            h[0] += math.sqrt(self.rician_k) * torch.from_numpy(np.exp(2j * math.pi * turns))
            h = h / math.sqrt(1 + self.rician_k)
        return h

    def _with_gains(self, h: Tensor, rng: np.random.Generator) -> Tensor:
        if self.gain_spread_db:
            spread = self.gain_spread_db * math.log(10) / 10
            gain = np.exp(rng.uniform(-spread, spread, (self.users, 1)))
            h = h * torch.from_numpy(np.sqrt(gain * spread / math.sinh(spread)))
        if self.shadowing_db:
            gain = np.exp(rng.normal(0, self.shadowing_db * math.log(10) / 10, (self.users, 1)))
            h = h * torch.from_numpy(np.sqrt(gain / gain.mean()))
        return h

    def _description(self) -> dict[str, Any]:
        """Options at their default are left out, so that a new one changes no stored run."""
        return {
            field.name: np.asarray(getattr(self, field.name)).item()
            for field in fields(ChannelModel)
            if field.name in _ALWAYS_STORED or getattr(self, field.name) != field.default
        }


def _correlate(white: Tensor, correlation: float) -> Tensor:
    """A first-order autoregression along the array has exactly the exponential correlation."""
    from scipy.signal import lfilter

    innovations = white.numpy() * math.sqrt(1 - correlation**2)
    innovations[..., 0] = white.numpy()[..., 0]
    return torch.from_numpy(lfilter([1.0], [1.0, -correlation], innovations))


MODEL_OPTIONS = tuple(
    field.name for field in fields(ChannelModel) if field.name not in ("antennas", "users")
)
