"""A random search on the scalars that each channel runs with, in place of the weights.

On one channel, thousands of weights come down to about a hundred scalars. Moving only those leaves
far less noise in the gradient, and the chain rule carries it on to the weights.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.link.arrays import as_array
from unfolded_msm.lp import fused
from unfolded_msm.lp.whitening import prepare
from unfolded_msm.networks.coordinates import smooth_moves
from unfolded_msm.training.batch import Batch
from unfolded_msm.twins.scalars import Scalars

_RADIUS = 2.0  # times the stage's, as a scalar sums the moves of several weights
_NOTICEABLE = 0.01  # a step on which the loss moves by less than this counts for less


def searched(
    scalars: Scalars, batch: Batch, radius: float, loss_of: Callable[[Tensor], Tensor]
) -> Tensor:
    """The mean of each channel's ``loss_of(x)``, carrying a gradient in the network's scalars."""
    rng = torch.Generator().manual_seed(batch.seed)
    moves = smooth_moves(len(batch.h), scalars.steps.shape[1], rng).mapped(
        lambda m: m.to(batch.h.real)
    )
    plain = scalars.mapped(lambda part: part.detach()[..., None])
    with torch.no_grad():
        sides = (_RADIUS * radius, -_RADIUS * radius)
        above, below = (loss_of(_sent(_moved(plain, moves, side), batch)) for side in sides)
        features = prepare(batch.estimate, batch.link, plain, batch.power).features[:, :, 0, 0]
    slope = (above - below) / ((above - below).square().mean() + _NOTICEABLE**2).sqrt()

    weight = torch.cat([torch.ones_like(features[:1]), features]) * slope / len(slope)
    along = sum(
        torch.einsum("r...,...b,rb->", part, move, weight[: len(part)])
        for part, move in zip(scalars[:3], moves[:3], strict=True)
    )
    assert isinstance(along, Tensor)
    return (above + below).mean() / 2 + along - along.detach()


def _moved(scalars: Scalars, moves: Scalars, distance: float) -> Scalars:
    """Other values for each channel, with the same slopes."""
    parts = [part.expand(*part.shape[:-1], moves.start.shape[-1]).clone() for part in scalars[:3]]
    for part, move in zip(parts, moves[:3], strict=True):
        part[0] += distance * move
    start, steps, noise = map(as_array, parts)
    return Scalars(start, steps, noise, scalars.stairs)


def _sent(scalars: Scalars, batch: Batch) -> Tensor:
    h, s, link, power = batch.estimate, batch.s, batch.link, float(batch.power)
    if link.waveform.fft_size > 1:  # a call for each channel would cost more than its arithmetic
        return fused.rounded(h, s, link, scalars, power)

    def on_channel(at: int) -> Tensor:
        own = scalars.mapped(lambda part: np.ascontiguousarray(part[..., at]))
        return fused.rounded(h[at, None], s[at, None], link, own, power)

    return torch.cat([on_channel(at) for at in range(len(h))])
