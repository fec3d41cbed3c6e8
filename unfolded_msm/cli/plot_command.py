"""``unfolded-msm plot``."""

from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from unfolded_msm.cli.arguments import Plot
from unfolded_msm.cli.printing import say
from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.captions import warnings_of
from unfolded_msm.evaluation.curves import Curves
from unfolded_msm.evaluation.result_files import read_result
from unfolded_msm.io import files
from unfolded_msm.plotting import plots
from unfolded_msm.plotting.chart import chart

_MOST_POWERS = 3


def run(asked: Plot, flags: dict[str, Any]) -> None:
    runs, labels = asked.runs, asked.labels
    if labels and len(labels) != len(runs):
        raise InputError(f"{len(runs)} runs need {len(runs)} labels, not {len(labels)}")
    if labels is None and len(runs) > 1 and asked.against not in ("antennas", "users"):
        labels = [(path if path.is_dir() else path.parent).resolve().name for path in runs]
    loaded = [(at, read_result(path)) for at, run in enumerate(runs) for path in _sizes_in(run)]
    results, labels = [result for _, result in loaded], labels and [labels[at] for at, _ in loaded]
    present = {point.precoder for result in results for point in result.points}
    for name in set(asked.precoders or ()) - present:
        raise InputError(f"no run has the precoder {name}; they have {', '.join(sorted(present))}")

    options: dict[str, Any] = {
        "measure": asked.measure,
        "against": asked.against,
        "powers": _powers(asked, results),
    }
    drawing = chart(results, labels, asked.min_ber, asked.precoders, **options)
    drawing = replace(drawing, title=drawing.title if asked.title is None else asked.title)
    with files.locked_folder(asked.out or files.unused_folder(Path("results/plot"))) as out:
        names = ("plot.png", "plot.pdf", "plot.tex")
        files.refuse_to_overwrite((out / name for name in names), asked.overwrite)
        plots.save(drawing, out / "plot")
    say(f"Wrote {', '.join(names)} in {out}")
    for warning in dict.fromkeys(chain(*map(warnings_of, results))):
        say(warning)


def _sizes_in(run: Path) -> list[Path]:
    """A run over several sizes has a folder for each."""
    inner = sorted(run.glob("*x*/ber.json")) if run.is_dir() else []
    return inner if inner and not (run / "ber.json").exists() else [run]


def _powers(asked: Plot, results: list[Curves]) -> list[float] | None:
    swept = sorted({point.power_db for result in results for point in result.points})
    if asked.power_db:
        for power in set(asked.power_db) - set(swept):
            raise InputError(
                f"no run has {power:g} dB; they have {', '.join(f'{p:g}' for p in swept)}"
            )
        return asked.power_db
    if asked.against == "power" or len(swept) <= _MOST_POWERS:
        return None
    say(f"Drawing {swept[len(swept) // 2]:g} dB; --power-db chooses others.")
    return [swept[len(swept) // 2]]
