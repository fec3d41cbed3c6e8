"""Handling a user's own code: to find it, call it, copy it and send it to another process."""

import cmath
import copy
import sys
import traceback
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from unfolded_msm.errors import ConvergenceError, InputError, first_line
from unfolded_msm.link.arrays import complex_tensor

Thing = TypeVar("Thing")


def home_of(thing: Any) -> ModuleType | None:
    """The module that defines a user's function, class or object; None for ours and torch's."""
    while isinstance(thing, partial):
        thing = thing.func
    name = getattr(thing, "__module__", None) or ""
    return None if name.partition(".")[0] in ("torch", "unfolded_msm") else sys.modules.get(name)


def name_of_function(function: Any) -> str:
    """For records and messages."""
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


def called(function: Any, name: str, *arguments: Any, runs: Any = None) -> Any:
    """What a user's function returns, or ours that ``runs`` theirs; or one line on its failure."""
    try:
        return function(*arguments)
    except (InputError, ConvergenceError):
        raise
    except Exception as error:
        raise InputError(failure(name, error, home_of(runs) or home_of(function))) from error


def shaped_like(like: Tensor, symbol: str, found: Any, name: str) -> Tensor:
    """What a user's function returned in place of a complex tensor, checked."""
    found = complex_tensor(f"what {name} returns", found).resolve_conj().to(like)
    if found.shape != like.shape:
        raise InputError(f"{name} returned {[*found.shape]}, not {[*like.shape]} as {symbol} is")
    if not cmath.isfinite(found.sum().item()):
        raise InputError(f"{name} returned NaN or infinite entries")
    return found


def failure(name: str, error: Exception, home: ModuleType | None) -> str:
    """One line in place of a traceback, with the last place in the user's own file."""
    file = getattr(home, "__file__", None)
    lines = [at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == file]
    place = f" at {Path(file).name}, line {lines[-1]}" if file and lines else ""
    return f"{name} failed{place}: {type(error).__name__}: {first_line(error)}"


def pickled(value: Any, homes: Iterable[ModuleType | None], purpose: str) -> bytes:
    """For another process, with the code of these modules, which it may not have."""
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    modules = {module for module in homes if module and module.__name__ not in registered}
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(f"your code cannot be sent to {purpose}: {first_line(error)}") from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class _Detaching(TorchFunctionMode):
    """Torch copies neither a lazy buffer nor a tensor with a graph, as ``spectral_norm`` keeps."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        if function is Tensor.__deepcopy__:
            tensor = arguments[0]
            if isinstance(tensor, nn.UninitializedBuffer):
                return type(tensor)(device=tensor.device, dtype=tensor.dtype)  # type: ignore[call-arg]
            if not tensor.is_leaf:
                return tensor.detach().clone()
        return function(*arguments, **(options or {}))


def copied(thing: Thing, name: str | None = None) -> Thing:
    """A deep copy, without the graphs of the tensors that it keeps."""
    try:
        with _Detaching():
            return copy.deepcopy(thing)
    except Exception as error:
        name = name or type(thing).__name__
        raise InputError(f"{name} cannot be copied: {first_line(error)}") from error
