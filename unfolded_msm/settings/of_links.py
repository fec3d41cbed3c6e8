"""The settings of a link and its channels, which sweeps, trainings and ``precode`` share."""

from dataclasses import dataclass
from typing import Any

from unfolded_msm.settings.declare import MAX_SEED, Settings, setting
from unfolded_msm.settings.parse import count_or_indices

MAX_FFT_SIZE = 8192


@dataclass(frozen=True, kw_only=True)
class Seed(Settings):
    seed: int = setting(0, "Fixes every draw.", within=(0, MAX_SEED))


@dataclass(frozen=True, kw_only=True)
class Converters(Settings):
    phases: int | None = setting(None, "That each DAC can send; by default 4.", "Q")
    dac: str | Any = setting(
        None,
        "In place of `phases`: a DAC, or a name such as 1bit, 2bit, 8phase or ideal.",
        "NAME",
    )


@dataclass(frozen=True, kw_only=True)
class Impairments(Settings):
    estimator: str | Any = setting(
        None,
        "A function f(h, generator), or its module:function, that gives what the transmitter "
        "knows of one channel.",
        "NAME",
    )
    amplifier: str | Any = setting(
        None,
        "What follows the DACs: a function of x, its module:function, or Rapp's model as rapp@DB "
        "or rapp@DB,P, for a back-off and a smoothness.",
        "NAME",
    )


@dataclass(frozen=True, kw_only=True)
class Receivers(Settings):
    receiver: str = setting(
        "block",
        "How users learn their gain: block from pilots, blind from the noisy samples, or genie "
        "for each vector, which no real receiver can.",
        "NAME",
    )


@dataclass(frozen=True, kw_only=True)
class Signal(Settings):
    """What Python passes as a constellation and an ``OFDM``."""

    modulation: str = setting(
        "8psk", "As in qpsk, 16qam or 16apsk; by default the model's, else 8psk."
    )
    fft_size: int | None = setting(None, "Time samples of an OFDM symbol; 0 for no OFDM.", "T")
    subcarriers: int | list[int] | None = setting(
        None,
        "In use: a count, or signed indices as in -24:23; by default the file's, else all.",
        "F",
        parse=count_or_indices,
    )


@dataclass(frozen=True, kw_only=True)
class ArraySize(Settings):
    antennas: int = setting(128, "At the base station.", "N")
    users: int = setting(16, "Served at once.", "M")


@dataclass(frozen=True, kw_only=True)
class Spacing(Settings):
    spacing_khz: float = setting(
        30.0, "Between subcarriers, for a 3GPP scenario or a file of paths.", "KHZ", (1e-3, 1e6)
    )


@dataclass(frozen=True, kw_only=True)
class ChannelKind(Spacing):
    scenario: str = setting(
        "rayleigh",
        "The 3GPP ones, umi and uma, need the sionna extra.",
        choices=("rayleigh", "cell-free", "umi", "uma"),
    )
    correlation: float = setting(
        0.0, "R^d, between antennas d half wavelengths apart.", "R", (0, 1)
    )
    rician_k: float = setting(0.0, "Direct over scattered power, linear.", "K", (0, 1e6))
    gain_spread_db: float = setting(0.0, "Users' gains are uniform within +-DB.", "DB", (0, 60))
    shadowing_db: float = setting(0.0, "The deviation of log-normal user gains.", "DB", (0, 30))
    clustering: float = setting(
        0.0, "The share of power that a cluster has in common.", "C", (0, 1)
    )
    taps: int = setting(1, "With OFDM: independent taps, a sample apart.", "L", (1, MAX_FFT_SIZE))
    delay_decay: float | None = setting(
        None, "Tap powers fall as exp(-l/D); by default they are equal.", "D", (1e-3, 1e9)
    )
    antenna_spread_db: float = setting(
        0.0, "Antennas' gains are uniform within +-DB.", "DB", (0, 60)
    )
    antenna_spacing: float = setting(
        0.5,
        "Between neighbours, in wavelengths. It correlates them, unless `correlation` does.",
        "D",
        (1e-3, 1e3),
    )
    dead_antennas: float = setting(0.0, "The share of antennas that nobody hears.", "W", (0, 1))


@dataclass(frozen=True, kw_only=True)
class ChannelFile(Spacing):
    """Without ``channel_``, the names are those of the arguments of ``load_channels``."""

    channel_file: str | None = setting(
        None, "Channels from .npy, .npz, .pt, .mat, .h5 or .csv.", "FILE", decides=False
    )
    channel_key: str | None = setting(None, "Its array, as H or site(2).H; or RE,IM.", "NAME")
    channel_axes: str | None = setting(
        None,
        "From draws, users, antennas, parts, subcarriers, taps and paths; by default "
        "draws,users,antennas.",
        "AXES",
    )
    channel_delays: str | None = setting(None, "The array of the paths' delays in seconds.", "NAME")
    subcarrier_order: str | None = setting(
        None, "Of the stored bins: centered, fft, or their signed indices as in -24:23.", "ORDER"
    )
    normalize: str = setting(
        "matrix", "What gets unit mean gain.", choices=("matrix", "user", "none")
    )
