"""What must stay the same when a training from Python is resumed."""

import copy
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.networks.architectures import is_plain, without_numpy
from unfolded_msm.training.data import Data
from unfolded_msm.training.stages import Loss, progress_at

if TYPE_CHECKING:
    from unfolded_msm.training.module import TrainingModule

_SAME = 1e-4  # another processor rounds differently


def plan_of(data: Data, devices: int) -> dict[str, Any]:
    """In plain values, for the checkpoint."""
    link, stages = data.link, [stage for stage in data.stages if stage.steps]
    return {
        "modulation": link.modulation.name,
        "phases": link.dac.phases,
        "ofdm": repr(link.ofdm),
        "channels": data.main.channels.sequence(data.seed, 1, link.ofdm).description,
        "csi_error_std": data.main.csi_error_std,
        "power_db": list(data.power_db),
        "batch_channels": data.batch_channels,
        "seed": data.seed,
        "devices": int(devices),
        "stages": [[s.name, s.gradient, s.rate, s.steps] for s in stages],
        "stage_settings": [
            {"every_layer": s.every_layer, "gradient_decay": s.gradient_decay, "radius": s.radius}
            | _bound_arguments(s.loss)
            for s in stages
        ],
    }


def check_plan(before: dict[str, Any], now: dict[str, Any], path: Path) -> None:
    """Refuse any change but a longer last stage. Version 2 stored no ``stage_settings``."""
    if not before:
        raise InputError(f"{path} was begun by the command line; resume it there")

    def refuse(name: str, stored: Any, value: Any) -> InputError:
        return InputError(
            f"{path} was trained with {name} {stored}, not {value}; resume without changing it"
        )

    for name, value in now.items():
        stored = copy.deepcopy(before.get(name))
        if name == "stages" and stored and len(stored) == len(value):
            stored[-1][-1] = max(stored[-1][-1], value[-1][-1])
        if name == "stage_settings":
            for then, settings in zip(stored or (), value, strict=False):
                for key in settings | then:
                    if then.get(key) != settings.get(key):
                        raise refuse(key, then.get(key), settings.get(key))
        elif stored != value and (stored or name != "stages"):
            raise refuse(name, before.get(name), value)


def check_loss(module: "TrainingModule", sample: dict[str, Any], path: Path) -> None:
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
