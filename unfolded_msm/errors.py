"""The errors a user can act on, and the checks that raise them.

A message names an argument in backticks, as in `users` or `axes="users,antennas"`. The command
line shows it as that argument's flag.
"""

import functools
import importlib
import math
import numbers
import warnings
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """An argument or a file cannot be used. The message is one line and names the cause."""


class ConvergenceError(RuntimeError):
    """A solver could not prove its answer, or training diverged."""


def check_integer(name: str, value: object, low: int, high: int) -> None:
    """Refuse anything but a whole number from ``low`` to ``high``."""
    whole = isinstance(value, (int, numbers.Integral)) and not isinstance(value, bool)
    if not whole or not low <= value <= high:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")


def check_number(name: str, value: object, low: float, high: float) -> None:
    """Refuse anything but a finite number from ``low`` to ``high``."""
    real = isinstance(value, (float, numbers.Real)) and not isinstance(value, bool)
    if not real or not (math.isfinite(value) and low <= value <= high):  # type: ignore[arg-type, operator]
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse anything but one of ``choices``."""
    if value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}")


def doubts_among(notes: Iterable[str]) -> list[str]:
    """A note says how an input was read. One that starts with "Warning: " doubts that reading."""
    return [note for note in notes if note.startswith("Warning: ")]


def warn_of(notes: Iterable[str]) -> None:
    """Raise the doubts among these notes as warnings."""
    for doubt in doubts_among(notes):
        warnings.warn(doubt.removeprefix("Warning: "), stacklevel=3)


def first_line(error: BaseException) -> str:
    """The start of another library's message, for use inside one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:200] if lines else type(error).__name__


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({first_line(error)}); "
            f'in the project folder, run: pip install ".[{extra}]"'
        ) from error


def import_object(name: str, what: str) -> Any:
    """The object that a user names as ``module:Name``."""
    module, _, attribute = name.partition(":")
    try:
        return functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except Exception as error:
        raise InputError(f"cannot load {what} {name}: {first_line(error)}") from error


def as_function(function: Any, what: str) -> Any:
    """A user's callable, given as it is or as ``module:function``."""
    is_named = isinstance(function, str) and ":" in function
    found = import_object(function, what) if is_named else function
    if not callable(found):
        raise InputError(f"{what} must be a function or module:function, not {function!r}")
    return found
