"""The only guesses about a user's module. They stay because released programs rely on them.

Each is asked only where the caller has not said: by ``arguments=``, or by ``one_bit``.
"""

import inspect
import warnings
from collections.abc import Iterator, Sized
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_msm.link.extras import Extras, takes_extras
from unfolded_msm.link.link import Link
from unfolded_msm.link.seeds import seeded_torch
from unfolded_msm.networks.loop import MAX_LAYERS
from unfolded_msm.networks.own_code import copied
from unfolded_msm.networks.rebuilding import is_plain, without_numpy

_PROBE_VECTORS = 256


def guessed_arguments(model: nn.Module) -> Iterator[dict[str, Any]]:
    """What it may have been built with, by its attributes and lengths."""
    names = list(inspect.signature(type(model)).parameters)
    kept = without_numpy({name: getattr(model, name, ...) for name in names})
    kept = {name: value for name, value in kept.items() if is_plain(value)}
    yield kept
    if "layers" in names:
        lengths = [len(part) for part in model.modules() if isinstance(part, Sized)]
        lengths += [length for weights in model.parameters() for length in weights.shape]
        lengths += [value for value in vars(model).values() if type(value) is int]
        for layers in dict.fromkeys(lengths):
            if 0 < layers <= MAX_LAYERS:
                yield kept | {"layers": layers}


def looks_finished(module: nn.Module, name: str, link: Link, h: Tensor, extras: Extras) -> bool:
    """Whether it works on one channel and already sends unit power, as an unrounded x does not."""
    s = link.pilots(h.shape[-2], _PROBE_VECTORS)
    told = {"extras": extras.with_error(0.0, h).of(0)} if takes_extras(module) else {}
    try:
        with torch.no_grad(), seeded_torch(0), warnings.catch_warnings(action="ignore"):
            power = 1.0 if getattr(module, "uses_power", True) else None
            x = torch.as_tensor(copied(module)(h[0].clone(), s, power, **told))
    except Exception:
        return False
    if x.shape != (len(s), *link.waveform.time_axes, h.shape[-1]) or not x.is_complex():
        return False
    if link.dac.contains(x):
        return True
    powers = x.abs().square().flatten(1).mean(1)
    chance = 6 * float(powers.std(correction=0)) / len(powers) ** 0.5
    if not abs(powers.mean() - 1) <= 0.01 + chance or torch.allclose(link.dac.hull.project(x), x):
        return False
    warnings.warn(
        f"{name} already sends unit power, so its output is not rounded. Set one_bit = False on it "
        "to confirm that, or pass make_precoder('unfolded', modulation, model) to round it.",
        stacklevel=2,
    )
    return True
