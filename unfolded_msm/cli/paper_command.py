"""``unfolded-msm paper``."""

import sys
from pathlib import Path
from typing import Any

from unfolded_msm.cli.arguments import Paper
from unfolded_msm.cli.printing import progress_bar, say, show_table
from unfolded_msm.io import files
from unfolded_msm.reports import paper


def run(asked: Paper, flags: dict[str, Any]) -> int:
    default = "paper" + "-quick" * asked.quick + f"-seed{asked.seed}" * bool(asked.seed)
    with files.locked_folder(asked.out or Path("results") / default) as out:
        results = paper.simulate(out, asked.quick, asked.seed, asked.workers, progress_bar)
        tables, passed = paper.write(out, results)
    for title, rows in tables.items():
        show_table(title, rows)
    say(f"Wrote the figures, deviations.csv and losses.csv in {out}")
    if not passed:
        print("Some points are outside the tolerance; see deviations.csv.", file=sys.stderr)
    return 0 if passed else 1
