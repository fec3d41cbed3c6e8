"""Redraw the figures of Jedda et al., and judge our curves against the published points."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from unfolded_msm.evaluation.runs.runner import Progress
from unfolded_msm.evaluation.simulate import simulate_ber
from unfolded_msm.io.files import csv_text
from unfolded_msm.io.replacing import NewFiles, replacing
from unfolded_msm.link.psk import PSK
from unfolded_msm.plotting import plots
from unfolded_msm.plotting.ber_result import BERResult
from unfolded_msm.plotting.chart import Chart, chart
from unfolded_msm.reports.published import CURVES, POWER_DB, STATED_LOSS_DB
from unfolded_msm.results.curves import Point, by_curve
from unfolded_msm.settings.of_plots import PlotSettings

Bar = Callable[[str], AbstractContextManager[Progress]]

_LOSS_BER = 1e-2
_LOWEST = 1e-6


@dataclass(frozen=True)
class Deviation:
    """One published point beside ours. ``verdict`` is ``ok``, ``lower in floor`` or ``FAIL``."""

    modulation: str
    precoder: str
    csi_error_std: float
    power_db: float
    published: float
    ours: float
    deviation: float
    tolerance: float
    verdict: str


def simulate(
    out: Path, quick: bool, seed: int, workers: int | None, bar: Bar
) -> dict[str, BERResult]:
    """All of the paper's curves and the unfolded model's, by modulation."""
    results = {}
    for modulation in STATED_LOSS_DB:
        names = [name for kind, name, std in CURVES if kind == modulation and not std]
        parts = []
        runs: list[tuple[str, list[str], list[float]]] = [
            (modulation, names, [0]),
            (f"{modulation}-csi", ["msm"], [0.1, 0.2]),
        ]
        for folder, precoders, stds in runs:
            with bar(folder) as progress:
                parts.append(
                    simulate_ber(
                        [*precoders, "unfolded"],
                        PSK.from_name(modulation),
                        power_db=POWER_DB,
                        symbols=50 if quick else 1000,
                        csi_error_std=stds,
                        seed=seed,
                        workers=workers,
                        out=out / folder,
                        progress=progress,
                    )
                )
        results[modulation] = replace(parts[0], points=parts[0].points + parts[1].points)
    return results


def judge(key: tuple[str, str, float], ours: list[float]) -> list[Deviation]:
    """Allow 8% where the published BER is at least 1e-3, and 25% down to 1e-4.

    Exact vertices beat the published MSM in its floor: within three times its BER at 24 dB.
    """
    rows = []
    for power_db, published, value in zip(POWER_DB, CURVES[key], ours, strict=True):
        if published < 1e-4:
            continue
        deviation, tolerance = value / published - 1, 0.08 if published >= 1e-3 else 0.25
        excused = deviation < 0 and key[1] == "msm" and published <= 3 * CURVES[key][-1]
        verdict = "ok" if abs(deviation) <= tolerance else "lower in floor" if excused else "FAIL"
        rows.append(Deviation(*key, power_db, published, value, deviation, tolerance, verdict))
    return rows


def write(out: Path, results: dict[str, BERResult]) -> tuple[dict[str, list[list[str]]], bool]:
    """Write figures and tables. Returns the tables by title, and whether every point passed."""
    judged = {key: judge(key, [p.ber for p in results[key[0]].curve(*key[1:])]) for key in CURVES}
    rows = [row for curve in judged.values() for row in curve]
    losses = _loss_table(results)
    loss_rows = [dict(zip(losses[0], row, strict=True)) for row in losses[1:]]
    with replacing() as new:
        new.write_for_viewing(out / "deviations.csv", csv_text([asdict(row) for row in rows]))
        new.write_for_viewing(out / "losses.csv", csv_text(loss_rows))
        _figures(out, results, new)
    tables = {
        "Worst deviation from the published points": _deviation_table(judged),
        f"dB lost against unquantised WF at BER {_LOSS_BER:g}": losses,
    }
    return tables, all(row.verdict != "FAIL" for row in rows)


def _deviation_table(judged: dict[tuple[str, str, float], list[Deviation]]) -> list[list[str]]:
    def worst(rows: list[Deviation]) -> str:
        row = max(rows, key=lambda row: abs(row.deviation), default=None)
        return f"{row.deviation:+.1%} at {row.power_db:g} dB" if row else ""

    table = [
        [
            "Modulation",
            "Curve",
            "CSI error",
            "BER >= 1e-3",
            "1e-4 to 1e-3",
            "Lower in floor",
            "Verdict",
        ]
    ]
    for (modulation, precoder, std), rows in judged.items():
        held = [row for row in rows if row.verdict != "lower in floor"]
        columns = (
            [row for row in held if row.published >= 1e-3],
            [row for row in held if row.published < 1e-3],
            [row for row in rows if row not in held],
        )
        verdict = "FAIL" if any(row.verdict == "FAIL" for row in rows) else "ok"
        table.append([modulation, precoder, f"{std:g}", *map(worst, columns), verdict])
    return table


def _loss_table(results: dict[str, BERResult]) -> list[list[str]]:
    table = [["Modulation", "Paper's text", "Paper's curves", "MSM", "Unfolded MSM"]]
    for modulation, result in results.items():

        def published(
            name: str, modulation: str = modulation, result: BERResult = result
        ) -> BERResult:
            pairs = zip(result.curve(name, 0), CURVES[modulation, name, 0], strict=True)
            return replace(result, points=tuple(replace(p, ber=ber) for p, ber in pairs if ber))

        losses = [
            _reach(published("msm"), "msm") - _reach(published("wf"), "wf"),
            *(_reach(result, name) - _reach(result, "wf") for name in ("msm", "unfolded")),
        ]
        table.append(
            [modulation, str(STATED_LOSS_DB[modulation]), *(f"{loss:.2f}" for loss in losses)]
        )
    return table


def _reach(result: BERResult, name: str) -> float:
    """The power at the table's BER. QPSK's WF starts below it, so its first slope is extended."""
    first, second, *_ = result.curve(name, 0)
    if first.ber < _LOSS_BER:
        slope = np.log(second.ber / first.ber) / (second.power_db - first.power_db)
        return float(first.power_db + np.log(_LOSS_BER / first.ber) / slope)
    power_db = result.power_for(name, _LOSS_BER, 0).power_db
    return np.inf if power_db is None else power_db


def _figures(out: Path, results: dict[str, BERResult], new: NewFiles) -> None:
    overview = plots.new_figure(7.0, 9.0)
    for axes, (name, result) in zip(overview.subplots(3), results.items(), strict=True):
        perfect = tuple(point for point in result.points if not point.csi_error_std)
        plots.save_figure(
            plots.draw(_beside_published(result, perfect)), out / f"figure-{name}", new
        )
        imperfect = tuple(point for point in result.points if point.precoder in ("msm", "unfolded"))
        plots.draw(_beside_published(result, imperfect), axes)
    plots.save_figure(overview, out / "figure-csi", new)


def _beside_published(result: BERResult, points: tuple[Point, ...]) -> Chart:
    chosen = replace(result, points=points)
    drawing, lines = chart([chosen], PlotSettings(min_ber=_LOWEST)), []
    for line, (precoder, std) in zip(drawing.lines, by_curve(chosen), strict=True):
        published = CURVES.get((points[0].modulation, precoder, std), ())
        marks = [(db, ber) for db, ber in zip(POWER_DB, published, strict=False) if ber]
        lines.append(replace(line, published=marks))
    return replace(drawing, lines=lines, highest=1.0)
