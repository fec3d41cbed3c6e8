"""``psk``, the first release's name for ``modulation``."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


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
