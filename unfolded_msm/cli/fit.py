"""``unfolded-msm fit``."""

from argparse import Namespace

from unfolded_msm.cli.printing import say, show_table
from unfolded_msm.training.config import read_settings


def run(arguments: Namespace) -> None:
    flags = {name: value for name, value in vars(arguments).items() if value is not None}
    settings = read_settings(arguments.config) if arguments.config else {}
    settings |= {k: v for k, v in flags.items() if k not in ("command", "config", "out", "resume")}

    from unfolded_msm.training.fit import fit  # Lightning takes seconds to load

    out, report = fit(settings, arguments.out, arguments.resume, say)
    show_table(
        f"Validation BER of the best checkpoint: {report.result._title()}", report.result._table()
    )
    say(f"Next: unfolded-msm ber --model {out / 'best.ckpt'}")
