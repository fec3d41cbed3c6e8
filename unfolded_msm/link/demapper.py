"""Log-likelihood ratios of the bits, for a receiver that takes ``y`` to be ``g s + CN(0, v)``.

A symbol-level precoder pushes points away from their thresholds on purpose. That overshoot is far
from ``g s`` but does no harm, so v cannot simply be the mean squared distance.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from unfolded_msm.link.arrays import signs, squared
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.gains import blind_mean, equalized, user_mean
from unfolded_msm.link.regions import FAR

_METRICS_AT_ONCE = 2**20
_CERTAIN = 40.0  # a ratio beyond which no bit is in doubt
_REFITS = 4
_UNSEEN_CROSSINGS = 0.5  # that a user's pilots may have missed by chance


def pilot_variance(
    y: Tensor, s: Tensor, gain: Tensor, modulation: Constellation, users: int
) -> Tensor:
    """Each user's v, from its noiseless pilots ``[B, S, F M]``.

    It is the noise plus the mean squared distance, held within the range of v that would cross
    the thresholds as often as the pilots do in the noise.
    """
    mean_square = 1 + user_mean(squared(y - gain * s), users)
    distances, _, is_near = _distances(y, s, gain, modulation)
    thresholds = user_mean(is_near.sum(-1).double(), users)
    crossed = user_mean((ndtr(-math.sqrt(2) * distances) * is_near).sum(-1), users)
    unseen = _UNSEEN_CROSSINGS * users / s[0].numel()
    margin = user_mean(gain.abs().expand(y.shape), users) * modulation.half_distance

    def crossing_with(probability: Tensor) -> Tensor:
        """The v at which a threshold is crossed with this probability, on average."""
        return 2 * (margin / _deviations(probability.clamp(1e-200, 0.5 - 1e-12), modulation)) ** 2

    least, most = (crossing_with((crossed + more) / thresholds) for more in (0, unseen))
    # Near a probability of one half, the pilots say little and the range runs away.
    least = torch.minimum(least, 4 * mean_square)
    return mean_square.clamp(least, most).clamp(min=1)


def _deviations(probability: Tensor, modulation: Constellation) -> Tensor:
    """How many noise deviations the nearest thresholds lie away, if all are crossed this often."""
    _, nominal, is_near = _distances(
        modulation.points, modulation.points, torch.ones(()), modulation
    )
    ratios = (nominal[is_near] / modulation.half_distance).round(decimals=2)
    ratios, counts = ratios.unique(return_counts=True)
    found = target = -ndtri(probability)
    for _ in range(_REFITS if len(ratios) > 1 else 0):
        crossed = (
            torch.special.log_ndtr(-found[..., None] * ratios).exp()
            @ (counts / counts.sum()).double()
        )
        found = found * target / -ndtri(crossed)
    return found


def blind_variance(noisy: Tensor, gain: Tensor, modulation: Constellation, users: int) -> Tensor:
    """Each user's v from its own hard decisions, counting only the moves toward a threshold."""
    decided = modulation.nearest(equalized(noisy, gain))
    distances, nominal, is_near = _distances(noisy, decided, gain, modulation)
    shortfall = (gain[..., None] * nominal - distances).relu() * is_near
    # Along a threshold's normal lies half of v, and half of that points toward the threshold.
    variance = 4 * blind_mean(shortfall.square().sum(-1), users)
    return (variance / blind_mean(is_near.sum(-1).double(), users)).clamp(min=1)


def _distances(
    y: Tensor, s: Tensor, gain: Tensor, modulation: Constellation
) -> tuple[Tensor, Tensor, Tensor]:
    """To each threshold of ``s``, from y and from s; and which exist, as outer points lack some."""
    nominal = modulation.distances(s, s, 1.0)
    return modulation.distances(y * signs(gain), s, gain.abs()), nominal, nominal < FAR / 2


def log_likelihood_ratios(
    noisy: Tensor, gain: Tensor, variance: Tensor, sent: np.ndarray, modulation: Constellation
) -> Tensor:
    """``[..., bits]``: each bit's log-likelihood ratio in favour of the value that was sent.

    Far above the noise, a smaller variance would only make the rare wrong bits seem more certain.
    """
    variance = torch.maximum(variance, (2 * gain * modulation.half_distance) ** 2 / _CERTAIN)
    points, places = modulation.points, torch.arange(modulation.bits - 1, -1, -1)
    bits = modulation.labels[:, None] >> places & 1  # [order, bits]
    with_bit = torch.stack([1 - bits, bits], dim=-1).flatten(1).double()
    columns = (part.reshape(-1, 1) for part in torch.broadcast_tensors(noisy, gain, variance))
    ratios = []
    for y, g, v in zip(*(c.split(_METRICS_AT_ONCE // len(points)) for c in columns), strict=True):
        likelihood = (-squared(y - g * points) / v).softmax(-1)
        zero, one = (likelihood @ with_bit).clamp(min=1e-300).log().unflatten(1, (-1, 2)).unbind(-1)
        ratios.append(one - zero)
    return torch.cat(ratios).reshape(*sent.shape, -1) * (2 * bits[torch.from_numpy(sent)] - 1)
