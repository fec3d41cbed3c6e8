"""``unfolded-msm plot``."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from unfolded_msm import files
from unfolded_msm.cli.printing import say
from unfolded_msm.errors import InputError, check_number
from unfolded_msm.evaluation import plots
from unfolded_msm.evaluation.chart import chart
from unfolded_msm.evaluation.result import BERResult


def run(arguments: Namespace) -> None:
    results = [BERResult.load(path) for path in arguments.runs]
    labels = arguments.labels
    if labels is None and len(results) > 1:
        labels = [
            (path if path.is_dir() else path.parent).resolve().name for path in arguments.runs
        ]
    if labels and len(labels) != len(results):
        raise InputError(f"{len(results)} runs need {len(results)} labels, not {len(labels)}")
    if arguments.min_ber is not None:
        check_number("--min-ber", arguments.min_ber, 1e-99, 0.1)
    if arguments.precoders:
        present = {point.precoder for result in results for point in result.points}
        for name in set(arguments.precoders) - present:
            raise InputError(
                f"no run has the precoder {name}; they have {', '.join(sorted(present))}"
            )

    drawing = chart(results, labels, arguments.min_ber, arguments.precoders)
    drawing = replace(drawing, title=drawing.title if arguments.title is None else arguments.title)
    with files.locked_folder(arguments.out or files.unused_folder(Path("results/plot"))) as out:
        names = ("plot.png", "plot.pdf", "plot.tex")
        files.refuse_to_overwrite((out / name for name in names), arguments.overwrite)
        plots.save(drawing, out / "plot")
    say(f"Wrote {', '.join(names)} in {out}")
