"""``unfolded-msm study``."""

from pathlib import Path
from typing import Any

from unfolded_msm.cli.arguments import Study
from unfolded_msm.cli.printing import progress_bar, say
from unfolded_msm.evaluation.runs.workers import usable_cores
from unfolded_msm.io import files
from unfolded_msm.link.urban import import_sionna
from unfolded_msm.reports import peers, peers_page, study, study_page
from unfolded_msm.reports.sweeper import Sweeper
from unfolded_msm.reports.variants import train_variants


def run(asked: Study, flags: dict[str, Any]) -> None:
    workers = asked.workers or usable_cores()
    import_sionna("the study")
    default = Path("results/study-quick" if asked.quick else "results/study")
    with files.locked_folder(asked.out or default) as out:
        models = train_variants(out / "models", workers, asked.quick, say)
        sweep = Sweeper(out, asked.quick, workers, progress_bar)
        beside_peers, measured = peers.measure(sweep), study.measure(sweep, models)
        for folder in filter(None, (out, asked.page)):
            study_page.write(folder, measured)
            peers_page.write(folder, beside_peers)
            say(f"Wrote study.md and peers.md in {folder}")
