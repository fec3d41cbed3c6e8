"""A user's own precoder, held to the contract so that it cannot win by accident."""

import sys
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.errors import InputError, first_line
from unfolded_msm.link.dac import is_one_bit
from unfolded_msm.link.psk import PSK
from unfolded_msm.precoders.base import Precoder


class Guest(Precoder):
    """Calls ``function(h, s, power)`` on copies of one channel ``[M, N]`` and block ``[S, M]``."""

    def __init__(self, function: Callable[..., Any], name: str, psk: PSK) -> None:
        super().__init__(psk)
        self.function, self.name = function, name
        self.one_bit = bool(getattr(function, "one_bit", False))
        self.uses_power = bool(getattr(function, "uses_power", True))

    @property
    def home(self) -> ModuleType | None:
        """The module that defines the user's function or class."""
        function = self.function
        while isinstance(function, partial):
            function = function.func
        return sys.modules.get(getattr(function, "__module__", ""))

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        power = self._offered(power)
        return torch.stack([self._checked(*block, power) for block in zip(h, s, strict=True)])

    def _checked(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        try:
            x = torch.as_tensor(self.function(h.clone(), s.clone(), power)).detach()
        except Exception as error:
            raise InputError(self._failure(error)) from error
        expected = [len(s), h.shape[1]]
        if list(x.shape) != expected or not x.is_complex():
            raise InputError(
                f"precoder {self.name} returned {x.dtype} {list(x.shape)}, "
                f"not complex [vectors, antennas] = {expected}"
            )
        if not x.isfinite().all():
            raise InputError(f"precoder {self.name} returned NaN or infinite entries")
        if self.one_bit and not is_one_bit(x):
            raise InputError(
                f"precoder {self.name} is marked one_bit but leaves (+-1 +- j)/sqrt(2)"
            )
        return x.to(h)

    def _failure(self, error: Exception) -> str:
        """One line in place of a traceback, with the last place in the user's own file."""
        file = getattr(self.home, "__file__", None)
        lines = [
            at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == file
        ]
        place = f" at {Path(file).name}, line {lines[-1]}" if file and lines else ""
        message = f"precoder {self.name} failed{place}: {type(error).__name__}: {first_line(error)}"
        if not self.uses_power and "None" in str(error):
            message += "; with uses_power = False, its power is None"
        return message
