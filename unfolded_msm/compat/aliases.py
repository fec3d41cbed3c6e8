"""Earlier names: ``psk`` for ``modulation``, and those that users' pickles hold."""

import functools
import sys
from collections.abc import Callable
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The public classes of release 0.2.0, and those in its results and links. Not built precoders.
_MOVED = {
    "evaluation.curves:Crossing": "results.curves:Crossing",
    "evaluation.curves:Point": "results.curves:Point",
    "evaluation.statistics:Estimate": "results.statistics:Estimate",
    "link.phases:Phases": "link.dac:Phases",
    "link.unquantized:Unquantized": "link.levels:Unquantized",
    "sweeps.result:BERResult": "plotting.ber_result:BERResult",
    "words:WordLengths": "twins.words:WordLengths",
    "link.receivers:Blind": "link.receivers:BlindReceiver",
    "link.receivers:Block": "link.receivers:BlockReceiver",
    "link.receivers:Genie": "link.receivers:GenieReceiver",
}


def moved_from(module: str, name: str) -> Any:
    """For the ``__getattr__`` of a module."""
    if not (now := _MOVED.get(f"{module.removeprefix('unfolded_msm.')}:{name}")):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return resolve_name(f"unfolded_msm.{now}")


def add_moved_modules() -> None:
    """Empty ones, in which ``pickle`` finds the classes that they once held."""
    for name in {"sweeps", *(old.partition(":")[0] for old in _MOVED)} - {"link.receivers"}:
        module = sys.modules[f"unfolded_msm.{name}"] = ModuleType(f"unfolded_msm.{name}")
        vars(module)["__getattr__"] = functools.partial(moved_from, module.__name__)


def accepts_psk(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let the keyword ``psk=`` stand for ``modulation=``."""

    @functools.wraps(function)
    def renamed(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if "psk" in options and "modulation" not in options:
            options["modulation"] = options.pop("psk")
        return function(*arguments, **options)

    return renamed


class Modulated:
    """Offers ``modulation`` under its other name, ``psk``."""

    modulation: Any

    @property
    def psk(self) -> Any:
        return self.modulation

    @psk.setter
    def psk(self, modulation: Any) -> None:
        self.modulation = modulation
