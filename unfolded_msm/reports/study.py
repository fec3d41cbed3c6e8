"""The measurements behind ``docs/study.md``."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from unfolded_msm.evaluation.amplifier import Rapp
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dacs import DACS
from unfolded_msm.link.qam import QAM
from unfolded_msm.networks.admm import UnfoldedADMM
from unfolded_msm.networks.msm import UnfoldedMSM
from unfolded_msm.precoders.table import make_precoder
from unfolded_msm.reports.sweeper import SEED, Sweeper
from unfolded_msm.reports.timing import PSK16
from unfolded_msm.sweeps.result import BERResult

HEADLINE = ("msm", "msm+flip", "unfolded", "unfolded+flip", "unfolded-snr", "unfolded-snr+flip")
RECOMMENDED = ("unfolded-admm", "unfolded-admm+descent")

# Modulation, users, DAC and powers.
LINKS: tuple[tuple[Constellation, int, str, tuple[int, ...]], ...] = (
    (QAM(16), 16, "1bit", (12, 15, 24)),
    (QAM(64), 8, "1bit", (14, 20)),
    (QAM(16), 16, "8phase", (12, 24)),
    (PSK16, 16, "8phase", (16,)),
    (PSK16, 16, "16phase", (16,)),
    (QAM(64), 16, "2bit", (18, 24)),
    (QAM(256), 16, "3bit", (24, 30)),
)
ON_LINKS = (
    "unfolded-admm",
    "unfolded",
    "unfolded-snr",
    "unfolded-snr+flip",
    "msm",
    "squid",
    "ide2",
)
# The others refuse levels, or keep to the corners.
_ON_LEVELS = ("unfolded-admm", "unfolded-snr", "ide2")
_SMOOTHNESS = {"zf": 2, "zf [clipping only]": 1000}


@dataclass(frozen=True)
class Study:
    """``links`` follow ``LINKS``. The rest is 16PSK."""

    headline: BERResult
    links: list[BERResult]
    variants: BERResult
    admm_variants: BERResult
    saturated: BERResult


def measure(sweep: Sweeper, models: dict[str, Path], admm_models: dict[str, Path]) -> Study:
    """Run every sweep."""
    headline = error_floor(sweep)
    links = [on_link(sweep, at) for at in range(len(LINKS))]
    networks: dict[str, Any] = {"untrained": UnfoldedMSM(PSK16), "shipped": "16psk", **models}
    students = {name: make_precoder("unfolded", PSK16, model) for name, model in networks.items()}
    variants = sweep("variants", {"msm": "msm", **students}, PSK16, power_db=(16, 24))
    return Study(headline, links, variants, admm_variants(sweep, admm_models), saturated(sweep))


def saturated(sweep: Sweeper) -> BERResult:
    """With P for the amplifiers' saturation power, and ``zf`` at its best back-off for each."""

    @cache
    def run(label: str | None, rapp: Rapp, seed: int = SEED) -> BERResult:
        precoders = {label: "zf"} if label else [*RECOMMENDED, "msm"]
        asked: Any = {"seed": seed, "power_db": range(8, 25), "symbols": 250}
        asked["amplifier"] = lambda x: rapp(x) / 10 ** (rapp.back_off_db / 20)
        return sweep(f"rapp{rapp.back_off_db}-{rapp.smoothness}-{seed}", precoders, PSK16, **asked)

    result, zf = run(None, Rapp(-20)), []
    for label, smoothness in _SMOOTHNESS.items():
        tried = {db: run("zf", Rapp(db, smoothness), SEED + 1).points for db in range(-6, 9)}
        for at in range(len(tried[0])):
            _, best = min((points[at].ber, db) for db, points in tried.items())
            zf.append(run(label, Rapp(best, smoothness)).points[at])
    settings = result.settings | {"ideal_dacs": list(_SMOOTHNESS)}
    return BERResult((*result.points, *zf), settings, result.versions)


def admm_variants(sweep: Sweeper, models: dict[str, Path]) -> BERResult:
    """What each kind of training earns for ``unfolded-admm``."""
    networks: dict[str, Any] = {"untrained": UnfoldedADMM(PSK16), "shipped": None, **models}
    named = {name: make_precoder("unfolded-admm", PSK16, each) for name, each in networks.items()}
    return sweep("admm-variants", named, PSK16, power_db=(16, 24))


def error_floor(sweep: Sweeper) -> BERResult:
    """The README's curves."""
    names = (*RECOMMENDED, *HEADLINE, "qwf", "wf")
    return sweep("headline", names, PSK16, power_db=range(0, 25, 2))


def on_link(sweep: Sweeper, at: int) -> BERResult:
    """The sweep for one of ``LINKS``."""
    modulation, users, dac, powers = LINKS[at]
    names, channels = (_ON_LEVELS, 40) if DACS[dac].needs_gain else (ON_LINKS, 200)
    source = ChannelModel(users=users)
    return sweep(
        f"link{at}",
        names,
        modulation,
        source,
        channels=channels,
        symbols=250,
        dac=dac,
        power_db=powers,
    )
