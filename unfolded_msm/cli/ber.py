"""``unfolded-msm ber``."""

import sys
from argparse import Namespace
from itertools import chain
from pathlib import Path
from typing import Any

from unfolded_msm.cli.printing import progress_bar, say, show_table
from unfolded_msm.errors import ConvergenceError, InputError, check_integer, check_number
from unfolded_msm.evaluation.check import AGREEMENT, worst_difference
from unfolded_msm.evaluation.result import BERResult
from unfolded_msm.evaluation.simulate import run_sweep
from unfolded_msm.evaluation.store import default_folder
from unfolded_msm.evaluation.sweep import Sweep, plan_sweep
from unfolded_msm.link.channel_files import load_channels
from unfolded_msm.link.channels import ChannelModel, ChannelSource
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.seeds import MAX_SEED
from unfolded_msm.precoders.table import check_modulation
from unfolded_msm.unfolded.checkpoint import Checkpoint, read_checkpoint

_MODEL_FLAGS = ("scenario", "correlation", "rician_k", "gain_spread_db")
_FILE_FLAGS = ("channel_key", "channel_axes", "normalize", "channel_split")


def run(arguments: Namespace) -> None:
    sweep = _plan(arguments)
    out = arguments.out or default_folder(sweep)
    if sweep.channels < sweep.channels_asked:
        say(
            f"Independent channels in the file: {sweep.channels}, fewer than the "
            f"{sweep.channels_asked} asked for. Each is used once."
        )
    if arguments.model and not sweep.model:
        say("No curve uses --model's network; add unfolded to --precoders for that.")
    if arguments.check:
        count, worst = worst_difference(sweep, arguments.check)
        say(f"Check against scipy on {count} vectors: worst relative margin difference {worst:.1e}")
        if not worst <= AGREEMENT:
            raise ConvergenceError(f"the solver and scipy differ by more than {AGREEMENT:g}")
    try:
        with progress_bar("Blocks") as progress:
            result = run_sweep(sweep, arguments.workers, arguments.scheduler, out, progress, say)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"finished blocks are in {out}, and the same command resumes"
        ) from None
    _report(result, arguments.target_ber)
    say(f"Wrote ber.csv, ber.json, ber.png, ber.pdf and ber.tex in {out}")


def allow_local_modules(names: list[str]) -> None:
    """Let ``module:Name`` find a file in the working folder, as ``python -m`` would."""
    if any(":" in name for name in names):
        sys.path.insert(0, str(Path.cwd()))


def modulation_of(arguments: Namespace, model: Checkpoint | None) -> PSK:
    """The flag's modulation, or else the model's."""
    psk = PSK.from_name(arguments.modulation or (model.network.psk.name if model else "8psk"))
    if model:
        check_modulation(model.network, psk)
    return psk


def _plan(arguments: Namespace) -> Sweep:
    check_integer("--seed", arguments.seed, 0, MAX_SEED)
    check_integer("--check", arguments.check, 0, 10**6)
    for target in arguments.target_ber:
        check_number("--target-ber", target, 1e-99, 1)
    model = None if arguments.model is None else read_checkpoint(arguments.model)
    psk = modulation_of(arguments, model)
    names = [name for item in arguments.precoders for name in item.split(",") if name]
    allow_local_modules(names)
    return plan_sweep(
        names,
        psk,
        _file(arguments, model) if arguments.channel_file else _random_channels(arguments, model),
        model=arguments.model,
        power_db=list(chain(*arguments.power_db)),
        channels=arguments.channels,
        symbols=arguments.symbols,
        csi_error_std=list(chain(*arguments.csi_error_std)),
        noise=arguments.noise,
        precision=arguments.precision,
        seed=arguments.seed,
    )


def _given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {
        name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
    }


def _random_channels(arguments: Namespace, model: Checkpoint | None) -> ChannelSource:
    for name in _given(arguments, _FILE_FLAGS):
        raise InputError(f"--{name.replace('_', '-')} needs --channel-file")
    size: dict[str, Any] = {"antennas": model.antennas, "users": model.users} if model else {}
    return ChannelModel(**size | _given(arguments, ("antennas", "users", *_MODEL_FLAGS)))


def _file(arguments: Namespace, model: Checkpoint | None) -> ChannelSource:
    for name in _given(arguments, _MODEL_FLAGS):
        raise InputError(f"--{name.replace('_', '-')} cannot be combined with --channel-file")
    channels = load_channels(
        arguments.channel_file,
        key=arguments.channel_key,
        axes=arguments.channel_axes,
        users=arguments.users,
        normalize=arguments.normalize or "matrix",
    )
    channels._expect_antennas(arguments.antennas)
    for note in channels.notes:
        say(note)
    if arguments.channel_split is None and model and model.channels_sha256 == channels._sha256:
        say("The model was trained on this file, so only the part kept back is used.")
        return channels._part("validation")
    return channels._part(arguments.channel_split or "all")


def _report(result: BERResult, targets: list[float]) -> None:
    table = result._table()
    for target in targets:
        crossings = [str(result.power_for(name, target, std)) for name, std in result._curves()]
        table.append([f"for {target:g}", *crossings])
    show_table(f"BER: {result._title()}", table)
    if any(not point.reliable and not point.upper_bound for point in result.points):
        say("? rests on a few rare vectors or channels, and cannot be trusted.")
    if any(point.upper_bound for point in result.points):
        say("< no errors were found; the figure is an upper bound.")
    if any(cell.startswith("never") for row in table[1:] for cell in row):
        say("never: at none of the powers swept.")
    if result.settings["precision"] is not None:
        reached = sum(point.stopped == "precision" for point in result.points)
        say(f"{reached} of {len(result.points)} points reached the precision.")
