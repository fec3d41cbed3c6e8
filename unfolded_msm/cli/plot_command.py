"""``unfolded-msm plot``."""

import re
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from unfolded_msm.cli.arguments import Plot
from unfolded_msm.cli.printing import say
from unfolded_msm.errors import InputError
from unfolded_msm.io import files
from unfolded_msm.io.replacing import replacing
from unfolded_msm.plotting.axes import POWER, axis_of
from unfolded_msm.plotting.chart import chart
from unfolded_msm.plotting.latex_table import latex_table
from unfolded_msm.results.captions import warnings_of
from unfolded_msm.results.curves import Curves
from unfolded_msm.results.result_files import read_result

_MOST_POWERS = 3


def run(asked: Plot, flags: dict[str, Any]) -> None:
    runs, labels = asked.runs, asked.labels
    if asked.reference is not None and not asked.table:
        raise InputError("`reference` is for the table; add `table`")
    if labels and len(labels) != len(runs):
        raise InputError(f"{len(runs)} runs need {len(runs)} labels, not {len(labels)}")
    loaded = [(at, read_result(path)) for at, run in enumerate(runs) for path in _sizes_in(run)]
    results = [result for _, result in loaded]
    axis = axis_of(results, asked.against)
    if asked.table and axis != POWER:
        raise InputError("`table` has a column for each power; leave out `against`")
    if labels is None and len(runs) > 1 and axis.of != "run":
        labels = [(path if path.is_dir() else path.parent).resolve().name for path in runs]
    labels = labels and [labels[at] for at, _ in loaded]
    if axis != POWER and not asked.power_db:
        asked = replace(asked, power_db=_usual_powers(results))
    drawing = chart(results, asked, labels)
    table = latex_table(results, asked, labels) if asked.table else None
    from unfolded_msm.plotting import plots  # only now, so that a mistake is refused quickly

    names = [f"plot.{kind}" for kind in plots.KINDS] + ["table.tex"] * asked.table
    with files.locked_folder(asked.out or files.unused_folder(Path("results/plot"))) as out:
        files.refuse_to_overwrite((out / name for name in names), asked.overwrite)
        is_stale = not table and all((out / name).exists() for name in ("plot.tex", "table.tex"))
        with replacing() as new:
            plots.save(drawing, out / "plot", new)
            if table:
                new.write_for_viewing(out / "table.tex", table)
    say(f"Wrote {', '.join(names)} in {out}")
    if is_stale:
        say("Warning: the table.tex there is older than this plot; `table` replaces it too.")
    for warning in dict.fromkeys(chain(*map(warnings_of, results))):
        say(warning)


def _sizes_in(run: Path) -> list[Path]:
    """A run over several sizes or DACs has a folder for each."""
    inner = sorted(run.glob("*x*/ber.json"), key=_size) if run.is_dir() else []
    return inner if inner and not (run / "ber.json").exists() else [run]


def _size(file: Path) -> tuple[bool, bool, list[int]]:
    """DACs go from levels to phases to ideal ones."""
    name = file.parent.name
    return "ideal" in name, "phase" in name, [int(digits) for digits in re.findall(r"\d+", name)]


def _usual_powers(results: list[Curves]) -> list[float] | None:
    """Off the horizontal axis, each power takes a line of its own, and many would crowd it."""
    swept = sorted({point.power_db for result in results for point in result.points})
    if len(swept) <= _MOST_POWERS:
        return None
    say(f"Drawing {swept[len(swept) // 2]:g} dB; --power-db chooses others.")
    return [swept[len(swept) // 2]]
