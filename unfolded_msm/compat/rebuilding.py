"""Whether plain arguments and its weights are enough to build a network again."""

import dis
import inspect
from collections.abc import Iterator, Sized
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

from unfolded_msm.errors import InputError
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.networks.architectures import build
from unfolded_msm.networks.loop import MAX_LAYERS, Arguments

_NO_SETTINGS = {*vars(nn.Module()), "gradient_decay", "built_with"}
_COMPUTED = object()  # stands for a tensor that follows from the weights


def working_arguments(model: nn.Module, modulation: Constellation) -> dict[str, Any] | None:
    """Those that it was built with, if any can be found. ``arguments=`` spares this search."""
    tried = [*_recorded_arguments(model), *_guessed_arguments(model)]
    return next((each for each in tried if rebuilds(model, modulation, each)), None)


def _recorded_arguments(model: nn.Module) -> list[dict[str, Any]]:
    """An ``UnfoldedNetwork`` records its constructor's call. Other modules have none."""
    if not isinstance(call := getattr(model, "built_with", None), Arguments):
        return []
    names = inspect.signature(type(model)).parameters
    given = without_numpy(dict(zip(names, call.positional, strict=False)) | call.named)
    return [{name: value for name, value in given.items() if not isinstance(value, Constellation)}]


def _guessed_arguments(model: nn.Module) -> Iterator[dict[str, Any]]:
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


def rebuilds(model: nn.Module, modulation: Constellation, arguments: dict[str, Any]) -> bool:
    """Whether these arguments and its weights are all that makes this network."""
    if not is_plain(arguments):
        return False
    try:
        built = build(type(model), modulation, arguments)
    except InputError:
        return False
    for path, part in built.named_modules(remove_duplicate=False):
        if hasattr(part, "take_tables_of"):  # as loading these weights would
            part.take_tables_of(model.state_dict(), f"{path}." if path else "")
    # A lazy part learns its shapes from the weights that it loads.
    lazy = {path for path, part in built.named_modules() if isinstance(part, LazyModuleMixin)}
    fresh, ours = _outline(built, lazy), _outline(model, lazy)
    # An attribute that only a call has added or filled, such as a cache, is no setting.
    fresh = {name: value for name, value in fresh.items() if not _is_filled(built, name, value)}
    compared = fresh.keys() | {name for name in ours if name[0] == "shape"}
    return all(ours.get(name) in (fresh.get(name), _COMPUTED) for name in compared)


def _is_filled(model: nn.Module, name: tuple[str, ...], first_value: Any) -> bool:
    """Whether an attribute starts empty and is assigned by its module's ``forward``."""
    if name[0] != "setting" or first_value is not None:
        return False
    forward = inspect.unwrap(type(model.get_submodule(name[1])).forward)
    steps = dis.get_instructions(forward) if inspect.isfunction(forward) else ()
    return any((step.opname, step.argval) == ("STORE_ATTR", name[2]) for step in steps)


def without_numpy(value: Any) -> Any:
    """With Python's own numbers and text for NumPy's, which a checkpoint cannot hold."""
    if type(value) in (list, tuple):
        return type(value)(map(without_numpy, value))
    if type(value) is dict:
        return {name: without_numpy(item) for name, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def is_plain(value: object) -> bool:
    """Whether a checkpoint can hold it and still load without running code."""
    if type(value) in (list, tuple):
        return all(map(is_plain, value))  # type: ignore[call-overload]
    if type(value) is dict:
        return all(type(name) is str and is_plain(item) for name, item in value.items())
    return value is None or type(value) in (bool, int, float, str)


def _outline(model: nn.Module, lazy: set[str]) -> dict[tuple[str, ...], Any]:
    """All that loading the weights leaves as it was: each part's type, shapes and settings."""
    state = model.state_dict()
    found: dict[tuple[str, ...], Any] = {
        ("shape", name): getattr(value, "shape", None)
        for name, value in state.items()
        if name.rpartition(".")[0] not in lazy
    }
    for path, part in model.named_modules():
        kind = getattr(part, "cls_to_become", None) or type(part)
        found["shape", path, "type"] = kind.__module__, kind.__qualname__
        unsaved = {n: b for n, b in part.named_buffers(path, False) if n not in state}
        # spectral_norm, weight_norm and pruning work out `weight` anew in every call.
        own = dict(part.named_parameters(recurse=False))
        for name, value in (vars(part) | unsaved).items():
            is_derived = f"{name}_orig" in own or {f"{name}_g", f"{name}_v"} <= own.keys()
            is_size = path in lazy and name.startswith(("_", "in_", "num_"))
            if name not in _NO_SETTINGS and not is_derived and not is_size:
                found["setting", path, name] = _comparable(value, set(map(id, own.values())))
    return found


def _comparable(value: Any, weights: set[int]) -> Any:
    if isinstance(value, Tensor) and (not value.is_leaf or id(value) in weights):
        return _COMPUTED
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if type(value) in (list, tuple):
        return [_comparable(item, weights) for item in value]
    if is_plain(value) or isinstance(value, complex):
        return value
    return getattr(value, "__qualname__", type(value).__qualname__)
