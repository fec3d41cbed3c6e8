"""What training minimises. Each loss is a logarithm, so that channels of all kinds weigh alike."""

import math

import torch
from torch import Tensor

from unfolded_msm.link.arrays import parts_of, squared
from unfolded_msm.link.gains import block_gain
from unfolded_msm.training.batch import Batch

_CLOSE_ENOUGH = 1e-4  # a mean squared distance below which imitation gains nothing
_SCALE_VECTORS = 2  # the teacher solves this many of each channel to set the noise
_LEAST_MARGIN = 1e-3  # of the weakest user's norm; dependent users can leave the LP's at zero
_WATERFALL = 3.5  # a margin, in noise deviations, in the middle of a BER curve
_NEVER = 100.0  # deviations; single precision loses the slope of log Q further out


def imitation_loss(x: Tensor, batch: Batch) -> Tensor:
    """For each channel, the log of the mean squared distance to the teacher's x."""
    distance = squared(x - batch.teacher.x).flatten(-batch.s.ndim + 1).mean(-1)
    return (distance + _CLOSE_ENOUGH).log()


def ber_loss(x: Tensor, batch: Batch, deviations: tuple[float, ...] = (_WATERFALL,)) -> Tensor:
    """For each channel, the log of the mean probability of crossing a decision threshold.

    x counts as the mean of independent random DAC outputs, whose variance adds to the noise; for
    phases it is ``sum_n |h_mn|^2 (1 - |x_n|^2)``, and for a rounded x zero. Any analogue gain
    brings the mean power to one. An amplifier acts as it does on the nearest outputs. But for PSK,
    each user takes the gain that fits its vectors best.

    A network that is told the power is scored at that power, by ``-log(-log(probability))``. That
    is about the SNR it loses, and so weighs all powers alike.

    Args:
        x: The network's output, inside the DAC's hull.
        batch: The step's data.
        deviations: For a network that is blind to the power, each sets a noise level: the
            teacher's margin is that many deviations.
    """
    if x.ndim > batch.s.ndim:
        return torch.stack([ber_loss(layer, batch, deviations) for layer in x])
    channel, s = batch.link.operator(batch.h), batch.s.flatten(2)
    mean, variance = batch.link.dac.dithered(x.flatten(2))
    size: Tensor | float = 1.0
    if batch.amplifier is not None:
        factor = batch.amplification(x).flatten(2)
        mean, variance = factor * mean, squared(factor) * variance
        size = squared(factor).detach().mean((1, 2)).sqrt()
    y, spread = channel(mean), channel.spread(variance) / 2
    sent_power = batch.link.dac.mean_power(x)[:, None, None]
    gain = block_gain(y, s, batch.s.shape[-1]).relu() if batch.modulation.needs_gain else 0.0
    distances = batch.modulation.distances(y, s, gain)

    def log_probability(noise: Tensor) -> Tensor:
        deviation = (spread + noise * sent_power).sqrt()[..., None]
        each = torch.special.log_ndtr((-distances / deviation).clamp(min=-_NEVER)).flatten(1)
        return each.logsumexp(-1) - math.log(each.shape[-1])

    if batch.knows_power:
        return -(-log_probability(batch.h.shape[-1] / (2 * batch.power))).log()
    weakest = parts_of(channel.matrices).square().sum((-2, -1)).flatten(1).amin(-1).sqrt()
    margin = torch.maximum(batch.solve(_SCALE_VECTORS).margin.mean(-1), _LEAST_MARGIN * weakest)
    margin = size * margin
    # log Q falls as level^2 / 2, so this weight makes a lost margin cost the same at each level.
    losses = [
        (_WATERFALL / level) ** 2 * log_probability((margin[:, None, None] / level) ** 2)
        for level in deviations
    ]
    return torch.stack(losses).mean(0)
