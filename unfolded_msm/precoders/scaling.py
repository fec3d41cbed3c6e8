"""Scalings that several precoders share, safe for channels of any magnitude."""

import torch
from torch import Tensor


def unit_gain(h: Tensor) -> tuple[Tensor, Tensor]:
    """``h`` ``[B, M, N]`` at mean ``|h_mn|^2 = 1``, and the ``[B, 1, 1]`` amplitude taken out."""
    peak = h.abs().amax((-2, -1), keepdim=True)
    peak = torch.where(peak > 0, peak, 1)
    amplitude = peak * (h / peak).abs().square().mean((-2, -1), keepdim=True).sqrt()
    amplitude = torch.where(amplitude > 0, amplitude, 1)
    return h / amplitude, amplitude


def squared_norm(h: Tensor) -> Tensor:
    """``[B, 1, 1]``: the squared spectral norm, which bounds a stable step; one for zero."""
    largest = torch.linalg.eigvalsh(h @ h.mH)[:, -1:, None]
    return torch.where(largest > 0, largest, 1)


def unit_mean_square(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Scale to mean ``|value|^2 = 1`` over ``dims``. All zeros, with no direction, become ones."""
    rms = values.abs().square().mean(dims, keepdim=True).sqrt()
    return torch.where(rms > 0, values / rms, 1)
