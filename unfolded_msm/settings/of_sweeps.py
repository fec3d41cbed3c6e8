"""The settings of ``simulate_ber`` and ``eval/ber.py``."""

from dataclasses import dataclass
from typing import Any

from unfolded_msm.settings.declare import Settings, setting
from unfolded_msm.settings.of_links import Converters, Impairments, Receivers, Seed
from unfolded_msm.settings.parse import fraction, number_list

_COUNT = 1, 10**9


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
