"""``unfolded-msm plot``."""

from argparse import Namespace
from dataclasses import replace
from itertools import chain
from pathlib import Path

from unfolded_msm.cli.printing import say
from unfolded_msm.errors import InputError, check_number
from unfolded_msm.evaluation.curves import Curves, warnings_of
from unfolded_msm.io import files
from unfolded_msm.plotting import plots
from unfolded_msm.plotting.chart import chart

_MOST_POWERS = 3


def run(arguments: Namespace) -> None:
    runs, labels = arguments.runs, arguments.labels
    if labels and len(labels) != len(runs):
        raise InputError(f"{len(runs)} runs need {len(runs)} labels, not {len(labels)}")
    if labels is None and len(runs) > 1 and arguments.against not in ("antennas", "users"):
        labels = [(path if path.is_dir() else path.parent).resolve().name for path in runs]
    loaded = [(at, Curves.load(path)) for at, run in enumerate(runs) for path in _sizes_in(run)]
    results, labels = [result for _, result in loaded], labels and [labels[at] for at, _ in loaded]
    if arguments.min_ber is not None:
        check_number("--min-ber", arguments.min_ber, 1e-99, 0.1)
    present = {point.precoder for result in results for point in result.points}
    for name in set(arguments.precoders or ()) - present:
        raise InputError(f"no run has the precoder {name}; they have {', '.join(sorted(present))}")

    options = {"measure": arguments.measure, "against": arguments.against}
    drawing = chart(
        results,
        labels,
        arguments.min_ber,
        arguments.precoders,
        powers=_powers(arguments, results),
        **options,
    )
    drawing = replace(drawing, title=drawing.title if arguments.title is None else arguments.title)
    with files.locked_folder(arguments.out or files.unused_folder(Path("results/plot"))) as out:
        names = ("plot.png", "plot.pdf", "plot.tex")
        files.refuse_to_overwrite((out / name for name in names), arguments.overwrite)
        plots.save(drawing, out / "plot")
    say(f"Wrote {', '.join(names)} in {out}")
    for warning in dict.fromkeys(chain(*map(warnings_of, results))):
        say(warning)


def _sizes_in(run: Path) -> list[Path]:
    """A run over several sizes has a folder for each."""
    inner = sorted(run.glob("*x*/ber.json")) if run.is_dir() else []
    return inner if inner and not (run / "ber.json").exists() else [run]


def _powers(arguments: Namespace, results: list[Curves]) -> list[float] | None:
    swept = sorted({point.power_db for result in results for point in result.points})
    if arguments.power_db:
        for power in set(chain(*arguments.power_db)) - set(swept):
            raise InputError(
                f"no run has {power:g} dB; they have {', '.join(f'{p:g}' for p in swept)}"
            )
        return list(chain(*arguments.power_db))
    if arguments.against == "power" or len(swept) <= _MOST_POWERS:
        return None
    say(f"Drawing {swept[len(swept) // 2]:g} dB; --power-db chooses others.")
    return [swept[len(swept) // 2]]
