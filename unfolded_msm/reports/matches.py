"""The tournament's seeded random links, and the sweep that is run on each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from unfolded_msm.errors import InputError
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dacs import DACS
from unfolded_msm.link.link import Link
from unfolded_msm.link.modulations import modulation_named
from unfolded_msm.link.random_links import (
    WATERFALL_DB,
    Environment,
    random_environment,
    top_of_waterfall_db,
    with_uneven_array,
)
from unfolded_msm.link.seeds import Stream, generator
from unfolded_msm.precoders.table import make_precoder

MODULATIONS = ("qpsk", "8psk", "16psk", "16qam", "64qam", "256qam")
_PHASE_DACS = ("1bit", "1bit", "1bit", "1bit", "8phase", "16phase")
_LEVEL_DACS = ("2bit", "2bit", "3bit", "4bit")
MORE_VECTORS = 16
_POWERS = 4
# A large link has fewer vectors and channels, as each has more users to average over.
_SYMBOLS, _VECTORS = 2048, (32, 256)
_ENTRIES, _CHANNELS = 2**14, (2, 8)


@dataclass(frozen=True)
class Match:
    """One link, and the sweep that is run on it, with ``more`` times the usual vectors."""

    link: Link
    environment: Environment
    seed: int
    is_uneven: bool
    more: int = 1

    @cached_property
    def sweep(self) -> dict[str, Any]:
        """The keywords of ``simulate_ber``, which are also flags."""
        channels, waveform = self.environment.channels, self.link.waveform
        vectors = _within(_SYMBOLS // channels.users, _VECTORS)
        entries = channels.antennas * channels.users * math.isqrt(waveform.fft_size)
        count = _within(_ENTRIES // entries, _CHANNELS)
        h = channels.draw(count, self.seed, ofdm=self.link.ofdm)
        top = round(top_of_waterfall_db(h, self.link.modulation))
        return {
            "dac": self.link.dac.name,
            "csi_error_std": self.environment.csi_error_std,
            "power_db": list(range(top, top + WATERFALL_DB + 1, WATERFALL_DB // (_POWERS - 1))),
            "channels": count,
            "symbols": self.more * max(2, -(-vectors // waveform.subcarriers)),
            "seed": self.seed,
        }

    def takes(self, name: str) -> bool:
        """Whether a precoder is defined for this link."""
        try:
            make_precoder(name, self.link.modulation, **self.link.options)
        except InputError:
            return False
        return True

    @property
    def in_words(self) -> str:
        channels, ofdm = self.environment.channels, self.link.ofdm
        size = f"{channels.antennas} x {channels.users}"
        return (
            f"{self.link.modulation.name}, {self.link.dac.name}, {size}{', OFDM' if ofdm else ''}"
        )

    def command(self, precoders: Sequence[str]) -> str:
        """Repeats the sweep."""
        channels, ofdm = self.environment.channels, self.link.ofdm
        flags: dict[str, Any] = {"modulation": self.link.modulation.name}
        flags |= {"antennas": channels.antennas, "users": channels.users}
        flags |= {n: v for n, v in vars(channels).items() if v != channels.defaults()[n]}
        flags |= {"fft_size": ofdm.fft_size, "subcarriers": ofdm.subcarriers} if ofdm else {}
        flags |= {name: value for name, value in self.sweep.items() if value}
        flags["precoders"] = list(precoders)
        words = (f"--{name.replace('_', '-')} {_as_flag(value)}" for name, value in flags.items())
        return f"unfolded-msm ber {' '.join(words)}"


def draw_match(seed: int, index: int, is_uneven: bool = False) -> Match:
    """Only QAM gets levels, as ``unfolded-snr`` is trained for them only there.

    Links with uneven arrays are a series of their own.
    """
    rng = generator(seed, Stream.UNEVEN_LINKS if is_uneven else Stream.LINKS, index)
    modulation: Constellation = modulation_named(str(rng.choice(MODULATIONS)))
    dac = DACS[str(rng.choice(_PHASE_DACS + _LEVEL_DACS * modulation.needs_gain))]
    environment = random_environment(rng, urban=True)
    environment = with_uneven_array(environment, rng) if is_uneven else environment
    link = Link.of(modulation, ofdm=environment.ofdm, dac=dac)
    return Match(link, environment, int(rng.integers(10**6)), is_uneven)


def _within(value: int, limits: tuple[int, int]) -> int:
    return min(max(value, limits[0]), limits[1])


def _as_flag(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_as_flag, value))
    return f"{value:g}" if isinstance(value, float) else str(value)
