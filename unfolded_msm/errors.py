"""The errors a user can act on, and the checks that raise them."""

import importlib
import math
import numbers
from types import ModuleType


class InputError(ValueError):
    """An argument or a file cannot be used. The message is one line and names the cause."""


class ConvergenceError(RuntimeError):
    """A solver could not prove its answer, or training diverged."""


def check_integer(name: str, value: object, low: int, high: int) -> None:
    """Refuse anything but a whole number from ``low`` to ``high``."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not low <= value <= high:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")


def check_number(name: str, value: object, low: float, high: float) -> None:
    """Refuse anything but a finite number from ``low`` to ``high``."""
    real = isinstance(value, (float, numbers.Real)) and not isinstance(value, bool)
    if not real or not (math.isfinite(value) and low <= value <= high):  # type: ignore[arg-type, operator]
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")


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
