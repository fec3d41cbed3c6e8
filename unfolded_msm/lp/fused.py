"""The iteration by its kernel, for the links that have one."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.errors import ConvergenceError
from unfolded_msm.kernels import iteration_kernel as compiled
from unfolded_msm.kernels import samples
from unfolded_msm.kernels.constellations import Grid, Sectors
from unfolded_msm.kernels.hulls import Box, Ideal, Stairs, polygon
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dac import DAC, Phases
from unfolded_msm.link.gains import unit_gain
from unfolded_msm.link.levels import Levels
from unfolded_msm.link.link import Link
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.qam import QAM
from unfolded_msm.link.regions import FAR
from unfolded_msm.lp.iteration import Correction, Iteration, State
from unfolded_msm.twins.constants import LEVEL
from unfolded_msm.twins.scalars import Scalars, Step

_SINGLE_SNR_RANGE = 1e-20, 1e20


def has_kernel(
    twin: twins.Twin, link: Link, h: Tensor, dacs: tuple[type[DAC], ...] = (Phases,)
) -> bool:
    """Whether to call a kernel for these kinds of DAC, in place of its twin on this link."""
    is_known = type(link.modulation) in (PSK, QAM, Constellation)
    return h.is_cpu and is_known and type(link.dac) in dacs and twin.takes_kernel()


@cache
def shapes(link: Link) -> compiled.Shapes:
    """The constellation and the DAC, as the kernel takes them."""
    modulation = link.modulation
    constellation: Sectors | Grid
    if isinstance(modulation, PSK):
        constellation = Sectors(modulation.half_distance, math.cos(math.pi / modulation.order))
    else:  # without outer levels, every coordinate is pinned
        last_threshold = getattr(modulation, "last_threshold", FAR)
        constellation = Grid(modulation.half_distance, last_threshold, modulation.kurtosis)
    return compiled.Shapes(constellation, _hull(link.dac))


def _hull(dac: DAC) -> Any:
    if not dac.is_bounded:
        return Ideal()
    if isinstance(dac, Levels):
        return Stairs(float(dac.top), dac.drive)
    hull = dac.hull
    return Box() if hull.is_box else polygon(hull.phases, hull.coarseness, hull.reach)


def dac_tensor(x: np.ndarray, dac: DAC, dtype: torch.dtype) -> Tensor:
    """A kernel's single-precision DAC points, with levels that are exact in ``dtype``."""
    if dtype == torch.complex64:
        return torch.from_numpy(x)
    if dac != Phases(4):
        return dac.round(torch.from_numpy(x).to(dtype))
    return torch.from_numpy(np.copysign(LEVEL, x.view(np.float32), dtype=float).view(complex))


class InPlace(Iteration):
    """For OFDM in single precision, with no gradient: a layer passes over the samples only once."""

    def start(self) -> State:
        state = super().start()
        return state._replace(field=state.field.clone(), x_before=state.x.clone())

    def move(
        self,
        step: Step,
        state: State,
        own: Tensor,
        gain: Tensor,
        ascent: Tensor,
        correction: Correction | None = None,
    ) -> tuple[Tensor, Tensor]:
        assert correction is None  # a subclass runs the torch form
        scalars = step.field_memory.flatten(), step.momentum.flatten()
        parts = (*scalars, own, gain, ascent, *state[:3])
        *factors, field, x, x_before = (np.ascontiguousarray(as_array(part)) for part in parts)
        samples.move(shapes(self.link).dac, *factors, field, x, x_before)
        return torch.from_numpy(field), torch.from_numpy(x_before)


def rounded(h: Tensor, s: Tensor, link: Link, scalars: Scalars, power: float | None) -> Tensor:
    """The last iterate, rounded by the DAC. ``scalars`` are NumPy arrays."""
    if link.waveform.fft_size > 1:
        return _rounded_samples(h, s, link, scalars, power)
    channel, symbols = as_array(link.matrices(h)[:, 0]), as_array(s.flatten(2))
    x = compiled.run(channel, symbols, scalars, shapes(link), power, rounds=True)
    return link.samples(dac_tensor(x, link.dac, h.dtype))


@torch.no_grad()
def _rounded_samples(
    h: Tensor, s: Tensor, link: Link, scalars: Scalars, power: float | None
) -> Tensor:
    weights = scalars.mapped(torch.from_numpy)
    scaled, amplitude = unit_gain(h)
    snr = ((power or 1.0) * amplitude.double() ** 2).clamp(*_SINGLE_SNR_RANGE).float()
    iteration = InPlace(scaled.to(torch.complex64), s.to(torch.complex64), link, weights, snr)
    x = iteration.output(iteration.last())
    if not x.sum().isfinite():
        raise ConvergenceError(compiled.UNSTABLE)
    return link.samples(link.dac.round(x.to(h.dtype)))
