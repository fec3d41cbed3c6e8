"""Between NumPy arrays and tensors."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError

ArrayLike = Tensor | np.ndarray
Array = TypeVar("Array", Tensor, np.ndarray)


def as_array(tensor: Tensor) -> np.ndarray:
    """A C-ordered NumPy view of a tensor, or a copy where no view exists."""
    try:
        array = tensor.numpy()  # four times quicker than forcing
    except (RuntimeError, TypeError):
        array = tensor.numpy(force=True)
    return np.asarray(array, order="C")


def complex_tensor(name: str, value: object) -> Tensor:
    """A caller's complex tensor as it is, or a copy of a caller's complex array."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "c" and value.itemsize <= 16:
        return torch.from_numpy(np.array(value, value.dtype.newbyteorder("="), order="C"))
    if isinstance(value, Tensor) and value.dtype in (torch.complex64, torch.complex128):
        return value
    found = getattr(value, "dtype", type(value).__name__)
    raise InputError(f"{name} must be a complex64 or complex128 tensor or array, not {found}")
