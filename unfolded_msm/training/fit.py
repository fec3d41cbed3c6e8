"""Run one training: from a network and its stages to checkpoints in a folder."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from unfolded_msm.errors import (
    ConvergenceError,
    InputError,
    accepts_psk,
    check_choice,
    check_integer,
    first_line,
)
from unfolded_msm.io import files
from unfolded_msm.io.channel_files import as_channels
from unfolded_msm.link.channel_set import ChannelSet
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.sources import Channels
from unfolded_msm.link.waveform import OFDM, ofdm_record
from unfolded_msm.networks import modes
from unfolded_msm.networks.checkpoint import Checkpoint, describe, note_origin, read_checkpoint
from unfolded_msm.networks.copying import copied
from unfolded_msm.sweeps.result import BERResult
from unfolded_msm.training.config import stages_for
from unfolded_msm.training.data import Mix
from unfolded_msm.training.resuming import check_loss, check_plan, plan_of
from unfolded_msm.training.stages import Stage

if TYPE_CHECKING:
    from unfolded_msm.training.module import TrainingModule
    from unfolded_msm.training.monitor import Records


@dataclass(frozen=True)
class Run:
    """A finished training.

    Attributes:
        model: The network that was passed in, with the weights of ``best.ckpt``, in
            evaluation mode.
        folder: Holds ``best.ckpt``, ``last.ckpt`` and the TensorBoard events.
        validation: The curves ``msm`` and ``unfolded``, for the teacher and this network.
        step: The step that those weights are from; 0 if training never improved on the first.
    """

    model: Any
    folder: Path
    validation: BERResult
    step: int


@accepts_psk
def fit(
    model: nn.Module,
    modulation: Constellation,
    source: Any = None,
    *,
    stages: Sequence[Stage] | None = None,
    seed: int = 0,
    out: files.PathLike | None = None,
    resume: bool | files.PathLike = False,
    phases: int = 4,
    ofdm: OFDM | None = None,
    power_db: float | tuple[float, float] = (-4.0, 24.0),
    csi_error_std: float = 0.0,
    batch_channels: int = 4,
    validate_every: int = 250,
    devices: int = 1,
    accelerator: str = "cpu",
    loader_workers: int = 0,
    progress: Callable[[str], None] | None = print,
) -> Run:
    """Train any network from ``(h, s)`` or ``(h, s, power)`` to the unrounded x.

    Args:
        model: It starts from the weights that it has, and ends with the best on validation.
        modulation: A :class:`PSK` or :class:`QAM`.
        source: As in :func:`simulate_ber`. Of a file or an array, a fifth is kept for validation.
        stages: By default those of ``train/fit.py`` for this architecture.
        seed: With the step and the process's rank, it fixes every batch.
        out: By default a new folder under ``runs``. One that holds a run is never written over.
        resume: True to continue the run in ``out``, or the checkpoint or folder to continue from.
            Give the other arguments as before; the last stage may be longer.
        phases: Q, the number of phases that each DAC can send.
        ofdm: The OFDM symbol's layout; by default the channel is flat.
        power_db: Each step draws its power evenly from this range.
        csi_error_std: The network and the teacher see ``h + std * CN(0, 1)``.
        batch_channels: Each has 64 symbols for every user. A search takes four times as many.
        validate_every: Steps between checkpoints; short runs save more often.
        devices: Data-parallel processes on this machine, each with its own batch.
        accelerator: ``"cpu"``, or ``"cuda"``, which is untested.
        loader_workers: DataLoader processes; they do not change the data.
        progress: Takes each line of progress; None for silence.
    """
    if resume is True and out is None:
        raise InputError("resume=True needs the run's folder as `out`")
    earlier = checkpoint_to_resume(out if resume is True else resume) if resume else None  # type: ignore[arg-type]
    if not isinstance(model, nn.Module):
        raise InputError(f"the model must be a built torch.nn.Module, not {model!r}")
    options = {
        "stages": stages_for(type(model)) if stages is None else stages,
        "seed": seed,
        "phases": phases,
        "ofdm": ofdm,
        "power_db": power_db,
        "csi_error_std": csi_error_std,
        "batch_channels": batch_channels,
        "loader_workers": loader_workers,
        "mix": Mix(),
    }
    where = Where(None if out is None else files.as_path(out), validate_every, devices, accelerator)
    say = progress or (lambda line: None)
    return run_training(model, modulation, as_channels(source, ofdm), options, where, earlier, say)


@dataclass(frozen=True)
class Where:
    """The settings of a training that leave its updates as they are, and its processes."""

    out: Path | None
    validate_every: int
    devices: int
    accelerator: str

    def __post_init__(self) -> None:
        check_integer("validate_every", self.validate_every, 1, 10**8)
        check_integer("`devices`", self.devices, 1, 64)
        check_choice("accelerator", self.accelerator, ("cpu", "cuda"))
        if self.accelerator == "cuda" and (found := torch.cuda.device_count()) < self.devices:
            raise InputError(f"{self.devices} CUDA devices are asked for, and {found} found")


def checkpoint_to_resume(path: files.PathLike) -> Checkpoint:
    """A checkpoint that holds a training's state, given the file or the run's folder."""
    file = files.as_path(path)
    earlier = read_checkpoint(file / "last.ckpt" if file.is_dir() else file)
    if not isinstance(earlier.contents.get("training"), dict):
        raise InputError(f"{earlier.path} holds no training state to resume from")
    return earlier


def run_training(
    model: nn.Module,
    modulation: Constellation,
    source: Channels,
    options: dict[str, Any],
    where: Where,
    earlier: Checkpoint | None,
    say: Callable[[str], None],
    config: dict[str, Any] | None = None,
    arguments: dict[str, Any] | None = None,
) -> Run:
    """:func:`fit`, with the ``options`` of the Lightning module, and a command's ``config``."""
    # Lightning takes seconds to load.
    from unfolded_msm.training.module import TrainingModule
    from unfolded_msm.training.monitor import Records

    training, held_out = _split(source, say)
    student, held = copied(model), modes.held_parts(model)
    modes.set_training(student, held)
    module = TrainingModule(student, modulation, training, **options)
    description = describe(model, modulation, arguments) | _trained_on(source, module)
    out = where.out or (
        earlier.path.parent if earlier and earlier.path.name == "last.ckpt" else None
    )
    out = out or files.unused_folder(Path("runs") / modulation.name)
    plan = plan_of(module.data, where.devices)
    records = Records(out, held_out, description, plan, config, int(where.validate_every))
    if earlier:
        _restore(module, records, earlier)

    with files.locked_folder(out):
        _check_folder(out, earlier)
        if not (out / "best.ckpt").exists():
            records.best_score = float("inf")
        say(f"Training for {modulation.name} at {source.antennas} x {source.users}.")
        for line in module.data.mix.in_words():
            say(line)
        if outermost := [path for path in held if path.rpartition(".")[0] not in held]:
            say(f"These parts stay in evaluation mode: {', '.join(outermost)}.")
        say(f"Watch it with: tensorboard --logdir {out}")
        _train(module, records, where, say)
        best = read_checkpoint(out / "best.ckpt")
        last = read_checkpoint(out / "last.ckpt")
    best.fill(model)
    modes.set_evaluation(model, held)
    note_origin(model, description)
    report, kept = records.validation(module)(model), best.contents["training"]["step"]
    _say_what_was_kept(kept, report.ber_ratio, last.contents["training"], say)
    return Run(model, out, report.result, kept)


def _say_what_was_kept(
    kept: int, ber_ratio: float, training: dict[str, Any], say: Callable[[str], None]
) -> None:
    first, steps = training.get("first_ber_ratio"), training["step"]
    beside = "" if first is None else f", against {first:.3f} at step 0"
    say(f"Kept step {kept} of {steps}: BER {ber_ratio:.3f} x MSM's{beside}.")
    if kept == 0 < steps:
        warnings.warn(
            "No step improved on the untrained weights in validation, so best.ckpt and the model "
            f"hold those of step 0. Those of step {steps} are in last.ckpt.",
            stacklevel=5,
        )


def _train(
    module: "TrainingModule", records: "Records", where: Where, say: Callable[[str], None]
) -> None:
    from unfolded_msm.training.trainer import train
    from unfolded_msm.training.parallel import ProcessFailure, train_in_processes

    last, best = records.out / "last.ckpt", records.out / "best.ckpt"
    again = f'continue with `resume="{last}"`'
    try:
        if where.devices > 1:
            train_in_processes(module, records, say, where.accelerator, where.devices)
        else:
            train(module, records, say, accelerator=where.accelerator, devices=1)
    except ProcessFailure as error:
        raise ConvergenceError(f"{error}; {again}" if last.exists() else str(error)) from error
    except ConvergenceError as error:
        advice = (
            f"{best} is kept. Try a lower learning rate" if best.exists() else "Check the network"
        )
        raise ConvergenceError(f"training diverged: {error}. {advice}") from error
    except KeyboardInterrupt:
        raise KeyboardInterrupt(again if last.exists() else "nothing was saved yet") from None


def _split(source: Channels, say: Callable[[str], None]) -> tuple[Channels, Channels]:
    """What training draws from, and what validation does."""
    if not isinstance(source, ChannelSet):
        return source, source
    if source.split == "validation":
        raise InputError("these are the channels kept back for validation; train on the whole file")
    whole = source.whole or source
    held_out = whole.part("validation")
    say(f"{len(held_out)} channels are kept back for validation.")
    return whole.part("training"), held_out


def _trained_on(source: Channels, module: "TrainingModule") -> dict[str, Any]:
    size = {
        "antennas": source.antennas,
        "users": source.users,
        "phases": module.data.link.dac.phases,
        "ofdm": ofdm_record(module.data.link.ofdm),
    }
    if isinstance(source, ChannelSet):
        return size | {"channels_sha256": source.sha256, "channel_reading": source.reading}
    return size


def _restore(module: "TrainingModule", records: "Records", earlier: Checkpoint) -> None:
    if records.description["channels_sha256"] != earlier.channels_sha256:
        raise InputError(f"the channel file has changed since {earlier.path} was written")
    training = earlier.contents["training"]
    if records.config is None:  # a command compares its own settings
        check_plan(training.get("plan") or {}, records.plan, earlier.path)
    earlier.check_class(type(module.model))
    before, now = (
        (each["arguments"] or {}) | {"first(k)": each["stops"]}
        for each in (earlier.contents["model"], records.description)
    )
    if earlier.contents["format_version"] < 3:  # it does not know where its network stopped
        del before["first(k)"]
    if changed := [name for name in before.keys() & now.keys() if before[name] != now[name]]:
        raise InputError(
            f"{earlier.path} holds a network with {changed[0]}={before[changed[0]]!r}, "
            f"not {now[changed[0]]!r}; resume without changing it"
        )
    earlier.fill(module.model)
    try:
        if module.free.coordinates:
            module.free.coordinates.load_state_dict(training["coordinates"])
        module.step, module.optimizer_state = int(training["step"]), training["optimizer"]
        records.best_score = float(training["best_score"])
        records.first_ber_ratio = training.get("first_ber_ratio")
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"checkpoint {earlier.path} is damaged: {first_line(error)}") from error
    if not 0 <= module.step <= module.data.steps:
        raise InputError(f"{earlier.path} is at step {module.step}, past the end of these stages")
    if sample := training.get("loss_sample"):
        check_loss(module, sample, earlier.path)


def _check_folder(out: Path, earlier: Checkpoint | None) -> None:
    """Write over checkpoints only to continue from the newest of them."""
    last = out / "last.ckpt"
    if earlier and last.exists() and files.sha256(last.read_bytes()) == earlier.sha256:
        return
    if any((out / name).exists() for name in ("last.ckpt", "best.ckpt", "used-config.yaml")):
        raise InputError(
            f'{out} already holds a training run; continue it with `resume="{last}"`, '
            "or choose another `out`"
        )
