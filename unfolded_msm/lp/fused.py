"""The iteration by its kernel, for the links that have one."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.kernels import iteration as compiled
from unfolded_msm.kernels.constellations import Grid, Sectors
from unfolded_msm.kernels.dacs import Box, polygon
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.dac import DAC, LEVEL
from unfolded_msm.link.link import Link
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.qam import QAM
from unfolded_msm.scalars import Scalars


def has_kernel(link: Link, h: Tensor) -> bool:
    """Whether compiled code computes exactly what the link's own methods define."""
    return h.is_cpu and link.waveform.fft_size == 1 and type(link.modulation) in (PSK, QAM)


@cache
def shapes(link: Link) -> compiled.Shapes:
    """The constellation and the DAC, as the kernel takes them."""
    modulation, dac = link.modulation, link.dac
    constellation: Sectors | Grid
    if isinstance(modulation, QAM):
        constellation = Grid(modulation.half_distance, modulation.last_threshold)
    else:
        constellation = Sectors(modulation.half_distance, math.cos(math.pi / modulation.order))
    hull = Box() if dac == DAC() else polygon(dac.phases, dac.coarseness, dac.reach)
    return compiled.Shapes(constellation, hull)


def dac_tensor(x: np.ndarray, dac: DAC, dtype: torch.dtype) -> Tensor:
    """A kernel's single-precision DAC points, with levels that are exact in ``dtype``."""
    if dtype == torch.complex64:
        return torch.from_numpy(x)
    if dac.phases > 4:
        return dac.points[dac.index(torch.from_numpy(x))]
    return torch.from_numpy(np.copysign(LEVEL, x.view(np.float32), dtype=float).view(complex))


def rounded(h: Tensor, s: Tensor, link: Link, scalars: Scalars, power: float | None) -> Tensor:
    """The last iterate, rounded by the DAC. ``scalars`` are NumPy arrays."""
    channel, symbols = as_array(link.matrices(h)[:, 0]), as_array(s.flatten(2))
    x = compiled.run(channel, symbols, scalars, shapes(link), power, rounds=True)
    return link.samples(dac_tensor(x, link.dac, h.dtype))
