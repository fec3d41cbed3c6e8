"""``unfolded-msm paper``."""

import sys
from argparse import Namespace
from pathlib import Path

from unfolded_msm.cli.printing import progress_bar, say, show_table
from unfolded_msm.io import files
from unfolded_msm.reports import paper


def run(arguments: Namespace) -> int:
    default = "paper" + "-quick" * arguments.quick + f"-seed{arguments.seed}" * bool(arguments.seed)
    with files.locked_folder(arguments.out or Path("results") / default) as out:
        results = paper.simulate(
            out, arguments.quick, arguments.seed, arguments.workers, progress_bar
        )
        tables, passed = paper.write(out, results)
    for title, rows in tables.items():
        show_table(title, rows)
    say(f"Wrote the figures, deviations.csv and losses.csv in {out}")
    if not passed:
        print("Some points are outside the tolerance; see deviations.csv.", file=sys.stderr)
    return 0 if passed else 1
