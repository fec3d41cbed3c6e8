"""Resume a training, unless something has changed that must stay the same."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from unfolded_msm.compat.old_checkpoints import filled_plan, knows_stops
from unfolded_msm.compat.old_progress import with_todays_keep
from unfolded_msm.compat.rebuilding import is_plain, without_numpy
from unfolded_msm.errors import InputError, first_line
from unfolded_msm.evaluation.impairments import estimated
from unfolded_msm.io import files
from unfolded_msm.link.sources import stacked
from unfolded_msm.networks.checkpoint import Checkpoint, read_checkpoint
from unfolded_msm.networks.own_code import home_of, name_of_function
from unfolded_msm.precoders.fingerprint import digest_of
from unfolded_msm.settings.of_training import RunSettings
from unfolded_msm.training.data import Data
from unfolded_msm.training.folders import last_checkpoint
from unfolded_msm.training.stages import Loss, Stage, progress_at
from unfolded_msm.training.validation import kept_metrics
from unfolded_msm.training.weights import TrainableWeights

if TYPE_CHECKING:
    from unfolded_msm.training.module import TrainingModule
    from unfolded_msm.training.trainer import Records

_SAME = 1e-4  # another processor rounds differently


def checkpoint_to_resume(path: files.PathLike) -> Checkpoint:
    """A checkpoint that holds a training's state, given the file or the run's folder."""
    file = files.as_path(path)
    earlier = read_checkpoint(last_checkpoint(file) if file.is_dir() else file)
    if not isinstance(earlier.contents.get("training"), dict):
        raise InputError(f"{earlier.path} holds no training state to resume from")
    return earlier


def planned_steps(earlier: Checkpoint) -> int:
    """Those of all its stages."""
    plan = earlier.contents["training"].get("plan") or {}
    return sum(steps for *_, steps in plan.get("stages", ()))


def changed(path: Path, name: str, before: Any, now: Any) -> InputError:
    return InputError(
        f"{path} was trained with {name} {before}, not {now}; resume without changing it"
    )


def continued(stages: Sequence[Stage], shares: Any, earlier: Checkpoint | None) -> Sequence[Stage]:
    """The usual stages, as long as they were in an earlier run. Further steps go to its last."""
    plan = (earlier.contents["training"].get("plan") or {}) if earlier else {}
    lengths = {name: steps for name, *_, steps in plan.get("stages", ())}
    extra = sum(stage.steps for stage in stages) - sum(lengths.values())
    if not lengths or plan.get("shares") != shares or extra < 0:
        return stages
    lengths[list(lengths)[-1]] += extra
    return [replace(stage, steps=lengths.get(stage.name, 0)) for stage in stages]


def plan_of(data: Data, settings: RunSettings, shares: Any) -> dict[str, Any]:
    """In plain values, for the checkpoint. ``shares`` are those of the usual stages, if any."""
    link, stages = data.link, [stage for stage in data.stages if stage.steps]
    own = kept_metrics(settings.keep).get("keep")
    return (
        without_numpy(RunSettings.identity_of(settings))
        | link.record
        | {
            "ofdm": repr(link.ofdm),
            "channels": data.channels.sequence(settings.seed, 1, link.ofdm).description,
            "power_db": list(data.power_db),
            "estimator": _estimator_by_value(data),
            "amplifier": _by_code(data.settings.amplifier),
            "keep": _by_code(own) or settings.keep,
            "mix_sizes": [list(map(int, size)) for size in settings.mix_sizes],
            "shares": shares,
            "stages": [[s.name, s.gradient, s.rate, s.steps] for s in stages],
            "stage_settings": [
                {
                    "every_layer": s.every_layer,
                    "gradient_decay": s.gradient_decay,
                    "radius": s.radius,
                }
                | _bound_arguments(s.loss)
                for s in stages
            ],
        }
    )


def restore(module: "TrainingModule", records: "Records", earlier: Checkpoint) -> None:
    if records.description["channels_sha256"] != earlier.channels_sha256:
        raise InputError(f"the channel file has changed since {earlier.path} was written")
    training = earlier.contents["training"]
    own = kept_metrics(records.settings.keep).get("keep")
    plan = with_todays_keep(training.get("plan") or {}, records.plan, own)
    if records.config is None:
        _check_plan(plan, records.plan, earlier.path)
    for name in plan.keys() & {"estimator", "amplifier", "keep"}:  # a command compares only names
        if plan[name] != records.plan[name]:
            raise changed(earlier.path, name, plan[name], records.plan[name])
    earlier.check_class(type(module.model))
    before, now = (
        (each["arguments"] or {}) | {"first(k)": each["stops"]}
        for each in (earlier.contents["model"], records.description)
    )
    if not knows_stops(earlier.contents):
        del before["first(k)"]
    if others := [name for name in before.keys() & now.keys() if before[name] != now[name]]:
        raise InputError(
            f"{earlier.path} holds a network with {others[0]}={before[others[0]]!r}, "
            f"not {now[others[0]]!r}; resume without changing it"
        )
    earlier.fill(module.model)
    module.free = TrainableWeights(module.model, module.data.link)  # it may have fewer tables now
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
        _check_loss(module, sample, earlier.path)


def _check_plan(before: dict[str, Any], now: dict[str, Any], path: Path) -> None:
    """Refuse any change but a longer last stage."""
    if not before:
        raise InputError(f"{path} was begun by the command line; resume it there")
    before = filled_plan(before, now)
    before["shares"] = now["shares"]  # the stages tell whether they matter
    for name, value in ({"dac": now["dac"]} | now).items():
        stored: Any = copy.deepcopy(before.get(name))
        if name == "stages" and stored and len(stored) == len(value):
            stored[-1][-1] = max(stored[-1][-1], value[-1][-1])
        if name == "stage_settings":
            for then, settings in zip(stored or (), value, strict=False):
                for key in settings | then:
                    if then.get(key) != settings.get(key):
                        raise changed(path, key, then.get(key), settings.get(key))
        elif stored != value and (stored or name != "stages"):
            raise changed(path, name, before.get(name), value)


def _check_loss(module: "TrainingModule", sample: dict[str, Any], path: Path) -> None:
    """Refuse a loss that scores the last x otherwise than it did, whatever changed inside it."""
    x: Tensor = sample["x"]
    stage = progress_at(module.data.stages, module.step - 1).stage
    batch = module.data.batch(module.step - 1, 0)
    now = module.loss_of(stage, x.clone().requires_grad_(), batch).mean().item()
    if np.isclose(now, sample["loss"], rtol=_SAME, atol=_SAME**2):
        return
    change = f"the loss {stage.name} gives {now:.6g} where it gave {sample['loss']:.6g}"
    if module.loss_of(stage, x.clone().requires_grad_(), batch).mean().item() == now:
        raise InputError(f"{path} has another loss: {change}; resume without changing it")
    warnings.warn(
        f"On resuming, {change}. Its own state or random numbers are not saved.",
        stacklevel=1,
    )


def _estimator_by_value(data: Data) -> str | None:
    """By what it makes of a fixed channel, to the digits that any processor agrees on."""
    if data.settings.estimator is None:
        return None
    draw = data.channels.sequence(data.settings.seed, 1, data.link.ofdm).channel(0)
    h, extras = estimated(data.settings.estimator, *stacked([draw]), 0, [()])
    sizes = (f", {name} of size {(1.0 * extra).abs().sum():.5g}" for name, extra in extras.items())
    return f"of relative error {(h - draw.h).norm() / draw.h.norm():.5g}{''.join(sizes)}"


def _by_code(function: Any) -> str | None:
    digest = digest_of(function, home_of(function))
    return None if function is None else f"{name_of_function(function)} {digest[:8]}"


def _bound_arguments(loss: Loss) -> dict[str, str]:
    """The plain ones of a ``partial``. They tell of stages that are still to come, too."""
    if not isinstance(loss, partial):
        return {}
    bound = without_numpy({**dict(enumerate(loss.args)), **loss.keywords})
    return {
        f"the loss's argument {name}": repr(list(value) if isinstance(value, tuple) else value)
        for name, value in bound.items()
        if is_plain(value) and not isinstance(value, dict | list)  # those may be its own logs
    }
