"""``unfolded-msm fit``."""

import shlex
from argparse import Namespace
from pathlib import Path

from unfolded_msm.cli.choices import allow_local_modules, given
from unfolded_msm.cli.printing import say, show_table
from unfolded_msm.evaluation.curves import table, title
from unfolded_msm.networks.checkpoint import read_checkpoint
from unfolded_msm.training.command import fit_from_settings
from unfolded_msm.training.config import KIND_KEYS, Config
from unfolded_msm.training.config_files import read_settings

_NO_SETTINGS = ("command", "config", "out", "resume")


def run(arguments: Namespace) -> None:
    flags = given(arguments, [name for name in vars(arguments) if name not in _NO_SETTINGS])
    from_file = read_settings(arguments.config) if arguments.config else {}
    allow_local_modules([arguments.architecture])
    done = fit_from_settings(from_file, flags, arguments.out, arguments.resume, say)
    heading = f"Validation BER of the best checkpoint: {title(done.validation)}"
    show_table(heading, table(done.validation))
    say(f"Next: {_evaluation_command(done.folder / 'best.ckpt')}")


def _evaluation_command(checkpoint: Path) -> str:
    """The command for curves on the channels that a checkpoint was trained for."""
    config = read_checkpoint(checkpoint).contents["training"]["config"]
    words = ["unfolded-msm", "ber", "--model", str(checkpoint)]
    if ":" in config["architecture"]:
        words += ["--architecture", config["architecture"]]
    for name in (*KIND_KEYS, "channel_file"):
        if config[name] != getattr(Config, name):
            words += [f"--{name.replace('_', '-')}", str(config[name])]
    return shlex.join(words)
