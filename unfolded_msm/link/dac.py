"""The 1-bit DAC and the box that relaxes it."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.link.arrays import Array, as_array, complex_tensor

LEVEL = 1 / math.sqrt(2)
"""What each real output of the DAC sends, up to sign; also the half-width of the box."""


def to_real(x: Tensor) -> Tensor:
    """``[..., n]`` complex to ``[..., 2n]`` real, with real and imaginary parts alternating."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2)


def to_complex(x: Tensor) -> Tensor:
    """The inverse of :func:`to_real`."""
    return torch.view_as_complex(x.unflatten(-1, (x.shape[-1] // 2, 2)).contiguous())


def real_matrix(a: Tensor) -> Tensor:
    """The real ``[..., 2n, 2m]`` matrix with ``to_real(x) @ real_matrix(a) == to_real(x @ a)``."""
    return torch.stack([to_real(a), to_real(1j * a)], dim=-2).flatten(-3, -2)


def signs(x: Tensor) -> Tensor:
    """+1 or -1 for each real entry, with sign(0) = +1."""
    # Adding zero turns -0.0 into +0.0.
    return torch.copysign(x.new_ones(()), x + 0.0)


def quantize(x: Array) -> Array:
    """Round each complex entry to the nearest of ``(+-1 +- j)/sqrt(2)``, with sign(0) = +1."""
    if not isinstance(x, Tensor):
        return as_array(quantize(complex_tensor("x", x)))
    if x.is_cpu and not x.requires_grad:  # NumPy leaves no threads spinning beside the kernels
        levels = to_real(x).numpy(force=True) + 0.0
        return to_complex(torch.from_numpy(np.copysign(LEVEL, levels, out=levels)))
    return to_complex(signs(to_real(x)).mul_(LEVEL))


def one_bit_tensor(x: np.ndarray, dtype: torch.dtype) -> Tensor:
    """A kernel's single-precision 1-bit output, with levels exact in ``dtype``."""
    if dtype == torch.complex128:
        x = np.copysign(LEVEL, x.view(np.float32), dtype=np.float64).view(np.complex128)
    return torch.from_numpy(x)


def is_one_bit(x: Tensor) -> bool:
    """Whether a 1-bit DAC could have sent ``x``."""
    return bool(((to_real(x).abs() - LEVEL).abs() < 1e-5).all())
