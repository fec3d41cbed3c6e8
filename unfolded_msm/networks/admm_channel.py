"""What ``unfolded-admm`` works out once for each channel. ``docs/model.md`` has the equations."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_msm.link.arrays import squared
from unfolded_msm.link.gains import unit_gain
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import band_share
from unfolded_msm.twins.scalars import ADMMSetup, ADMMStep

_TINY, _LEAST_NORM = 1e-24, 1e-9  # only what nobody hears comes down to these
_SNR_RANGE = 1e-10, 1e12  # outside it, the noise is everything or nothing
_LEAST_WIENER_GAIN, _LARGEST_RHO = 1e-12, 1e5
_WATER_STEPS = 3
_USUAL_LOAD = 0.62  # the RMS of the linear precoder that 1-bit DACs can just stand in for
_STEEPEST = 50.0  # rounds all but a few entries, and leaves the layers a gradient


class Channel(NamedTuple):
    """For B channels and K layers, with the antennas in turn: the strongest first.

    Each user's row is scaled so that its noise and the rounding's have unit power together.
    """

    matrices: Tensor  # [B, F, M, N] A
    whitened: Tensor  # [B, F, M, N] W A
    linear: Tensor  # [B, F, M, N] the adjoint of the linear precoder
    cost: Tensor  # [B, F, M, M] y^H cost y is about the power that it takes to deliver y
    noise: Tensor  # [B, 1, F M] its part of that unit power
    shares: Tensor  # [B, 1, F M] w, the users' target amplitudes, at unit RMS
    gain: Tensor  # [B, 1, 1] a first guess of t
    steps: Tensor  # [B, K, 13] the layers' scalars
    step_size: Tensor  # [B, K, N]
    shrinkage: Tensor  # [B, K, N] what the price of power takes off x
    slope: Tensor  # [B, K, N] of the soft rounding
    order: Tensor  # [B, N] each antenna's place in the caller's h


def has_fixed_gain(link: Link) -> bool:
    """Whether all vectors need one gain: for the users' sake, or for the DACs' mean power."""
    return link.modulation.needs_gain or link.dac.needs_gain


def prepared(
    h: Tensor, link: Link, power: Any, setup: Tensor, steps: Tensor, dtype: torch.dtype
) -> Channel:
    """From checked channels, in double precision. The weights may have a row for each channel."""
    scalars = ADMMSetup(*setup.double().reshape(-1, 1, 1, 1, setup.shape[-1]).unbind(-1))
    (users, antennas), samples = h.shape[-2:], link.waveform.fft_size
    budget = users * band_share(link.waveform)  # the users' noise, for each time sample
    a, amplitude = unit_gain(link.matrices(h).to(torch.complex128))
    snr = (power * amplitude.square()).clamp(*_SNR_RANGE) * (band_share(link.waveform) / antennas)

    # Rounding errors reach a user as loudly as its antennas do, so they cap its SNR.
    energy = squared(a).mean(1, keepdim=True)
    user_energy = energy.sum(-1, keepdim=True) + _TINY**2
    size = ((energy / user_energy).sum(-2, keepdim=True) + _TINY).sqrt()
    size, order = size.sort(descending=True, stable=True)
    count = size.sum(-1, keepdim=True).square() / size.square().sum(-1, keepdim=True)
    distortion = scalars.log_distortion.exp() * (link.dac.coarseness * budget) / count
    noise = 1 / (1 + distortion * snr * user_energy)
    a = a.gather(-1, order.expand_as(a)) * (snr * noise).sqrt()

    # The Wiener filter with a limit on each antenna's power. The limits' multipliers sum to the
    # budget, and are in proportion to the size of the antennas' unweighted filters.
    _, _, filters = _wiener(a, size, budget)
    gram, cost, filters = _wiener(a, _sizes(filters), budget)
    if link.users_share_gain:
        shares = noise.sqrt()  # the rows' scales, so that the true gains are equal
    else:
        shares = _shares(cost, link.modulation.half_distance, scalars)
    shares = shares * shares.square().mean(2, keepdim=True).rsqrt()
    size = _sizes(filters * shares)
    norm = size.sum(-1, keepdim=True) / budget  # of each antenna's weighted filter
    load = link.dac.drive if link.dac.needs_gain else _USUAL_LOAD * link.dac.hull.reach

    whitened = _inverse(scalars.log_whitening.exp() * gram) @ a
    plain, white = (_curvature(a, b, samples) for b in (a, whitened))
    scale = plain.sum(-1, keepdim=True) / white.sum(-1, keepdim=True)
    steps = steps.expand(len(h), *steps.shape[-2:])
    matrices = a, whitened * scale[:, None], filters * (norm / size), cost
    numbers = (
        *(each.expand(*a.shape[:3], 1).flatten(1)[:, None] for each in (noise, shares)),
        load * math.sqrt(samples) / norm[:, 0].clamp(min=_LEAST_NORM),
        steps,
        *_by_antenna(steps, plain, scale * white, link.dac.needs_gain * budget / antennas),
    )
    parts = [each.to(dtype) for each in matrices]
    real = parts[0].real.dtype  # torch.compile cannot trace dtype.to_real
    parts += [each.to(real) for each in numbers]
    return Channel._make([*parts, order.flatten(1)])


def _wiener(a: Tensor, size: Tensor, budget: float) -> tuple[Tensor, Tensor, Tensor]:
    """``G = A D A^H`` for the inverse multipliers D, ``(G + I)^-1``, and that times A."""
    gram = (a * (size.sum(-1, keepdim=True) / (budget * size))) @ a.mH
    inverse = _inverse(gram)
    return gram, inverse, inverse @ a


def _sizes(filters: Tensor) -> Tensor:
    return (squared(filters).sum((1, 2), keepdim=True) + _TINY**2).sqrt()


def _inverse(gram: Tensor) -> Tensor:
    """Of the Gram matrix plus unit noise."""
    return torch.linalg.inv_ex(gram + torch.eye(gram.shape[-1], device=gram.device)).inverse


def _shares(inverse: Tensor, half_distance: float, scalars: ADMMSetup) -> Tensor:
    """``[B, 1, M, 1]``: the targets that nearly minimise the users' summed error rate.

    With equal powers, a user's squared margin would be ``rho``. It gets ``log(1 + level rho^2)``,
    so strong users have nearly equal margins, and a hopeless one takes little of the power.
    """
    leak = inverse.real.diagonal(dim1=-2, dim2=-1)[..., None]
    sinr = 1 / (leak / (1 - leak).clamp(min=_LEAST_WIENER_GAIN)).mean(1, keepdim=True)
    rho = (scalars.log_sharpness.exp() * half_distance**2 * sinr).clamp(max=_LARGEST_RHO)
    log_rho_squared = 2 * rho.log()
    lowest = log_level = -rho.mean(2, keepdim=True).log()
    for _ in range(_WATER_STEPS):  # Newton's, until the powers have mean one
        exponent = log_rho_squared + log_level
        spent = (softplus(exponent) / rho).mean(2, keepdim=True)
        slope = (exponent.sigmoid() / rho).mean(2, keepdim=True)
        log_level = torch.maximum(log_level - spent.log() * spent / slope, lowest)
    return softplus(log_rho_squared + log_level) ** (scalars.sharing / 2)


def _curvature(a: Tensor, b: Tensor, samples: int) -> Tensor:
    """``[B, 1, N]``: ``b^H a`` for each antenna.

    With OFDM its samples move together, by the mean over the DFT's bins. That would diverge in a
    bin with over twice the mean. With few subcarriers a whole move can fall in one bin, and there
    twice would already swing back and forth.
    """
    by_subcarrier = torch.linalg.vecdot(b, a, dim=2).real
    mean, peak = by_subcarrier.sum(1, keepdim=True) / samples, by_subcarrier.amax(1, keepdim=True)
    return torch.maximum(mean, peak * max(a.shape[1] ** -0.25, 0.5)) + _TINY**2


def _by_antenna(steps: Tensor, plain: Tensor, white: Tensor, price: float) -> tuple[Tensor, ...]:
    """Each layer's step size, shrinkage and slope, from the antennas' curvatures ``[B, 1, N]``."""
    step = ADMMStep(*steps[..., None].double().unbind(-2))
    layer_price = price * step.log_price.exp()
    curvature = plain.lerp(white, step.whitening.clamp(0, 1))
    step_size = step.log_relaxation.exp() / (curvature + layer_price + _TINY)
    strength = plain * (plain.sum(-1, keepdim=True) / plain.square().sum(-1, keepdim=True))
    hardness = step.hardness.relu() * (step.by_strength * strength.clamp(min=1e-9).log()).exp()
    hardness[:, -1] = hardness[:, -1].sign()  # the last layer rounds even the weakest
    return step_size, step_size * layer_price, 1 / (1 - hardness).clamp(min=1 / _STEEPEST)
