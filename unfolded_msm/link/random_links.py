"""Random sizes, waveforms and kinds of channel, for the tournament and for training."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.urban import MAX_LINKS, SCENARIOS
from unfolded_msm.link.waveform import OFDM

ANTENNAS = 8, 512
LARGEST_LOAD = 1 / 3
WATERFALL_DB = 21
"""From :func:`top_of_waterfall_db`, this much more power reaches any precoder's floor."""
_OFDM_SHARE, _CSI_ERROR_SHARE, _URBAN_SHARE = 0.3, 0.1, 0.1
_FFT_SIZES, _BAND_SHARES, _TAPS = (32, 64, 128), (0.5, 1.0), (1, 2, 4, 8)


class Environment(NamedTuple):
    """A link apart from its constellation and DACs."""

    channels: ChannelModel
    ofdm: OFDM | None
    csi_error_std: float


def random_environment(rng: np.random.Generator, urban: bool) -> Environment:
    """Antennas and users are uniform on log scales. ``urban`` adds the 3GPP scenarios."""
    antennas = round(_log_uniform(rng, *ANTENNAS))
    users = int(_log_uniform(rng, 1, math.floor(LARGEST_LOAD * antennas) + 1))
    ofdm, kind = None, _random_kind(rng)
    if rng.random() < _OFDM_SHARE:
        fft_size = int(rng.choice(_FFT_SIZES))
        ofdm = OFDM(fft_size, 2 * round(fft_size * rng.uniform(*_BAND_SHARES) / 2))
        kind["taps"] = int(rng.choice(_TAPS))
    if rng.random() < _URBAN_SHARE and urban and antennas * users <= MAX_LINKS:
        kind = {"scenario": str(rng.choice(["umi", "uma"]))}
    std = round(_log_uniform(rng, 0.03, 0.3), 2) if rng.random() < _CSI_ERROR_SHARE else 0.0
    return Environment(ChannelModel(antennas=antennas, users=users, **kind), ofdm, std)


def _random_kind(rng: np.random.Generator) -> dict[str, Any]:
    """i.i.d. Rayleigh fading, with up to two departures from it."""
    departures = {
        "correlation": round(1 - _log_uniform(rng, 0.02, 0.5), 2),
        "rician_k": float(round(_log_uniform(rng, 1, 100))),
        "gain_spread_db": float(rng.integers(2, 11)),
        "shadowing_db": float(rng.integers(2, 9)),
        "clustering": round(1 - _log_uniform(rng, 0.02, 0.5), 2),
    }
    names = rng.choice(list(departures), rng.choice(3, p=[0.25, 0.5, 0.25]), replace=False)
    return {str(name): departures[name] for name in names}


def with_uneven_array(environment: Environment, rng: np.random.Generator) -> Environment:
    """With unequal, close or dead antennas, or nearly equal users.

    Where fewer antennas count, there are as many times fewer users.
    """
    channels, spacing = environment.channels, float(rng.choice([0.125, 0.25]))
    dead, apart = round(rng.uniform(0.1, 0.6), 1), float(f"{_log_uniform(rng, 3e-4, 1e-2):.0e}")
    unshaped = {"correlation": 0.0, "rician_k": 0.0, "clustering": 0.0}
    departures: list[tuple[dict[str, Any], float]] = [
        (unshaped | {"scenario": "cell-free"}, 1 / 2),
        ({"antenna_spread_db": float(rng.integers(4, 21))}, 1 / 2),
        ({"antenna_spacing": spacing}, 2 * spacing),
        ({"dead_antennas": dead}, 1 - dead),
    ]
    if channels.users > 1 and channels.scenario not in SCENARIOS:
        departures.append(({"clustering": round(1 - apart, 4)}, 1))
    kind, share = departures[rng.integers(len(departures))]
    users = max(1, round(share * channels.users))
    return environment._replace(channels=replace(channels, users=users, **kind))


def top_of_waterfall_db(h: Tensor, modulation: Constellation) -> float:
    """The power at which ideal zero forcing leaves a typical user a margin of one noise deviation.

    The BER is then near 0.1. The users share the power equally.
    """
    gram = h.to(torch.complex128) @ h.to(torch.complex128).mH
    cost = torch.linalg.inv(gram).diagonal(dim1=-2, dim2=-1).real
    power = h.shape[-2] * cost.log().mean().exp() / (2 * modulation.half_distance**2)
    return 10 * math.log10(power)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))
