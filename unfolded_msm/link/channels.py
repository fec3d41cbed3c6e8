"""Random channel models. Every one has mean ``|h_mn|^2 = 1``."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError, check_integer, check_number
from unfolded_msm.link.inputs import check_size
from unfolded_msm.link.seeds import Stream, complex_normal, generator
from unfolded_msm.link.urban import SCENARIOS, urban_channel

_SECTOR = math.radians(120)


class ChannelSource(Protocol):
    """What evaluation and training need of a model or a file."""

    @property
    def antennas(self) -> int: ...

    @property
    def users(self) -> int: ...

    def _sequence(self, seed: int) -> tuple[Callable[[int], Tensor], float]:
        """A function from an index to an ``[M, N]`` channel, and how many distinct ones it has."""

    def _sample(self, rng: np.random.Generator) -> Tensor:
        """One ``[M, N]`` channel, for training."""

    def _describe(self) -> dict[str, Any]:
        """Everything that decides the channels, as JSON."""


@dataclass(frozen=True, kw_only=True)
class ChannelModel:
    """A family of random channels; by default i.i.d. Rayleigh fading.

    Attributes:
        scenario: ``"rayleigh"``, or 3GPP ``"umi"`` or ``"uma"`` from Sionna (an extra).
        correlation: r, for a transmit correlation of ``r^|i-j|`` between antennas i and j.
        rician_k: Linear ratio of direct to scattered power. Direct paths leave a half-wavelength
            uniform linear array at angles uniform in +-60 degrees.
        gain_spread_db: Each user's gain is uniform within plus or minus this many dB, scaled so
            that its expectation is one.
    """

    antennas: int = 128
    users: int = 16
    scenario: str = "rayleigh"
    correlation: float = 0.0
    rician_k: float = 0.0
    gain_spread_db: float = 0.0

    def __post_init__(self) -> None:
        check_size(self.antennas, self.users)
        for name in ("antennas", "users"):  # NumPy's integers overflow, and are not JSON
            object.__setattr__(self, name, int(getattr(self, name)))
        check_number("the correlation", self.correlation, 0, 1)
        check_number("the Rician K factor", self.rician_k, 0, 1e6)
        check_number("the gain spread in dB", self.gain_spread_db, 0, 60)
        if self.scenario not in ("rayleigh", *SCENARIOS):
            raise InputError(f"unknown scenario {self.scenario!r}; use rayleigh, umi or uma")
        if self.scenario != "rayleigh" and (self.correlation or self.rician_k):
            raise InputError(f"{self.scenario} sets its own correlation and Rician factor")

    def draw(self, count: int, seed: int = 0) -> Tensor:
        """The first ``count`` channels that a sweep with this seed uses: ``[count, M, N]``."""
        return first_channels(self, count, seed)

    def _sequence(self, seed: int) -> tuple[Callable[[int], Tensor], float]:
        return lambda index: self._sample(generator(seed, Stream.CHANNEL, index)), math.inf

    def _sample(self, rng: np.random.Generator) -> Tensor:
        if self.scenario == "rayleigh":
            h = complex_normal(rng, self.users, self.antennas)
        else:
            h = urban_channel(self.scenario, self.antennas, self.users, rng)
        if self.correlation:
            h = _correlate(h, self.correlation)
        if self.rician_k:
            angle, phase = rng.uniform(-0.5, 0.5, (2, self.users, 1))
            turns = np.sin(_SECTOR * angle) * np.arange(self.antennas) / 2 + phase
            direct = torch.from_numpy(np.exp(2j * math.pi * turns))
            h = (h + math.sqrt(self.rician_k) * direct) / math.sqrt(1 + self.rician_k)
        if self.gain_spread_db:
            spread = self.gain_spread_db * math.log(10) / 10
            gain = (
                np.exp(rng.uniform(-spread, spread, (self.users, 1))) * spread / math.sinh(spread)
            )
            h = h * torch.from_numpy(np.sqrt(gain))
        return h

    def _describe(self) -> dict[str, Any]:
        return {name: np.asarray(value).item() for name, value in asdict(self).items()}


def first_channels(source: ChannelSource, count: int, seed: int) -> Tensor:
    """The start of a source's sequence, ``[count, M, N]``, complex128."""
    channel, available = source._sequence(seed)
    check_integer(
        "the number of channels",
        count,
        1,
        int(min(available, 2**27 // (source.antennas * source.users))),
    )
    return torch.stack([channel(index) for index in range(count)])


def _correlate(white: Tensor, correlation: float) -> Tensor:
    """A first-order autoregression along the array has exactly the exponential correlation."""
    from scipy.signal import lfilter

    innovations = white.numpy() * math.sqrt(1 - correlation**2)
    innovations[:, 0] = white.numpy()[:, 0]
    return torch.from_numpy(lfilter([1.0], [1.0, -correlation], innovations))
