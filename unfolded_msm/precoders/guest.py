"""A user's own precoder, held to the contract so that it cannot win by accident."""

import hashlib
import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_msm.errors import InputError, first_line
from unfolded_msm.link.dac import is_one_bit
from unfolded_msm.link.inputs import as_array
from unfolded_msm.link.psk import PSK
from unfolded_msm.precoders.base import Precoder


class Guest(Precoder):
    """Calls ``function(h, s, power)`` on copies of one channel ``[M, N]`` and block ``[S, M]``."""

    def __init__(self, function: Callable[..., Any], name: str, psk: PSK) -> None:
        super().__init__(psk)
        self.function, self.name = function, name
        self.one_bit = bool(getattr(function, "one_bit", False))
        self.uses_power = bool(getattr(function, "uses_power", True))

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return torch.stack([self._checked(*block, power) for block in zip(h, s, strict=True)])

    def _checked(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        try:
            x = torch.as_tensor(self.function(h.clone(), s.clone(), power)).detach()
        except Exception as error:
            raise InputError(
                f"precoder {self.name} failed: {type(error).__name__}: {first_line(error)}"
            ) from error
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


def fingerprint(precoder: Precoder) -> str:
    """A digest of a precoder's settings and weights, and of a guest's source file."""
    digest = hashlib.sha256()

    def add(value: Any, depth: int) -> None:
        if isinstance(value, Tensor | np.ndarray):
            digest.update((as_array(value) if isinstance(value, Tensor) else value).tobytes())
        elif isinstance(value, bool | int | float | complex | str):
            digest.update(repr(value).encode())
        elif depth:
            for part in _parts(value):
                add(part, depth - 1)

    add(precoder, depth=6)
    return digest.hexdigest()


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, Guest):
        return [_source(value.function), value.function]
    if inspect.isfunction(value):
        return [value.__defaults__, [cell.cell_contents for cell in value.__closure__ or ()]]
    if isinstance(value, nn.Module):
        return list(value.state_dict().values())
    if isinstance(value, PSK) or inspect.ismodule(value) or not hasattr(value, "__dict__"):
        return []
    return list(vars(value).values())


def _source(function: Any) -> str:
    """The defining file; in a notebook or the main script, just the definition."""
    function = getattr(function, "func", function)
    owner = function if inspect.isroutine(function) else type(function)
    try:
        if owner.__module__ == "__main__":
            return inspect.getsource(getattr(owner, "precode", owner))
        return Path(inspect.getfile(owner)).read_bytes().hex()
    except (OSError, TypeError):
        return owner.__qualname__
