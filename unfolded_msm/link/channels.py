"""Random channel models. Every one has mean ``|h_mn|^2 = 1``."""

import inspect
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.link.link import check_size
from unfolded_msm.link.seeds import Stream, complex_normal, generator
from unfolded_msm.link.sources import Channels, Draw, Sequence, from_taps
from unfolded_msm.link.urban import SCENARIOS, urban_paths
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.settings.declare import described
from unfolded_msm.settings.of_links import ArraySize, ChannelKind

_SECTOR = math.radians(120)
_IN_ONE_BEAM = 0.6  # the chance for two users in that sector, times the array's wavelengths
_LEAST_PAIRS = 15  # set on resampled long runs, so that intervals cover
_PATH_LOSS_EXPONENT, _HEIGHT = 3.67, 0.03  # of cell-free access points, over a unit square
_ALWAYS_STORED = ("antennas", "users", "scenario", "correlation", "rician_k", "gain_spread_db")


@dataclass(frozen=True, kw_only=True)
class ChannelModel(ChannelKind, ArraySize, Channels):
    """A family of random channels; by default flat, i.i.d. Rayleigh fading.

    ``docs/channels.md`` defines each model."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_size(self.antennas, self.users, self.taps)
        for name in ("antennas", "users"):  # NumPy's integers overflow, and are not JSON
            object.__setattr__(self, name, int(getattr(self, name)))
        if self.delay_decay is not None and self.taps == 1:
            raise InputError("`delay_decay` needs several `taps`")
        is_urban, shaped = self.scenario in SCENARIOS, self.correlation or self.rician_k
        if is_urban and (shaped or self.clustering or self.taps > 1):
            raise InputError(
                f"{self.scenario} sets its own correlation, Rician factor, clusters and taps"
            )
        is_spaced = self.antenna_spacing != ChannelModel.antenna_spacing
        if self.scenario == "cell-free" and (shaped or self.clustering or is_spaced):
            raise InputError(
                "cell-free antennas and users stand apart, so they take no `correlation`, "
                "`rician_k`, `clustering` or `antenna_spacing`"
            )
        if not is_urban and self.spacing_khz != ChannelModel.spacing_khz:
            raise InputError("`spacing_khz` needs a 3GPP `scenario`")
        if self._dead == self.antennas:
            raise InputError(f"`dead_antennas` leaves none of the {self.antennas} antennas")

    @property
    def _dead(self) -> int:
        return max(round(self.dead_antennas * self.antennas), int(self.dead_antennas > 0))

    def sequence(self, seed: int, count: int, ofdm: OFDM | None) -> Sequence:
        def channel(index: int) -> Draw:
            return self._one(generator(seed, Stream.CHANNEL, index), ofdm)

        if self.taps > 1:
            from_taps(torch.zeros(self.taps, 1, 1, dtype=torch.complex128), ofdm)  # refuses early
        return Sequence(channel, math.inf, self._description(), self._least_channels())

    def _least_channels(self) -> int:
        """Enough to expect some pairs of users whose lines of sight fall in one beam."""
        if self.users == 1 or not (self.rician_k > 1 or self.scenario in SCENARIOS):
            return 0
        share = min(_IN_ONE_BEAM / (self.antennas * self.antenna_spacing), 1)
        return math.ceil(_LEAST_PAIRS / (math.comb(self.users, 2) * share))

    def sample(self, rng: np.random.Generator, count: int, ofdm: OFDM | None) -> list[Draw]:
        return [self._one(rng, ofdm) for _ in range(count)]

    def _one(self, rng: np.random.Generator, ofdm: OFDM | None) -> Draw:
        if self.scenario not in SCENARIOS:
            return from_taps(self._with_gains(self._fading(rng), rng), ofdm)
        paths = urban_paths(self.scenario, self.antennas, self.users, self.antenna_spacing, rng)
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
            h = _correlate(h, self.correlation ** (2 * self.antenna_spacing))
        elif 2 * self.antenna_spacing % 1:
            h = h @ _isotropic(self.antennas, self.antenna_spacing).to(h)
        if self.scenario == "cell-free":
            h = h * _cell_free_amplitudes(self.users, self.antennas, rng)
        if self.taps > 1:
            delays = torch.arange(self.taps, dtype=torch.float64) / (self.delay_decay or math.inf)
            h = h * (-delays).softmax(0).sqrt()[:, None, None]
        if self.rician_k:
            angle, phase = rng.uniform(-0.5, 0.5, (2, self.users, 1))
            turns = np.sin(_SECTOR * angle) * np.arange(self.antennas) * self.antenna_spacing
            turns = turns + phase
            h[0] += math.sqrt(self.rician_k) * torch.from_numpy(np.exp(2j * math.pi * turns))
            h = h / math.sqrt(1 + self.rician_k)
        return h

    def _with_gains(self, h: Tensor, rng: np.random.Generator) -> Tensor:
        if self.gain_spread_db:
            h = h * _spread_amplitudes(self.gain_spread_db, (self.users, 1), rng)
        if self.shadowing_db:
            gain = np.exp(rng.normal(0, self.shadowing_db * math.log(10) / 10, (self.users, 1)))
            h = h * torch.from_numpy(np.sqrt(gain / gain.mean()))
        if self.antenna_spread_db:
            h = h * _spread_amplitudes(self.antenna_spread_db, (self.antennas,), rng)
        if self._dead:
            is_live = rng.permutation(self.antennas) >= self._dead
            h = h * torch.from_numpy(is_live / np.sqrt(is_live.mean()))
        return h

    def _description(self) -> dict[str, Any]:
        """Options at their default are left out, so that a new one changes no stored run."""
        return {
            name: getattr(self, name)
            for name, default in ChannelModel.defaults().items()
            if name in _ALWAYS_STORED or getattr(self, name) != default
        }


ChannelModel.__doc__ = f"{inspect.getdoc(ChannelModel)}\n\nArgs:\n{described(ChannelModel)}"


def _spread_amplitudes(db: float, shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
    """Their squares are uniform within that many decibels, and have mean one."""
    spread = db * math.log(10) / 10
    gain = np.exp(rng.uniform(-spread, spread, shape))
    return torch.from_numpy(np.sqrt(gain * spread / math.sinh(spread)))


def _cell_free_amplitudes(users: int, antennas: int, rng: np.random.Generator) -> Tensor:
    """``[M, N]``: path loss between places that are uniform in a square, at mean one for a user."""
    offsets = rng.random((users, 1, 2)) - rng.random((antennas, 2))
    gain = (np.square(offsets).sum(-1) + _HEIGHT**2) ** (-_PATH_LOSS_EXPONENT / 2)
    return torch.from_numpy(np.sqrt(gain / gain.mean(1, keepdims=True)))


@lru_cache(maxsize=2)
def _isotropic(antennas: int, spacing: float) -> Tensor:
    """The root of ``sinc(2 distance)``, the correlation under scattering from all sides."""
    places = spacing * torch.arange(antennas, dtype=torch.float64, device="cpu")
    values, vectors = torch.linalg.eigh(torch.sinc(2 * (places[:, None] - places)))
    # The roots of rounding errors would be large enough to tell two machines apart.
    return vectors * torch.where(values > 1e-9, values, 0).sqrt() @ vectors.T


def _correlate(white: Tensor, correlation: float) -> Tensor:
    """A first-order autoregression along the array has exactly the exponential correlation."""
    from scipy.signal import lfilter

    innovations = white.numpy() * math.sqrt(1 - correlation**2)
    innovations[..., 0] = white.numpy()[..., 0]
    return torch.from_numpy(lfilter([1.0], [1.0, -correlation], innovations))
