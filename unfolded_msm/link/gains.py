"""Measure a gain and divide by it, for channels and for received points ``[..., S, F M]``."""

import torch
from torch import Tensor

from unfolded_msm.link.arrays import squared, to_complex, to_real


def block_gain(y: Tensor, s: Tensor, users: int) -> Tensor:
    """Each user's least-squares ``g`` in ``y = g s``: ``[..., S, F M]`` to ``[..., 1, F M]``."""
    overlap = y.real * s.real + y.imag * s.imag
    return user_mean(overlap, users) / user_mean(squared(s), users)


def user_mean(values: Tensor, users: int) -> Tensor:
    """Over each user's vectors and subcarriers, from ``[..., S, F M]`` to ``[..., 1, F M]``."""
    by_user = values.unflatten(-1, (-1, users))
    mean = by_user.mean((-3, -2), keepdim=True)
    return mean.expand(*mean.shape[:-2], *by_user.shape[-2:]).flatten(-2)


def blind_mean(values: Tensor, users: int) -> Tensor:
    """Over what a blind user looks at: one OFDM symbol, or the frame on a flat channel."""
    if values.shape[-1] > users:
        return user_mean(values[..., None, :], users)[..., 0, :]
    return user_mean(values, users)


def vector_gain(y: Tensor, s: Tensor) -> Tensor:
    """The least-squares ``g`` in ``y = g s``, shared by all the users of each vector."""
    return block_gain(y[..., None, :], s[..., None, :], 1)[..., 0, :1]


def equalized(y: Tensor, gain: Tensor) -> Tensor:
    """``y / gain``. A gain of zero counts as a very small one, which leaves only the signs."""
    return y / torch.where(gain.abs() > 1e-100, gain, 1e-100)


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
