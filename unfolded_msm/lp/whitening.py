"""What the iteration works out once for each channel. It defines ``kernels/channel.py``."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_msm import twins
from unfolded_msm.link.arrays import squared, to_complex, to_real
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import Operator, band_share
from unfolded_msm.twins import constants
from unfolded_msm.twins.constants import SILENT
from unfolded_msm.twins.scalars import Noise, Scalars, Start

_SUBCARRIERS_COMPARED = 32


class Channel(NamedTuple):
    """What the layers need of a channel. ``Hn`` is H with unit rows, and ``G = Hn Hn^H``."""

    features: Tensor  # [1 or 8, B, 1, 1] what the slopes of the layers' scalars multiply
    gain: Tensor  # [B, 1, 1] RMS of the first field
    pinning: Tensor  # [B, 1, 1, 1] from 0 to 1
    common: Tensor  # [B, 1, 1]
    weight: Tensor  # [B, 1, F M] w, the users' target amplitudes in Hn x, at unit RMS
    leakage: Tensor | None  # [B, 1, F M] the power's part of the ridge, times its scalar
    whitener: Tensor  # [B, F, M, M] P, a blend of (G + ridge)^-1 and a scaled identity
    rows: Operator  # Hn
    whitened: Operator  # P Hn
    leverage: Tensor  # [B, 1, N] how far diag(Hn^H P Hn) is above its mean, squashed to +-1/2


def prepare(h: Tensor, link: Link, scalars: Scalars, power: Tensor | float | None) -> Channel:
    """From checked channels. An all-zero user gets weight zero."""
    h = link.matrices(h)
    users, antennas = h.shape[-2:]
    tiny = math.sqrt(torch.finfo(h.dtype).tiny)
    peak = to_real(h).abs().amax((1, 2, 3), keepdim=True)
    peak = torch.where(peak > 0, peak, 1)
    parts = to_real(h) / peak
    norm = torch.linalg.vector_norm(parts, dim=-1, keepdim=True)
    inverse_norm = torch.where(norm > SILENT, 1 / norm.clamp(min=tiny), 0)
    rows = to_complex(parts * inverse_norm)

    # Coherence is the log of how much more alike the users are than i.i.d. ones.
    gram = rows @ rows.mH
    overlap = (squared(gram).sum((2, 3), keepdim=True).mean(1, keepdim=True) / users - 1).relu()
    coherence = ((overlap * antennas + 1) / users).log().clamp(0, constants.LARGEST_COHERENCE)
    start = Start(*_at(scalars.start, coherence))

    noise_ridge = torch.zeros_like(norm)
    if scalars.noise is not None:
        noise = Noise(*_at(scalars.noise, coherence))
        snr = (norm * (peak * power**0.5)).square() / users  # type: ignore[operator]
        least, most = constants.INVERSE_SNR_RANGE
        inverse_snr = 1 / snr.clamp(1 / most, 1 / least)
        noise_ridge = noise.log_ridge.exp() * inverse_snr
    identity = torch.eye(users, dtype=h.dtype, device=h.device)
    inverse = torch.linalg.inv_ex(gram + (start.log_ridge.exp() + noise_ridge) * identity).inverse
    norm_bound = gram.abs().sum(-1, keepdim=True).amax(-2, keepdim=True).clamp(min=1)
    whitener = (1 - start.blend) * inverse + start.blend / (norm_bound + noise_ridge) * identity
    whitened = whitener @ rows

    weight, leakage, features = inverse_norm, None, [coherence]
    if scalars.noise is not None:
        load = band_share(link.waveform) * users / antennas
        distortion = noise.log_distortion.exp() * link.dac.hull.coarseness * load**2
        sharpness = noise.log_sharpness + math.log(2 * link.modulation.half_distance**2)
        weight, snr_features = _share_power(
            inverse, noise_ridge, inverse_snr, distortion, sharpness
        )
        weight, features = weight * (norm > SILENT), features + snr_features
        spread = (_spread(rows, whitener, weight, link) - constants.USUAL_SPREAD).relu()
        alike, noisy = (coherence - constants.USUAL_COHERENCE).relu() / 2, snr_features[1]
        features += [spread, alike, noisy * spread, noisy * alike]
        leakage = (noise.leakage * noise_ridge).flatten(1)[:, None]
    weight = weight.flatten(1)[:, None]

    leverage = (rows.real * whitened.real + rows.imag * whitened.imag).sum((1, 2))[:, None]
    excess = leverage / leverage.mean(-1, keepdim=True).clamp(min=tiny) - 1
    turn = (torch.arange(antennas, dtype=torch.float64) * constants.GOLDEN_RATIO % 1 - 0.5).to(
        excess
    )
    return Channel(
        features=torch.stack(features)[:, :, 0],
        gain=start.log_gain[:, 0].exp(),
        pinning=start.pinning.clamp(0, 1),
        common=start.common[:, 0].clamp(0, 1),
        weight=weight / rms(weight).clamp(min=tiny),
        leakage=leakage,
        whitener=whitener,
        rows=Operator(rows, link.waveform),
        whitened=Operator(whitened, link.waveform),
        leverage=excess / (1 + 4 * excess**2).sqrt() + start.stagger[:, 0] * turn,
    )


def _share_power(
    inverse: Tensor, ridge: Tensor, inverse_snr: Tensor, distortion: Tensor, log_sharpness: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """The targets ``[B, F, M, 1]`` that minimise the users' summed error rate, and three features.

    With an equal share of the power, a user's squared margin would be ``rho`` noise variances.
    Minimising ``sum Q(gamma)`` subject to ``mean(gamma^2 / rho) = 1`` gives Lambert's
    ``gamma^2 = W(level rho^2)``, for which ``log(1 + level rho^2)`` stands. So strong users get
    nearly equal margins, and a hopeless one little of the power.
    """
    # In the other order, torch.compile's default backend gets the gradient wrong.
    diagonal = inverse.real.diagonal(dim1=-2, dim2=-1)[..., None]
    wiener_gain = (1 - ridge * diagonal).clamp(constants.LEAST_WIENER_GAIN)
    cost = diagonal / wiener_gain

    # A user has one gain across the band, so shares are chosen from means over the subcarriers.
    mean_inverse_snr = inverse_snr.mean(1, keepdim=True)
    variance = mean_inverse_snr + distortion
    log_rho = log_sharpness - (variance * cost.mean(1, keepdim=True)).log()
    log_rho = log_rho.clamp(-constants.LARGEST_LOG_SNR, constants.LARGEST_LOG_SNR)

    def mean(values: Tensor) -> Tensor:
        return values.mean((1, 2), keepdim=True)

    lowest = log_level = -mean(log_rho.exp()).log()
    for _ in range(constants.WATER_STEPS):
        spent = mean(softplus(2 * log_rho + log_level) / log_rho.exp())
        slope = mean(torch.sigmoid(2 * log_rho + log_level) / log_rho.exp())
        log_level = torch.maximum(log_level - spent.log() * spent / slope, lowest)
    gamma_squared = softplus(2 * log_rho + log_level)

    amplitude = (variance * gamma_squared * inverse_snr / mean_inverse_snr + SILENT**2).sqrt()
    noisy = [mean(knee / (knee + gamma_squared)) for knee in constants.NOISY_KNEES]
    return amplitude / wiener_gain, [*noisy, 1 - mean(wiener_gain)]


def _spread(rows: Tensor, whitener: Tensor, weight: Tensor, link: Link) -> Tensor:
    """``[B, 1, 1, 1]``: the relative deviation of the power that a time sample needs.

    The gain must leave room for the largest. That power is about ``s^H W P W s``, whose variance
    follows from the symbols' kurtosis. An OFDM sample sums many symbols, so it is Gaussian, and
    it varies the less, the more the channel differs between the subcarriers.
    """
    weight = weight / weight.amax((1, 2), keepdim=True).clamp(min=SILENT)
    cost = weight * whitener * weight.mT
    own = cost.real.diagonal(dim1=-2, dim2=-1)
    kurtosis = link.modulation.kurtosis if link.waveform.fft_size == 1 else 2
    variance = squared(cost).sum((2, 3)) - (2 - kurtosis) * own.square().sum(-1)
    relative = (variance / own.sum(-1).square().clamp(min=SILENT**2)).mean(1)
    if link.waveform.fft_size > 1:
        some = rows[:, :: -(-rows.shape[1] // _SUBCARRIERS_COMPARED)].transpose(1, 2)
        relative = relative * squared(some @ some.mH).mean((1, 2, 3))
    return relative.clamp(min=SILENT).sqrt()[:, None, None, None]


def _at(scalars: Tensor, coherence: Tensor) -> Tensor:
    """Each scalar's value on each channel, as trailing axes ``[B, 1, 1, 1]``."""
    value, slope = scalars[..., None, None, None]
    return value + slope * coherence


def rms(x: Tensor) -> Tensor:
    """Over the last axis, which is kept."""
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True) / math.sqrt(x.shape[-1])


twins.watch(globals())
