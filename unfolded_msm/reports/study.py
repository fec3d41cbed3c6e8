"""The measurements behind ``docs/study.md``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.qam import QAM
from unfolded_msm.networks.msm import UnfoldedMSM
from unfolded_msm.precoders.table import make_precoder
from unfolded_msm.reports import timing
from unfolded_msm.reports.sweeper import SEED, Sweeper
from unfolded_msm.reports.timing import PSK16
from unfolded_msm.sweeps.result import BERResult

HEADLINE = ("msm", "msm+flip", "unfolded", "unfolded+flip", "unfolded-snr", "unfolded-snr+flip")
SEARCHES = tuple(f"unfolded+search{tries}" for tries in (4, "", 64, 256))
OTHERS = ("qwf", "linf", "squid", "c2po", "learned-c2po", "ide2", "opsu", "nl1p", "nl1p+flip")
IDEAL = ("wf", "msm-unrounded")
RIVALS = ("msm", "qwf-equal", "squid", "ide2", "learned-c2po", "nl1p")
OURS = ("unfolded", "unfolded-snr", "unfolded-snr+flip")
FLIPPED_RIVAL = "squid+flip"

# Name: the channel model's settings, and the CSI error.
KINDS: dict[str, tuple[dict[str, Any], float]] = {
    "128 x 16": ({}, 0),
    "64 x 16": ({"antennas": 64}, 0),
    "16 x 4": ({"antennas": 16, "users": 4}, 0),
    "32 x 4, gains within ±10 dB": ({"antennas": 32, "users": 4, "gain_spread_db": 10}, 0),
    "48 x 6, clustering 0.95, shadowing of 8 dB": (
        {"antennas": 48, "users": 6, "clustering": 0.95, "shadowing_db": 8},
        0,
    ),
    "64 x 8, correlation 0.9, Rician K = 3": (
        {"antennas": 64, "users": 8, "correlation": 0.9, "rician_k": 3},
        0,
    ),
    "128 x 16, 3GPP UMi": ({"scenario": "umi"}, 0),
    "64 x 8, CSI error 0.2": ({"antennas": 64, "users": 8}, 0.2),
}
# Modulation, users, phases and powers.
LINKS: tuple[tuple[Constellation, int, int, tuple[int, ...]], ...] = (
    (QAM(16), 16, 4, (12, 15, 24)),
    (QAM(64), 8, 4, (14, 20)),
    (QAM(16), 16, 8, (12, 24)),
    (PSK16, 16, 8, (16,)),
    (PSK16, 16, 16, (16,)),
)
ON_LINKS = ("unfolded", "unfolded-snr", "unfolded-snr+flip", "msm", "squid", "ide2")


@dataclass(frozen=True)
class Study:
    """``kinds`` are by name and modulation, and ``links`` follow ``LINKS``. The rest is 16PSK."""

    headline: BERResult
    kinds: dict[str, dict[str, BERResult]]
    effort: list[BERResult]
    links: list[BERResult]
    variants: BERResult
    microseconds: dict[str, float]
    hardware: str


def measure(sweep: Sweeper, models: dict[str, Path]) -> Study:
    """Run every sweep, then time the precoders."""
    headline = sweep("headline", (*HEADLINE, "qwf", "wf"), PSK16, power_db=range(0, 25, 2))
    kinds = {
        name: {
            modulation.name: _against_rivals(sweep, f"kind{at}", modulation, *kind)
            for modulation in (PSK(4), PSK16, QAM(16))
        }
        for at, (name, kind) in enumerate(KINDS.items())
    }
    effort = [
        sweep("rivals", (*HEADLINE, *OTHERS, *IDEAL), PSK16, symbols=100, power_db=(16, 17)),
        sweep("search", SEARCHES, PSK16, symbols=100, power_db=(16, 17, 17.3)),
    ]
    links = [
        sweep(
            f"link{at}",
            ON_LINKS,
            modulation,
            ChannelModel(users=users),
            symbols=250,
            phases=phases,
            power_db=powers,
        )
        for at, (modulation, users, phases, powers) in enumerate(LINKS)
    ]
    networks: dict[str, Any] = {"untrained": UnfoldedMSM(PSK16), "shipped": "16psk", **models}
    students = {name: make_precoder("unfolded", PSK16, model) for name, model in networks.items()}
    variants = sweep("variants", {"msm": "msm", **students}, PSK16, power_db=(16, 24))

    names = (*HEADLINE, *SEARCHES, *OTHERS, *IDEAL)
    depths, block = (
        [name for name in models if name.startswith("depth")],
        1 if sweep.quick else 1000,
    )
    contenders = [timing.precoder(name, block) for name in names]
    contenders += [timing.precoder("unfolded", block, model=models[name]) for name in depths]
    seconds = np.median(timing.take_turns(contenders, 1 if sweep.quick else 5, SEED), axis=1)
    microseconds = dict(zip((*names, *depths), (seconds * 1e6).tolist(), strict=True))
    return Study(headline, kinds, effort, links, variants, microseconds, timing.hardware())


def _against_rivals(
    sweep: Sweeper, folder: str, modulation: Constellation, model: dict[str, Any], std: float
) -> BERResult:
    rivals = [name for name in RIVALS if not (modulation.needs_gain and name == "nl1p")]
    return sweep(
        f"{folder}-{modulation.name}",
        (*OURS, *rivals, FLIPPED_RIVAL),
        modulation,
        ChannelModel(**model),
        channels=40 if modulation.needs_gain else 100,
        symbols=64 if modulation.needs_gain else 32,
        csi_error_std=std,
        power_db=range(-4, 25, 2),
    )
