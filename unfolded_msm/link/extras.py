"""What the transmitter knows of its channels besides h."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError, first_line

CSI_ERROR = "csi_error_std"


class Extras(dict[str, Tensor]):
    """Named tensors: those of one channel, or with the channels first."""

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(f"the extras here are {list(self)}, and {name!r} is not among them")

    def of(self, channels: Any) -> "Extras":
        """Those of ``h[channels]``."""
        return Extras({name: value[channels] for name, value in self.items()})

    def like(self, h: Tensor) -> "Extras":
        """Copies on its device and in its precision. Whole numbers stay whole."""

        def converted(value: Tensor) -> Tensor:
            like = h if value.is_complex() else h.real if value.is_floating_point() else value
            return value.to(h.device, like.dtype, copy=True)

        return Extras({name: converted(value) for name, value in self.items()})

    def with_error(self, std: float | Tensor, h: Tensor) -> "Extras":
        """Also the deviation of the CSI error on each of the channels h, unless they have one."""
        return Extras({CSI_ERROR: h.real.new_zeros(h.shape[:1]) + std, **self})


def checked_extras(given: Any, origin: str, channels: Sequence[int]) -> Extras:
    """A user's dict, whose values must start with the axes ``channels``."""
    if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise InputError(f"the extras of {origin} must be a dict from names to tensors")
    extras = Extras()
    for name, value in given.items():
        what = f"the extra {name!r} of {origin}"
        try:
            extras[name] = value if isinstance(value, Tensor) else torch.tensor(np.array(value))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{what} is no tensor of numbers: {first_line(error)}") from error
        if (shape := list(extras[name].shape))[: len(channels)] != list(channels):
            raise InputError(f"{what} is {shape}, and must start with the channels, {[*channels]}")
    return extras


def split_extras(
    found: Any, origin: str, channels: Sequence[int], before: Extras
) -> tuple[Any, Extras]:
    """From a source's or an estimator's h or ``(h, extras)``. Its extras join those ``before``."""
    if not (isinstance(found, tuple) and len(found) == 2):
        return found, before
    extras = checked_extras(found[1], origin, channels)
    for name, value in extras.items():
        if name in (CSI_ERROR, *before):
            raise InputError(f"{origin} returned the extra {name!r}, whose name is taken")
        if value.isnan().any():
            raise InputError(f"the extra {name!r} of {origin} holds NaN")
        extras[name] = value.detach()
    return found[0], Extras(before | extras.like(torch.zeros(0, dtype=torch.complex128)))
