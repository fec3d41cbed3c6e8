"""``unfolded-msm study``."""

from argparse import Namespace
from pathlib import Path

from unfolded_msm.cli.printing import progress_bar, say
from unfolded_msm.errors import check_integer
from unfolded_msm.evaluation.runs.workers import MAX_WORKERS, usable_cores
from unfolded_msm.io import files
from unfolded_msm.link.urban import import_sionna
from unfolded_msm.reports import peers, peers_page, study, study_page
from unfolded_msm.reports.sweeper import Sweeper
from unfolded_msm.reports.variants import train_variants


def run(arguments: Namespace) -> None:
    workers = usable_cores() if arguments.workers is None else arguments.workers
    check_integer("--workers", workers, 1, MAX_WORKERS)
    import_sionna("the study")
    default = Path("results/study-quick" if arguments.quick else "results/study")
    with files.locked_folder(arguments.out or default) as out:
        models = train_variants(out / "models", workers, arguments.quick, say)
        sweep = Sweeper(out, arguments.quick, workers, progress_bar)
        beside_peers, measured = peers.measure(sweep), study.measure(sweep, models)
        for folder in filter(None, (out, arguments.page)):
            study_page.write(folder, measured)
            peers_page.write(folder, beside_peers)
            say(f"Wrote study.md and peers.md in {folder}")
