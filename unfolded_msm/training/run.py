"""Run one training: from a network and its stages to checkpoints in a folder."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from unfolded_msm.compat import modes
from unfolded_msm.compat.aliases import accepts_psk
from unfolded_msm.errors import ConvergenceError, InputError, check_choice
from unfolded_msm.io import files
from unfolded_msm.io.channel_files import as_channels
from unfolded_msm.link.channel_set import ChannelSet
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link
from unfolded_msm.link.sources import Channels
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.networks import calling
from unfolded_msm.networks.checkpoint import Checkpoint, describe, read_checkpoint
from unfolded_msm.networks.loop import UnfoldedNetwork
from unfolded_msm.networks.origins import note_origin
from unfolded_msm.networks.own_code import copied
from unfolded_msm.plotting.ber_result import BERResult
from unfolded_msm.settings.declare import takes
from unfolded_msm.settings.of_training import (
    STAGES,
    DataSettings,
    Mix,
    StageSettings,
    TrainingSettings,
    with_recipe,
)
from unfolded_msm.training import config_files, mix
from unfolded_msm.training.folders import RunFolder
from unfolded_msm.training.resuming import (
    checkpoint_to_resume,
    continued,
    plan_of,
    planned_steps,
    restore,
)
from unfolded_msm.training.stages import Stage, stages_of
from unfolded_msm.training.validation import Report, Size, kept_metrics

if TYPE_CHECKING:
    from unfolded_msm.training.module import TrainingModule
    from unfolded_msm.training.trainer import Records


@dataclass(frozen=True)
class Run:
    """A finished training.

    Attributes:
        model: The network that was passed in, with the weights of ``best.ckpt``, in
            evaluation mode.
        folder: Holds ``best.ckpt``, ``last.ckpt`` and the TensorBoard events.
        validation: The curves ``msm`` and ``unfolded``, for the teacher and this network. With
            ideal DACs the teacher is ``ci``.
        step: The step that those weights are from; 0 if training never improved on the first.
    """

    model: Any
    folder: Path
    validation: BERResult
    step: int


@accepts_psk
@takes(TrainingSettings)
def fit(
    model: nn.Module,
    modulation: Constellation,
    source: Any = None,
    *,
    stages: Sequence[Stage] | None = None,
    ofdm: OFDM | None = None,
    arguments: dict[str, Any] | None = None,
    out: files.PathLike | None = None,
    resume: bool | files.PathLike = False,
    overwrite: bool = False,
    progress: Callable[[str], None] | None = print,
    **settings: Any,
) -> Run:
    """Train any network from ``(h, s)`` or ``(h, s, power)`` to the unrounded x.

    The architecture's ``recipe`` overrides the defaults shown, but a mix must be asked for.

    Args:
        model: It starts from the weights that it has, and ends with the best on validation.
        modulation: A :class:`PSK`, :class:`QAM` or :class:`Constellation`.
        source: As in :func:`simulate_ber`. Of a file or an array, a fifth is kept for validation.
        stages: Your own, in place of those that ``steps`` to ``gradient_decay`` describe.
        ofdm: The OFDM symbol's layout; by default the channel is flat.
        arguments: As in :func:`save_model`.
        out: By default a new folder under ``runs``. One that holds a run is refused.
        resume: True to continue the run in ``out``, or the checkpoint or folder to continue from.
            Give the other arguments as before; the last stage may be longer.
        overwrite: Replace the run in ``out`` and its TensorBoard events, once this one is complete.
        progress: Takes each line of progress; None for silence.
    """
    if resume is True and out is None:
        raise InputError("resume=True needs the run's folder as `out`")
    earlier = checkpoint_to_resume(out if resume is True else resume) if resume else None  # type: ignore[arg-type]
    if not isinstance(model, nn.Module):
        raise InputError(f"the model must be a built torch.nn.Module, not {model!r}")
    for name in StageSettings.among(settings) if stages is not None else ():
        raise InputError(f"`{name}` describes the usual stages, so it cannot go with `stages`")
    recipe = with_recipe(type(model), settings)
    lists = Mix.among(recipe) if settings.get("mix_share") else {}
    if earlier and stages is None and "steps" in recipe and settings.get("steps") is None:
        recipe["steps"] = max(recipe["steps"], planned_steps(earlier))  # it may have had more
    asked = TrainingSettings.pick(StageSettings.among(recipe) | lists | settings)
    link, say = Link.of(modulation, asked.phases, ofdm, dac=asked.dac), progress or (lambda _: None)
    folder, channels = None if out is None else files.as_path(out), as_channels(source, ofdm)
    place = RunFolder(folder, earlier, overwrite)
    return run_training(model, arguments, link, channels, asked, stages, place, say)


def run_training(
    model: nn.Module,
    arguments: dict[str, Any] | None,
    link: Link,
    source: Channels,
    settings: TrainingSettings,
    stages: Sequence[Stage] | None,
    folder: RunFolder,
    say: Callable[[str], None],
) -> Run:
    """:func:`fit`, for checked arguments. A command's ``settings`` are a whole ``Config``."""
    # Lightning takes seconds to load.
    from unfolded_msm.training.module import TrainingModule
    from unfolded_msm.training.trainer import Records

    if settings.accelerator == "cuda" and (found := torch.cuda.device_count()) < settings.devices:
        raise InputError(f"{settings.devices} CUDA devices are asked for, and {found} found")
    kept_metrics(settings.keep)
    earlier = folder.earlier
    training, held_out = _split(source, say)
    student, held = copied(model), modes.held_parts(model)
    if settings.init and not earlier:
        _start_from(student, read_checkpoint(settings.init), link, settings)
    _freeze(student, settings.freeze)
    modes.set_training(student, held)
    shares = {name: getattr(settings, name) for name in STAGES} if stages is None else None
    stages = continued(stages_of(settings), shares, earlier) if stages is None else stages
    options: dict[str, Any] = DataSettings.among(vars(settings)) | {"phases": None, "dac": link.dac}
    module = TrainingModule(
        student, link.modulation, training, stages=stages, ofdm=link.ofdm, **options
    )
    description = describe(model, link, arguments) | _trained_on(source)
    out = folder.chosen(link.modulation.name)
    plan, config = plan_of(module.data, settings, shares), config_files.as_stored(settings)
    before = _validated_on(earlier, link)
    validated = _validation_size(settings, Size.for_run(module.data.steps, link), before)
    records = Records(out, held_out, description, plan, config, settings, validated)
    if earlier:
        restore(module, records, earlier)

    with folder.opened(out, say) as records.out:
        if not (records.out / "best.ckpt").exists():
            records.best_score = float("inf")
        elif validated != before:
            say(f"best.ckpt is now chosen on {validated.channels} x {validated.symbols} vectors.")
            _score_again(module, records)
        size = f"{source.antennas} x {source.users}"
        say(f"Training for {link.modulation.name} at {size}, with {mix.dacs_of(settings, link)}.")
        for line in mix.in_words(settings):
            say(line)
        if settings.freeze:
            say(f"These weights stay as they start: {', '.join(settings.freeze)}.")
        if not calling.is_rounded(model, link):
            say("It has one_bit = False, so it is validated unrounded. Ideal DACs train it so too.")
        if outermost := [path for path in held if path.rpartition(".")[0] not in held]:
            say(f"These parts stay in evaluation mode: {', '.join(outermost)}.")
        say(f"Watch it with: tensorboard --logdir {out}")
        _train(module, records, say)
        best = read_checkpoint(records.out / "best.ckpt")
        last = read_checkpoint(records.out / "last.ckpt")
    best.fill(model)
    modes.set_evaluation(model, held)
    note_origin(model, description)
    report = records.best_report or records.validation(module)(model)
    kept = best.contents["training"]["step"]
    _say_what_was_kept(kept, report, last.contents["training"], say)
    return Run(model, out, report.result, kept)


def _validated_on(earlier: Checkpoint | None, link: Link) -> Size | None:
    """A checkpoint that does not say had the size of a long run."""
    if earlier is None:
        return None
    return Size(*earlier.contents["training"].get("validation_size", Size.for_run(math.inf, link)))


def _validation_size(settings: TrainingSettings, usual: Size, before: Size | None) -> Size:
    """As it is set; or else as before, but for the symbols that a longer run adds."""
    kept = Size(before.channels, max(before.symbols, usual.symbols)) if before else usual
    return Size(
        settings.validation_channels or kept.channels, settings.validation_symbols or kept.symbols
    )


def _score_again(module: "TrainingModule", records: "Records") -> None:
    """Score ``best.ckpt`` on a validation set of a new size."""
    from unfolded_msm.training.trainer import score_of

    records.first_ber_ratio = None
    if records.settings.keep != "last":
        best = copied(module.model)
        read_checkpoint(records.out / "best.ckpt").fill(best)
        report = records.validation(module)(best)
        records.best_score = score_of(module, report, records.settings.keep)


def _say_what_was_kept(
    kept: int, report: Report, training: dict[str, Any], say: Callable[[str], None]
) -> None:
    first, steps = training.get("first_ber_ratio"), training["step"]
    beside = "" if first is None else f", against {first:.3f} at step 0"
    ratio = f"{report.ber_ratio:.3f} x {report.teacher}'s"
    say(f"Kept step {kept} of {steps}: BER {ratio}{beside}.")
    if kept == 0 < steps:
        warnings.warn(
            "No step improved on the untrained weights in validation, so best.ckpt and the model "
            f"hold those of step 0. Those of step {steps} are in last.ckpt.",
            stacklevel=5,
        )


def _train(module: "TrainingModule", records: "Records", say: Callable[[str], None]) -> None:
    from unfolded_msm.training.parallel import ProcessFailure, train_in_processes
    from unfolded_msm.training.trainer import train

    last, best = records.out / "last.ckpt", records.out / "best.ckpt"
    again = f'continue with `resume="{last}"`'
    try:
        if records.settings.devices > 1:
            train_in_processes(module, records, say)
        else:
            train(module, records, say, accelerator=records.settings.accelerator, devices=1)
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


def _trained_on(source: Channels) -> dict[str, Any]:
    size = {"antennas": source.antennas, "users": source.users}
    if isinstance(source, ChannelSet):
        return size | {"channels_sha256": source.sha256, "channel_reading": source.reading}
    return size


def _start_from(model: Any, init: Checkpoint, link: Link, settings: TrainingSettings) -> None:
    """An architecture with ``start_from`` can take weights from another depth or a relative."""
    trained = init.contents["model"]
    if trained["phases"] is None and settings.dac is None and settings.phases is None:
        warnings.warn(
            f"{init.path.name} is for {trained['dac']} DACs, and this training for "
            f"{link.dac.name} ones; see `dac`.",
            stacklevel=5,
        )
    if isinstance(model, UnfoldedNetwork) and (part := model.lacking_in(trained["weights"], link)):
        warnings.warn(
            f"{init.path.name} has no weights for {part}; they start untrained.", stacklevel=5
        )
    if hasattr(model, "start_from"):
        model.start_from(init.network(type(model) if init.holds(type(model)) else None))
    else:
        init.check_class(type(model))
        init.fill(model)


def _freeze(model: nn.Module, names: list[str]) -> None:
    weights = dict(model.named_parameters())
    if not isinstance(names, list):
        raise InputError(f"`freeze` must be a list of names, not {names!r}")
    for name in names:
        check_choice("a name in `freeze`", name, weights)
        weights[name].requires_grad_(False)
