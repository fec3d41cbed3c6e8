"""The settings of ``simulate_ber`` and ``eval/ber.py``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from unfolded_msm.errors import InputError, check_number
from unfolded_msm.settings.declare import Settings, setting
from unfolded_msm.settings.of_links import (
    ArraySize,
    ChannelKind,
    Converters,
    Impairments,
    Receivers,
    Seed,
    Signal,
)
from unfolded_msm.settings.of_plots import listed
from unfolded_msm.settings.parse import fraction, number_list

_COUNT = 1, 10**9
_LONGEST, _LARGEST = 100, 1e100


@dataclass(frozen=True, kw_only=True)
class Workers(Settings):
    workers: int | None = setting(
        None, "Threads; by default as many as torch has.", "N", (1, 1024), decides=False
    )


@dataclass(frozen=True, kw_only=True)
class SweepSettings(Workers, Seed, Impairments, Receivers, Converters):
    power_db: list[float] = setting(
        list(range(0, 25, 2)),
        "The values of P in dB; a flag also takes FIRST:LAST:STEP. By default 0:24:2.",
        "DB",
        (-200, 200),
        parse=number_list,
    )
    channels: int | None = setting(
        None,
        "How many to draw; with `precision`, the cap. By default 100, or 20 with OFDM.",
        "N",
        _COUNT,
        decides=False,
    )
    symbols: int | None = setting(
        None, "Vectors or OFDM symbols per channel; by default 1,000 symbols a user.", "N", _COUNT
    )
    csi_error_std: list[float] = setting(
        [0.0],
        "Precoders see h + STD CN(0, 1). Each value gives its own curves.",
        "STD",
        (0, 1e6),
        parse=number_list,
    )
    power_rule: str = setting(
        "equal", "at-most lets your precoder send less than P.", choices=("equal", "at-most")
    )
    noise: str | None = setting(
        None,
        "Average it out, or draw it. By default exact if possible.",
        choices=("exact", "count"),
    )
    precision: float | None = setting(
        None, "Stop each point once its interval is within this share of its BER.", "P", (1e-6, 1)
    )
    metrics: list[str] | Any = setting(
        [],
        "Also measure these: ser, multiplications, worst_user_ber, aclr, evm, sent_power, "
        "busiest_antenna, papr, or your module:function. From Python also a dict from names to "
        "functions of a block, or to Profiles.",
        "NAME",
    )
    gmi: bool = setting(False, "Also measure the bitwise achievable rate.")
    ldpc: float | None = setting(
        None, "Also count errors after the 5G LDPC code of this rate.", "RATE", parse=fraction
    )
    backend: str = setting(
        "auto",
        "torch runs no compiled precoder, so that times compare with those of your own.",
        choices=("auto", "torch"),
    )
    device: str | Any = setting("cpu", "Where the precoders run; no GPU was tried.", decides=False)
    scheduler: str | Any = setting(
        None, "Run on this Dask cluster, in place of `workers`.", "ADDRESS", decides=False
    )
    at: list[str] | Any = setting(
        None,
        "Coordinates of your own for this run, to plot `against`; in Python, a dict of numbers.",
        "NAME=VALUE",
    )


def canonical(name: str) -> str:
    """A setting's name, from its keyword or its flag."""
    return name.replace("-", "_")


def own_coordinates(at: Any) -> dict[str, float] | None:
    """From a dict, or from words ``NAME=VALUE``."""
    if at is not None and not isinstance(at, Mapping):
        at = dict(map(_pair, listed(at)))
    found = {}
    for name, value in (at or {}).items():
        if not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= _LONGEST):
            raise InputError(
                f"a name in `at` must be text of up to {_LONGEST} letters, not {name!r}"
            )
        groups = SweepSettings, ChannelKind, ArraySize, Signal
        if any(canonical(name) in group.defaults() for group in groups):
            raise InputError(f"{name} is a setting, and so an axis already; leave it out of `at`")
        value = value.tolist() if hasattr(value, "tolist") else value
        check_number(f"{name} in `at`", value, -_LARGEST, _LARGEST)
        found[name] = value
    return found or None


def _pair(word: Any) -> tuple[str, float]:
    name, _, text = str(word).rpartition("=")
    try:
        value = float(text)
    except ValueError:
        raise InputError(f"`at` takes names with numbers, as in pilots=8, not {word!r}") from None
    return name, int(value) if value.is_integer() else value
