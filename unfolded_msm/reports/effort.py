"""The study's section on BER against cost, and on the distance to the lower bound."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_msm.plotting import plots
from unfolded_msm.plotting.ber_result import BERResult
from unfolded_msm.plotting.chart import chart
from unfolded_msm.precoders.bound import LowerBound
from unfolded_msm.precoders.table import make_precoder
from unfolded_msm.reports import timing
from unfolded_msm.reports.sections import SEED, Sweeper, table
from unfolded_msm.reports.study import HEADLINE, RECOMMENDED
from unfolded_msm.reports.timing import PSK16
from unfolded_msm.reports.variants import DEPTHS, SHORT_STEPS
from unfolded_msm.results.captions import microseconds
from unfolded_msm.results.comparisons import gain_in_words
from unfolded_msm.results.curves import Curves, Point
from unfolded_msm.results.measures import COUNTS, TIME
from unfolded_msm.settings.of_plots import PlotSettings

_BOUND, _POWER_DB, _TARGETS = LowerBound.name, 16, (1e-3, 1e-4)
_SEARCHES = tuple(f"unfolded+search{tries}" for tries in (4, "", 64, 256))
_RIVALS = ("linf", "squid", "c2po", "learned-c2po", "ide2", "qcm", "gemm", "opsu", "nl1p")
_LISTED = (*RECOMMENDED, *HEADLINE, *_SEARCHES, "qwf", *_RIVALS, "nl1p+flip", "wf", "msm-unrounded")
_ITERATIONS = {
    "unfolded-admm": (4, 7, 10),
    "squid": (10, 30),
    "c2po": (12, 48),
    "ide2": (50, 200),
    "qcm": (2, 12),
    "gemm": (250, 2000),
    "nl1p": (225, 1800),
}
_AT_ITERATIONS = [f"{name}@{count}" for name, counts in _ITERATIONS.items() for count in counts]
_DEPTHS = [f"depth-{layers}" for layers in DEPTHS]
_DRAWN = [*RECOMMENDED, "msm", "msm+flip", "unfolded-snr", *_SEARCHES, *_RIVALS[1:], _BOUND]
_QUICK = "unfolded", "unfolded+search4", "squid", "squid@10", "wf"  # counting is slow
_NEAR_BOUND = (*RECOMMENDED, "unfolded+search64", "unfolded", "gemm", "msm+flip")

_SECTION = """\
## BER against cost

![BER against multiplications and against time per vector](figures/ber-cost.png)

With 100 vectors per channel. A line joins one precoder at several
[counts of iterations](precoders.md#more-effort): {counts}. That of `unfolded` has networks of
{depths} layers, each trained for {short_steps:,} steps, fewer than the shipped one.

[Multiplications](evaluation.md#multiplications) are those of the torch form at {power_db} dB,
without the set-up for the channel, which the table adds. Times include that set-up, in blocks of
1,000, on one thread of {hardware}. **Those marked `*` come from compiled kernels and the others
from torch,** so across that mark only the multiplications compare the methods.

{costs}

## How much is left to win

No precoder with 1-bit DACs can pass the [lower bound](precoders.md#the-lower-bound). Each cell is
the power that the bound saves at that BER, with a
[paired 95% interval](evaluation.md#paired-comparisons), on the same draws. The bound allows any x
in the box, so the best signs gain less.

{gaps}
"""


@dataclass(frozen=True)
class Effort:
    """``costs`` has the benchmark's times in place of the sweep's own."""

    costs: Curves
    near_bound: BERResult
    hardware: str


def measure(sweep: Sweeper, models: dict[str, Path]) -> Effort:
    """Run the sweeps, then time the precoders."""
    names = _QUICK if sweep.quick else (*_LISTED, *_AT_ITERATIONS)
    named: dict[str, Any] = {name: name for name in names}
    block = 1 if sweep.quick else 1000
    contenders = [timing.precoder(name, block) for name in named]
    contenders += [timing.precoder("unfolded", block, model=models[name]) for name in _DEPTHS]
    named |= {name: make_precoder("unfolded", PSK16, models[name]) for name in _DEPTHS}
    asked: dict[str, Any] = {"symbols": 100, "power_db": [_POWER_DB], "metrics": [*COUNTS]}
    costs = sweep("costs", named | {_BOUND: _BOUND}, PSK16, **asked)
    near_bound = sweep("bound", (*_NEAR_BOUND, _BOUND), PSK16, symbols=100, power_db=range(13, 22))

    seconds = np.median(timing.take_turns(contenders, 1 if sweep.quick else 5, SEED), axis=1)
    times = dict(zip(named, seconds.tolist(), strict=True))
    points = (replace(p, seconds_per_vector=times.get(p.precoder)) for p in costs.points)
    return Effort(replace(costs, points=tuple(points)), near_bound, timing.hardware())


def section(effort: Effort) -> str:
    """As Markdown."""
    counts = (f"`{name}` also with {', '.join(map(str, at))}" for name, at in _ITERATIONS.items())
    header = [f"BER at {_POWER_DB} dB", "Mult. per vector", "Mult. per channel", "µs per vector"]
    listed = (point for point in effort.costs.points if point.precoder in (*_LISTED, _BOUND))
    return _SECTION.format(
        counts="; ".join(counts),
        depths=f"{DEPTHS[0]} to {DEPTHS[-1]}",
        short_steps=SHORT_STEPS,
        power_db=_POWER_DB,
        hardware=effort.hardware,
        costs=table(["Precoder", *header], [_row(effort.costs, point) for point in listed]),
        gaps=table(
            ["From the bound", *(f"At {target:.0e}" for target in _TARGETS)],
            [_gaps(effort.near_bound, name) for name in _NEAR_BOUND],
        ),
    )


def _row(costs: Curves, point: Point) -> list[object]:
    name = point.precoder
    label = f"`{name}`, ideal DACs" if name in costs.settings["ideal_dacs"] else f"`{name}`"
    if name == _BOUND:
        return [label, point, None, None, None]
    counts = (f"{point.metrics[count].value:,.0f}" for count in COUNTS)
    return [label, point, *counts, microseconds([point]).replace("*", "\\*")]


def _gaps(result: BERResult, name: str) -> list[str]:
    gains = (result.compare(_BOUND, name).gain_db(target) for target in _TARGETS)
    return [f"`{name}`", *map(gain_in_words, gains)]


def figure(effort: Effort) -> Any:
    """Against multiplications and against time, with one legend."""
    shown = [*_DRAWN, *_AT_ITERATIONS, *_DEPTHS]
    costs = replace(
        effort.costs, points=tuple(p for p in effort.costs.points if p.precoder in shown)
    )
    drawing = plots.new_figure(12, 5.2)
    panels = drawing.subplots(1, 2, sharey=True)
    for axes, against in zip(panels, ("multiplications", TIME), strict=True):
        asked = PlotSettings(
            against=against,
            groups={"unfolded": "depth-*", "unfolded+search": "unfolded+search*"},
            min_ber=5e-5,
            title="",
        )
        drawn = chart([costs], asked)
        lines = [
            replace(line, name=line.name.replace(f", {_POWER_DB} dB", "")) for line in drawn.lines
        ]
        label = f"{drawn.y_label} at {_POWER_DB} dB" if axes is panels[0] else ""
        plots.draw(replace(drawn, lines=lines, y_label=label), axes)
    panels[0].get_legend().remove()
    return drawing
