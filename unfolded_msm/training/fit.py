"""Run one training: from settings to checkpoints in a folder."""

import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from unfolded_msm import files
from unfolded_msm.errors import ConvergenceError, InputError, first_line
from unfolded_msm.link.channel_files import load_channels
from unfolded_msm.link.channels import ChannelSource
from unfolded_msm.training.config import Config, channel_model, checked_settings
from unfolded_msm.training.module import Student
from unfolded_msm.training.monitor import Monitor
from unfolded_msm.training.validation import Report, Validation
from unfolded_msm.unfolded.checkpoint import Checkpoint, read_checkpoint

# These leave the data stream and the updates as they were.
_FREE_ON_RESUME = ("accelerator", "loader_workers", "validate_every", "channel_file")


def fit(
    settings: dict[str, Any], out: Path | None, resume: Path | None, say: Callable[[str], None]
) -> tuple[Path, Report]:
    """Train, and return the folder and the best checkpoint's validation.

    Args:
        settings: Fields of :class:`Config`.
        out: By default a new folder under ``runs``, or the folder of a resumed ``last.ckpt``.
        resume: A checkpoint to continue from, or the folder of its ``last.ckpt``.
        say: Takes each line of progress. It must pickle, for more than one device.
    """
    if resume and resume.is_dir():
        resume /= "last.ckpt"
    earlier = None if resume is None else read_checkpoint(resume)
    if earlier:
        settings = _resumed_settings(earlier, settings)
    config, source, held_out, channels_sha256 = _sources(settings, say)
    student = Student(config, source)
    best_score = _restore(student, earlier, channels_sha256) if earlier else math.inf
    if config.accelerator == "cuda" and torch.cuda.device_count() < config.devices:
        raise InputError(
            f"{config.devices} CUDA devices are asked for, and {torch.cuda.device_count()} found"
        )
    if out is None and resume and resume.name == "last.ckpt":
        out = resume.parent
    out = out or files.unused_folder(Path("runs") / config.modulation)

    with files.locked_folder(out):
        _check_folder(out, earlier)
        if earlier and not (out / "best.ckpt").exists():
            best_score = math.inf
        say(f"Training for {config.modulation} at {config.antennas} x {config.users}.")
        say(f"Watch it with: tensorboard --logdir {out}")
        validation = Validation(student.psk, held_out, config.csi_error_std)
        monitor = Monitor(validation, out, channels_sha256, best_score, say)
        logger = TensorBoardLogger(out, name="", version="", default_hp_metric=False)
        if student.step < config.steps:
            _train(student, monitor, logger, out)
        else:
            monitor.record(student, logger, student.optimizer_state)
        return out, validation(read_checkpoint(out / "best.ckpt").network)


def _train(student: Student, monitor: Monitor, logger: TensorBoardLogger, out: Path) -> None:
    config = student.config
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    trainer = lightning.Trainer(
        accelerator=config.accelerator,
        devices=config.devices,
        strategy="ddp_spawn" if config.devices > 1 else "auto",
        plugins=[LightningEnvironment()],  # one machine, also inside a SLURM job
        use_distributed_sampler=False,
        max_epochs=1,
        log_every_n_steps=1,
        logger=logger,
        callbacks=[monitor],
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    advice = f"{out / 'best.ckpt'} is kept. Try a lower learning_rate"
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            trainer.fit(student)
    except ConvergenceError as error:
        raise ConvergenceError(f"training diverged: {error}. {advice}") from error
    except torch.multiprocessing.ProcessRaisedException as error:
        cause = str(error).strip().splitlines()[-1]
        raise ConvergenceError(f"a training process failed: {cause}. {advice}") from error
    except (SIGTERMException, SystemExit) as stop:  # how Lightning reports SIGTERM and Ctrl-C
        raise KeyboardInterrupt(f"continue with --resume {out / 'last.ckpt'}") from stop


def _sources(
    settings: dict[str, Any], say: Callable[[str], None]
) -> tuple[Config, ChannelSource, ChannelSource, str | None]:
    """The config at its final size, the training and validation channels, and the file's digest."""
    config = Config(**settings)
    model = channel_model(config.antennas, config.users, config.kind)
    if config.channel_file is None:
        if config.channel_key or config.channel_axes or config.normalize != Config.normalize:
            raise InputError("--channel-key, --channel-axes and --normalize need --channel-file")
        return config, model, model, None
    if model != channel_model(config.antennas, config.users, {}):
        raise InputError("a channel file cannot be combined with the options of a channel model")
    channels = load_channels(
        config.channel_file,
        key=config.channel_key,
        axes=config.channel_axes,
        users=settings.get("users"),
        normalize=config.normalize,
    )
    channels._expect_antennas(settings.get("antennas"))
    training, held_out = channels._part("training"), channels._part("validation")
    for note in (*channels.notes, f"{len(held_out)} channels are kept back for validation."):
        say(note)
    path = str(files.as_path(config.channel_file).resolve())
    config = replace(config, antennas=channels.antennas, users=channels.users, channel_file=path)
    return config, training, held_out, channels._sha256


def _resumed_settings(earlier: Checkpoint, asked: dict[str, Any]) -> dict[str, Any]:
    training = earlier.contents.get("training")
    if not isinstance(training, dict):
        raise InputError(f"{earlier.path} holds no training state to resume from")
    stored = checked_settings(training.get("config"), earlier.path)
    before, now = Config(**stored), Config(**stored | asked)
    for name in asked.keys() - set(_FREE_ON_RESUME):
        longer = name == "steps" and now.steps > before.steps
        if getattr(before, name) != getattr(now, name) and not longer:
            raise InputError(
                f"{earlier.path} was trained with {name} {getattr(before, name)}, "
                f"not {getattr(now, name)}; resume without changing it"
            )
    if now.steps > before.steps > 0:  # the extra steps go to the last stage
        lengths = before.stage_lengths()
        lengths[before.stage_at(before.steps - 1)[0]] += now.steps - before.steps
        asked = asked | lengths
    return stored | asked


def _restore(student: Student, earlier: Checkpoint, channels_sha256: str | None) -> float:
    if channels_sha256 != earlier.channels_sha256:
        raise InputError(f"the channel file has changed since {earlier.path} was written")
    training = earlier.contents["training"]
    try:
        student.coordinates.load_state_dict(training["coordinates"])
        student.step, student.optimizer_state = int(training["step"]), training["optimizer"]
        return float(training["best_score"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"checkpoint {earlier.path} is damaged: {first_line(error)}") from error


def _check_folder(out: Path, earlier: Checkpoint | None) -> None:
    """Write over checkpoints only to continue from the newest of them."""
    last = out / "last.ckpt"
    if earlier and last.exists() and files.sha256(last.read_bytes()) == earlier.sha256:
        return
    if any((out / name).exists() for name in ("last.ckpt", "best.ckpt", "used-config.yaml")):
        raise InputError(
            f"{out} already holds a training run; continue it with --resume {last}, "
            "or choose another --out"
        )
