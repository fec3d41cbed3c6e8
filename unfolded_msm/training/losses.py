"""What training minimises. Each loss is a logarithm, so that channels of all kinds weigh alike."""

import math

import torch
from torch import Tensor

from unfolded_msm.link.psk import PSK, margins


def imitation_loss(x: Tensor, teacher_x: Tensor) -> Tensor:
    """``[B]``: the log of the mean squared distance to the teacher, for ``[B, S, N]`` inputs."""
    return (torch.view_as_real(x - teacher_x).square().sum(-1).mean((1, 2)) + 1e-4).log()


def ber_loss(
    x: Tensor, h: Tensor, s: Tensor, psk: PSK, teacher_margin: Tensor, deviations: tuple[float, ...]
) -> Tensor:
    """``[B]``: the log of the mean probability of crossing a threshold, at several noise levels.

    x counts as the mean of independent random signs, whose variance
    ``sum_n |h_mn|^2 (1 - |x_n|^2)`` adds to the noise. It is zero for 1-bit x.

    Args:
        x: ``[B, S, N]``, inside the box.
        h: ``[B, M, N]``, the true channel.
        s: ``[B, S, M]``.
        teacher_margin: ``[B, any]``, the LP's margins on some vectors of each channel.
        deviations: Each sets a noise level: the teacher's margin is that many deviations.
    """
    gains = torch.view_as_real(h).square().sum(-1)
    spread = (1 - torch.view_as_real(x).square().sum(-1)).relu() @ gains.mT / 2
    # Where users are dependent the LP's margin can be zero, which would leave no noise at all.
    scale = torch.maximum(teacher_margin.mean(-1), 1e-3 * gains.sum(-1).amin(-1).sqrt())
    distances = margins(x @ h.mT, s, psk)
    loss = x.real.new_zeros(len(x))
    for level in deviations:
        deviation = (spread + (scale[:, None, None] / level) ** 2).sqrt()
        log_errors = torch.special.log_ndtr(-distances / deviation[..., None]).flatten(1)
        # log Q falls as level^2 / 2, so this weight makes a lost margin cost the same at each.
        weight = (3.5 / level) ** 2 / len(deviations)
        loss = loss + weight * (log_errors.logsumexp(-1) - math.log(log_errors.shape[-1]))
    return loss
