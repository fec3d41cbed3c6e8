"""What a user's function or module is passed, as told by its signature."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Any

from torch import Tensor, nn

from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dac import DAC
from unfolded_msm.link.link import Link

_PARAMETERS: dict[Any, dict[str, Parameter]] = {}  # torch.compile warns of a `cache`


def method_parameters(method: Callable[..., Any]) -> dict[str, Parameter]:
    """Without ``self``. They are kept, as each call reads them, until a notebook swaps the code."""
    if (key := (method, getattr(method, "__code__", None))) not in _PARAMETERS:
        _PARAMETERS[key] = dict(list(inspect.signature(method).parameters.items())[1:])
    return _PARAMETERS[key]


def parameters_of(function: Any) -> dict[str, Parameter]:
    """Those of a user's function or module, but for any that a ``partial`` has set."""
    if isinstance(function, nn.Module):
        function = getattr(function, "_orig_mod", function).forward  # past any torch.compile
    try:
        if inspect.ismethod(function):
            return method_parameters(function.__func__)
        found = inspect.signature(function).parameters
    except (TypeError, ValueError):  # functions in C may not tell
        return {}
    return {name: found[name] for name in found if name not in getattr(function, "keywords", ())}


def takes_extras(function: Any) -> bool:
    """Not if the argument has a default such as False, and so means something else."""
    default = getattr(parameters_of(function).get("extras"), "default", False)
    return default is Parameter.empty or default is None or isinstance(default, dict)


def uses_power(model: nn.Module) -> bool:
    """Whether ``forward`` has ``power`` or needs a third argument, unless ``uses_power`` tells."""
    if "uses_power" in vars(model):
        return bool(model.uses_power)
    for kind in type(model).__mro__:
        if "uses_power" in vars(kind):
            return bool(model.uses_power)
        if "forward" in vars(kind) and _needs_third_argument(kind):
            return True
    return "power" in method_parameters(type(model).forward) or _needs_third_argument(type(model))


def takes_third_argument(model: nn.Module) -> bool:
    """Whether it can be called as ``model(h, s, power)``."""
    kinds = [parameter.kind for parameter in method_parameters(type(model).forward).values()]
    return _third(type(model)) is not None or Parameter.VAR_POSITIONAL in kinds


def modulation_of(model: nn.Module) -> Constellation | None:
    """The modulation that a network keeps, under any name."""
    kept = {value.in_effect() for value in vars(model).values() if isinstance(value, Constellation)}
    return kept.pop() if len(kept) == 1 else None


def options_for(link: Link, accepted: Mapping[str, Parameter]) -> dict[str, Any]:
    """The link's options that a user's function with these parameters takes."""
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    options = {name: value for name, value in link.options.items() if takes_any or name in accepted}
    # A released program may have a `dac` of its own, which phases must leave at its default.
    default = accepted["dac"].default if "dac" in accepted else None
    if default is Parameter.empty or isinstance(default, DAC):
        named = {n: value for n, value in options.items() if n != "phases" or n in accepted}
        return named | {"dac": link.dac}
    if "dac" in accepted and "phases" in link.options and "phases" not in options:
        warnings.warn(
            f"Your code's argument dac keeps its default, though the DACs have "
            f"{link.dac.in_words}. To be told them, give it no default, or name phases too.",
            stacklevel=1,
        )
    return options


def power_for(model: nn.Module, power: Tensor | None) -> tuple[list[Any], dict[str, Any]]:
    """As its third argument or as a keyword. None is for a network that ignores the power."""
    named = method_parameters(type(model).forward).get("power")
    if power is None:
        return [None] * _needs_third_argument(type(model)), {}
    if named and named.kind is not Parameter.POSITIONAL_ONLY:
        return [], {"power": power}
    return [power] * takes_third_argument(model), {}


def _third(architecture: type[nn.Module]) -> Parameter | None:
    named = [
        p for p in method_parameters(architecture.forward).values() if p.kind < p.VAR_POSITIONAL
    ]
    return named[2] if len(named) > 2 and named[2].name != "extras" else None


def _needs_third_argument(architecture: type[nn.Module]) -> bool:
    third = _third(architecture)
    return third is not None and third.default is third.empty
