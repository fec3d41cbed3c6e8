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


def parts_of(x: Tensor) -> Tensor:
    """``[...]`` complex as ``[..., 2]`` real."""
    return torch.view_as_real(x.resolve_conj())


def to_real(x: Tensor) -> Tensor:
    """``[..., n]`` complex to ``[..., 2n]`` real, with real and imaginary parts alternating."""
    return parts_of(x).flatten(-2)


def to_complex(x: Tensor) -> Tensor:
    """The inverse of :func:`to_real`."""
    return torch.view_as_complex(x.unflatten(-1, (x.shape[-1] // 2, 2)).contiguous())


def real_matrix(a: Tensor) -> Tensor:
    """The real ``[..., 2n, 2m]`` matrix with ``to_real(x) @ real_matrix(a) == to_real(x @ a)``."""
    return torch.stack([to_real(a), to_real(1j * a)], dim=-2).flatten(-3, -2)


def squared(x: Tensor) -> Tensor:
    """``|x|^2`` of complex entries, without the square root of ``abs``."""
    return x.real.square() + x.imag.square()


def signs(x: Tensor) -> Tensor:
    """+1 or -1 for each real entry, with sign(0) = +1."""
    # Adding zero turns -0.0 into +0.0.
    return torch.copysign(x.new_ones(()), x + 0.0)


def readable(tensor: Tensor) -> np.ndarray | None:
    """A CPU tensor's values; None on other devices, and while torch traces or transforms it."""
    if not tensor.is_cpu or torch.compiler.is_compiling():
        return None
    try:
        return as_array(tensor)
    except RuntimeError:  # vmap and grad wrap it in a tensor without storage
        return None
