"""Gains and means over received points ``[..., S, F M]``."""

import torch
from torch import Tensor

from unfolded_msm.link.arrays import squared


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
