"""``unfolded-msm study``."""

from argparse import Namespace
from pathlib import Path

from unfolded_msm.cli.printing import progress_bar, say
from unfolded_msm.errors import check_integer
from unfolded_msm.evaluation.runs.workers import MAX_WORKERS, usable_cores
from unfolded_msm.io import files
from unfolded_msm.reports import study, study_page
from unfolded_msm.reports.variants import train_variants


def run(arguments: Namespace) -> None:
    workers = usable_cores() if arguments.workers is None else arguments.workers
    check_integer("--workers", workers, 1, MAX_WORKERS)
    default = Path("results/study-quick" if arguments.quick else "results/study")
    with files.locked_folder(arguments.out or default) as out:
        models = train_variants(out / "models", workers, arguments.quick, say)
        measured = study.measure(out, models, arguments.quick, workers, progress_bar)
        for folder in filter(None, (out, arguments.page)):
            study_page.write(folder, measured)
            say(f"Wrote {folder / 'study.md'}")
