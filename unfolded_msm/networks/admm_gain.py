"""The gain t that ``unfolded-admm`` aims at, where all vectors need the same.

More gain widens the margins, until the DACs can no longer send the hardest vectors. That edge is
sharp, so t is found by trial. The trial has symbols of its own, and so a vector's x does not depend
on its block.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from unfolded_msm.link.arrays import squared
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.gains import user_mean, vector_gain
from unfolded_msm.link.link import Link, check_trial
from unfolded_msm.link.waveform import OFDM, Operator, per_subcarrier
from unfolded_msm.networks.admm_channel import Channel

Send = Callable[[Tensor, Tensor], Tensor]
"""From symbols ``[B, S, F M]`` and gains ``[B, S, 1]`` to the rounded x ``[B, S, T N]``."""

_SYMBOLS, _PER_USER, _LEAST_VECTORS = 512, (32, 128), 2
_MORE_WITH_OFDM = 4
_CANDIDATES = 32  # for each vector that is tried
_GRIDS = (7, 1.2), (6, 1.05)  # so many gains, in this ratio
_PARTS = 3
_CHOOSINESS = 8  # gains are averaged, with their error rates to the minus this power as weights
# Error rates below this hardly count, so that a surplus becomes headroom. But not all of it: the
# interference from an error in the channel does not shrink with the gain.
_AMPLE_RATE, _TOWARD_GAIN = 1e-8, 0.3
_MOST_TRIED, _ENTRIES_AT_ONCE = 12_000_000, 2**23  # entries of x


@torch.no_grad()
def best_share(channel: Channel, link: Link, send: Send) -> Tensor:
    """``[B, 1, 1]``: t over the channel's first guess. It has no gradient."""
    share = torch.ones_like(channel.gain)
    if not len(share):
        return share
    s, weight = _trial(channel, link)
    entries = s.shape[:2].numel() * link.waveform.fft_size * channel.order.shape[1]
    for count, ratio in _GRIDS:
        powers = torch.arange(count).to(share) - (count - 1) / 2
        errors = []
        for some in powers.split(max(1, _ENTRIES_AT_ONCE // entries)):
            gains = channel.gain * share * (ratio**some).repeat_interleave(s.shape[1])[:, None]
            errors.append(_errors(channel, link, s, weight, send(s.repeat(1, len(some), 1), gains)))
        ample = _AMPLE_RATE / ratio ** (_TOWARD_GAIN * powers)
        odds = (-_CHOOSINESS * (torch.cat(errors, 1) + ample).log()).softmax(1)
        # In whole parts of a step, or else any rounding error would change every vector's x.
        share = share * ratio ** ((odds @ powers * _PARTS).round() / _PARTS)[:, None, None]
    return share


def _trial(channel: Channel, link: Link) -> tuple[Tensor, Tensor]:
    """Symbols ``[B, V, F M]``, and the share ``[V, 1]`` of all vectors that each stands for.

    The rare vectors that need the most power cause the errors, so those are sampled most densely.
    """
    subcarriers, users, antennas = channel.matrices.shape[1:]
    each = min(max(_SYMBOLS // users, _PER_USER[0]), _PER_USER[1])
    # An OFDM symbol's need is told less well by its power, so more of them are tried.
    vectors = max(math.ceil(each / max(subcarriers / _MORE_WITH_OFDM, 1)), _LEAST_VECTORS)
    if vectors > _LEAST_VECTORS:  # those few are bounded by the limit on one symbol
        samples = link.waveform.fft_size * antennas
        check_trial("unfolded-admm", vectors, samples, "samples x antennas", _MOST_TRIED)
    # What torch makes while it traces holds no values, and must not be kept.
    draw = _candidates.__wrapped__ if torch.compiler.is_compiling() else _candidates
    s = draw(link.modulation, link.ofdm, users, _CANDIDATES * vectors).to(channel.cost)
    targets = channel.shares.unflatten(-1, (subcarriers, users)) * s
    need = torch.linalg.vecdot(targets, per_subcarrier(channel.cost, targets)).real.sum(-1)

    places = torch.arange(vectors + 1, device=s.device)
    edges = places + ((len(s) - vectors) * (places / vectors) ** 3).round().long()
    chosen = need.argsort(descending=True, stable=True)[:, (edges[:-1] + edges[1:] - 1) // 2]
    return s.flatten(1)[chosen], (edges.diff() / len(s)).to(need)[:, None]


@lru_cache(maxsize=4)
def _candidates(modulation: Constellation, ofdm: OFDM | None, users: int, count: int) -> Tensor:
    """``[count, F, M]``."""
    symbols = Link.of(modulation, ofdm=ofdm).trial_symbols(users, count, 1)
    return symbols[:count].reshape(count, -1, users)


def _errors(channel: Channel, link: Link, s: Tensor, weight: Tensor, x: Tensor) -> Tensor:
    """``[B, G]``: a symbol's probability of crossing a threshold, for G tries of s in a row."""
    matrices = channel.matrices.take_along_dim(channel.order.argsort()[:, None, None], -1)
    y = Operator(matrices, link.waveform)(x).unflatten(1, (-1, s.shape[1]))
    s, users = s[:, None], channel.matrices.shape[2]
    gain = user_mean(weight * (y * s.conj()).real, users) / user_mean(weight * squared(s), users)
    if link.users_share_gain:
        gain = channel.shares[:, None] * vector_gain(y / channel.shares[:, None], s)
    noise = channel.noise[:, None]
    if link.dac.needs_gain:
        power = squared(x).mean(-1).unflatten(1, y.shape[1:3]) @ weight
        noise = noise * power[..., None]
    distances = link.modulation.distances(y, s, gain.relu()) * noise.rsqrt()[..., None]
    return (weight * torch.special.erfc(distances).sum(-1)).sum(2).mean(-1) / 2
