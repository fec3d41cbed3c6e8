"""The study's own sweeps, and its page. Its verdicts are computed from the measurements."""

import math
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from unfolded_msm.evaluation.impairments import Rapp
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dacs import DACS
from unfolded_msm.link.qam import QAM
from unfolded_msm.networks.admm import UnfoldedADMM
from unfolded_msm.networks.msm import UnfoldedMSM
from unfolded_msm.plotting import plots
from unfolded_msm.plotting.ber_result import BERResult
from unfolded_msm.plotting.chart import chart
from unfolded_msm.precoders.table import make_precoder
from unfolded_msm.reports.sections import SEED, Sweeper, point_at, table, write_page
from unfolded_msm.reports.timing import PSK16
from unfolded_msm.reports.variants import SHORT_STEPS
from unfolded_msm.settings.of_plots import PlotSettings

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
_PARTS = {
    "msm": "(The teacher, `msm`)",
    "untrained": "Untrained: the hand-set start, which already pushes x to the corners",
    "imitation-only": "Imitation only, 600 steps",
    "tuning-only": "BER gradients only, 600 steps",
    "gradients-only": "Imitation, then BER gradients, 600 steps in all",
    "ber-only": f"BER gradients, then search, {SHORT_STEPS:,} steps in all",
    "depth-14": f"Imitation, BER gradients, then search, {SHORT_STEPS:,} steps in all",
    "seed-1": "The same with seed 1",
    "seed-2": "The same with seed 2",
    "shipped": "The same with 7,000 steps (shipped)",
}
_ADMM_PARTS = {
    "untrained": "Untrained: the hand-set start",
    "imitation-only": "Imitation only, 600 steps",
    "tuning-only": "BER gradients only, 600 steps",
    "search-only": "Search only, 600 steps",
    "shipped": "Search only, 3,000 steps (shipped)",
    "seed-1": "The same with seed 1",
    "seed-2": "The same with seed 2",
}
# The other curves of the table would hide these.
_DRAWN = [*RECOMMENDED, "msm", "msm+flip", "unfolded", "qwf", "wf"]

_PAGE = """\
# The learned precoders against their rivals

`python eval/study.py --page docs` writes this page and [the next](peers.md), in up to three hours on two
cores. It needs the `sionna` extra.

Unless stated, the link is 16PSK with 128 antennas and 16 users, on 200 i.i.d. Rayleigh channels from
seed {seed}, which played no part in training or tuning. Models are the shipped ones. A figure marked `?`
[rests on few errors](evaluation.md#intervals-and-points-not-to-trust).

## The error floor

![BER against power for 16PSK](figures/headline.png)

With 1,000 vectors per channel:

{headline}

Flips help every precoder, and `+descent` ends with them. So compare a network that has either with `msm+flip`.

{tournament}
{audit}
{effort}
## At the same amplifiers

A constant envelope needs no back-off: that is the MSM paper's opening claim for 1-bit DACs. Here all have [Rapp amplifiers](links.md#amplifiers) of smoothness 2, which the 1-bit precoders drive 20 dB into saturation.
`zf` has ideal DACs, and at each point the best back-off in whole dB, found on other draws. Its second curve has amplifiers that only clip, as after perfect predistortion. There are 250 vectors per channel. This sets a linear precoder against nonlinear ones: ideal DACs could send the same signs. The power that the hardware consumes is not modelled.

![BER against the amplifiers' saturation power](figures/saturation.png)

{saturated}

## QAM, more phases and levels

With 250 vectors per channel, and the `block` receiver. Levels have 40 channels.

{links}

{integers}
## What each part earns

`unfolded` with 14 layers, on 1,000 vectors per channel.

{parts}

{start}

{teacher}

`unfolded-admm` with 14 layers, on the same draws. Its start was rounded from earlier searches, so it has some of their gain.

{admm_parts}
"""  # noqa: E501


@dataclass(frozen=True)
class Findings:
    """``links`` follow ``LINKS``. The rest is 16PSK."""

    headline: BERResult
    links: list[BERResult]
    variants: BERResult
    admm_variants: BERResult
    saturated: BERResult


def measure(sweep: Sweeper, models: dict[str, Path], admm_models: dict[str, Path]) -> Findings:
    """Run every sweep."""
    headline = error_floor(sweep)
    links = [on_link(sweep, at) for at in range(len(LINKS))]
    networks: dict[str, Any] = {"untrained": UnfoldedMSM(PSK16), "shipped": "16psk", **models}
    students = {name: make_precoder("unfolded", PSK16, model) for name, model in networks.items()}
    variants = sweep("variants", {"msm": "msm", **students}, PSK16, power_db=(16, 24))
    return Findings(headline, links, variants, admm_variants(sweep, admm_models), saturated(sweep))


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


def write(folder: Path, study: Findings, sections: dict[str, str], figures: dict[str, Any]) -> None:
    """Write ``study.md`` and its figures in a folder, with the sections made elsewhere."""
    variants = study.variants
    page = _PAGE.format(
        seed=SEED,
        **sections,
        headline=table(
            ["BER", "16 dB", "24 dB"],
            [
                [f"`{n}`", *(point_at(study.headline, n, db) for db in (16, 24))]
                for n in (*RECOMMENDED, *HEADLINE)
            ],
        ),
        links=_links(study),
        saturated=_saturation_powers(study.saturated),
        parts=_parts(variants, _PARTS),
        admm_parts=_parts(study.admm_variants, _ADMM_PARTS),
        start=_start(variants),
        teacher=_teacher(variants),
    )
    write_page(folder, "study.md", page, _figures(study) | figures)


def _links(study: Findings) -> str:
    rows = [
        [
            f"{modulation.name.upper()}, 128 x {users}, {dac}",
            power_db,
            *(point_at(result, name, power_db) for name in ON_LINKS),
        ]
        for (modulation, users, dac, powers), result in zip(LINKS, study.links, strict=True)
        for power_db in powers
    ]
    return table(["BER", "dB", *(f"`{name}`" for name in ON_LINKS)], rows)


def _saturation_powers(result: BERResult) -> str:
    names, bers = dict.fromkeys(point.precoder for point in result.points), (1e-2, 1e-3, 1e-4)
    rows = [[f"`{name}`", *(result.power_for(name, ber) for ber in bers)] for name in names]
    return table(["Saturation power for a BER of", *(f"{ber:.0e}" for ber in bers)], rows)


def _parts(variants: BERResult, labels: dict[str, str]) -> str:
    rows = [[label, *variants.curve(name)] for name, label in labels.items()]
    return table(["Training", "16 dB", "24 dB"], rows)


def _start(variants: BERResult) -> str:
    msm, start, shipped = (variants.curve(name)[0].ber for name in ("msm", "untrained", "shipped"))
    share = math.log(msm / start) / math.log(msm / shipped)
    return f"On a log scale, the hand-set start gives {share:.0%} of the gain over MSM at 16 dB."


def _teacher(variants: BERResult) -> str:
    seeds = [variants.curve(name)[0].ber for name in ("depth-14", "seed-1", "seed-2")]
    alone = variants.curve("ber-only")[0].ber
    ratio, scatter = alone / (sum(seeds) / len(seeds)), max(seeds) / min(seeds)
    if ratio > scatter:
        verdict = "Imitating the teacher helped"
    elif ratio < 1 / scatter:
        verdict = "Imitating the teacher did not help; it did harm"
    else:
        verdict = "Imitating the teacher made no measurable difference"
    return (
        f"**{verdict}.** At 16 dB, training without it gives {ratio:.2f} times the mean BER\n"
        f"of the three seeds with it, which lie within a factor {scatter:.2f} of each other.\n"
        "Either way, the teacher's margin sets the noise levels of the BER loss."
    )


def _figures(study: Findings) -> dict[str, Any]:
    headline = plots.draw(chart([study.headline], PlotSettings(precoders=_DRAWN, min_ber=1e-9)))
    saturated = chart([study.saturated], PlotSettings(min_ber=1e-7, title=""))
    saturated = replace(saturated, x_label="Total saturation power (dB)")
    return {"headline": headline, "saturation": plots.draw(saturated)}
