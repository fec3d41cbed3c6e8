"""Scalings that are safe for channels of any magnitude."""

import torch
from torch import Tensor

from unfolded_msm.link.arrays import squared, to_complex, to_real


def unit_gain(h: Tensor) -> tuple[Tensor, Tensor]:
    """``h`` ``[B, ...]`` at mean ``|h_mn|^2 = 1``, and the ``[B, 1, ...]`` amplitude taken out."""
    each, parts = tuple(range(1, h.ndim)), to_real(h)
    peak = parts.abs().amax(each, keepdim=True)
    peak = torch.where(peak > 0, peak, 1)
    mean_square = 2 * (parts / peak).square().mean(each, keepdim=True)
    amplitude = peak * torch.where(mean_square > 0, mean_square, 1).sqrt()
    return to_complex(parts / amplitude), amplitude


def squared_norm(h: Tensor) -> Tensor:
    """``[B, 1, 1]``: the largest squared spectral norm of ``h`` ``[B, ..., M, N]``; one for zero.

    It bounds a stable step.
    """
    largest = torch.linalg.eigvalsh(h @ h.mH).flatten(1).amax(1)[:, None, None]
    return torch.where(largest > 0, largest, 1)


def unit_mean_square(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Scale to mean ``|value|^2 = 1`` over ``dims``. All zeros, with no direction, become ones."""
    squares = squared(values) if values.is_complex() else values.square()
    rms = squares.mean(dims, keepdim=True).sqrt()
    return torch.where(rms > 0, values / rms, 1)
