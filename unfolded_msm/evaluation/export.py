"""Precode given symbols, with the margins that they reach."""

import math
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.job import block_size
from unfolded_msm.io.entries import MAX_ENTRIES
from unfolded_msm.io.vector_files import FORMAT_VERSION
from unfolded_msm.link.gains import block_gain, equalized
from unfolded_msm.link.levels import Unquantized
from unfolded_msm.link.receivers import PILOTS
from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.own import is_unclaimed


def precode_all(
    precoder: Method, h: list[Tensor], s: Tensor, power: float | None
) -> dict[str, Any]:
    """``x`` for each channel's vectors, each vector's smallest ``margin``, and every user's two.

    But for PSK, also each user's ``gain``, learned from pilots, at which the margins are taken.
    """
    link, (users, antennas) = precoder.link, h[0].shape[-2:]
    shape = (*s.shape[:2], *link.waveform.time_axes, antennas)
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(
            f"{' x '.join(map(str, shape))} outputs are past the limit of {MAX_ENTRIES:,}"
        )
    x, size = torch.empty(shape, dtype=s.dtype), block_size(antennas, link.waveform.fft_size)
    margins = torch.empty(*s.shape, 2, dtype=torch.float64)
    gains = torch.ones(len(h), users, dtype=torch.float64)
    pilots = link.pilots(users, PILOTS, 0, 0, 0)[None]
    for draw, channel in enumerate(h):
        for first in range(0, shape[1], size):
            x[draw, first : first + size] = precoder(channel, s[draw, first : first + size], power)
        if link.modulation.needs_gain:
            pieces = (precoder(channel, piece, power) for piece in pilots.split(size, 1))
            heard = torch.cat([link.receive(channel[None], piece) for piece in pieces], 1)
            gains[draw] = block_gain(heard, pilots.flatten(2), users)[0, 0, :users]
        y = link.receive(channel[None], x[None, draw]).reshape(s.shape[1:])
        scaled = link.modulation.margins(equalized(y, gains[draw]), s[draw])
        margins[draw] = scaled * gains[draw].abs()[:, None]
    has_dac = precoder.is_rounded or (is_unclaimed(precoder) and all(map(link.dac.contains, x)))
    return {
        "x": x.numpy(),
        "margin": margins.flatten(2).amin(-1).numpy(),
        "user_margins": margins.numpy(),
        **({"gain": gains.numpy()} if link.modulation.needs_gain else {}),
        "modulation": link.modulation.name,
        "dac": link.dac.name if has_dac else Unquantized.name,
        **({"phases": link.record["phases"]} if link.record["phases"] else {}),
        "format_version": FORMAT_VERSION,
    }
