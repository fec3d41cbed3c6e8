"""``unfolded-msm fit``."""

import shlex
from argparse import Namespace
from pathlib import Path

from unfolded_msm.cli.printing import say, show_table
from unfolded_msm.training.config import KIND_KEYS, Config, read_settings
from unfolded_msm.unfolded.checkpoint import read_checkpoint


def run(arguments: Namespace) -> None:
    flags = {name: value for name, value in vars(arguments).items() if value is not None}
    settings = read_settings(arguments.config) if arguments.config else {}
    settings |= {k: v for k, v in flags.items() if k not in ("command", "config", "out", "resume")}

    from unfolded_msm.training.fit import fit  # Lightning takes seconds to load

    out, report = fit(settings, arguments.out, arguments.resume, say)
    show_table(
        f"Validation BER of the best checkpoint: {report.result._title()}", report.result._table()
    )
    say(f"Next: {_evaluation_command(out / 'best.ckpt')}")


def _evaluation_command(checkpoint: Path) -> str:
    """The command for curves on the channels that a checkpoint was trained for."""
    config = read_checkpoint(checkpoint).contents["training"]["config"]
    words = ["unfolded-msm", "ber", "--model", str(checkpoint)]
    for name in (*KIND_KEYS, "channel_file", "channel_key", "channel_axes", "normalize"):
        if config[name] != getattr(Config, name):
            words += [f"--{name.replace('_', '-')}", str(config[name])]
    if config["channel_file"]:
        words += ["--users", str(config["users"])]
    return shlex.join(words)
