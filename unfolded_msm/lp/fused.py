"""The iteration by its kernel, for the links that have one."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import ConvergenceError
from unfolded_msm.kernels import iteration_kernel as compiled
from unfolded_msm.kernels import samples
from unfolded_msm.kernels.constellations import Grid, Sectors
from unfolded_msm.kernels.hulls import Box, polygon
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link
from unfolded_msm.link.phases import LEVEL, Phases
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.qam import QAM
from unfolded_msm.link.regions import FAR
from unfolded_msm.link.scaling import unit_gain
from unfolded_msm.lp.iteration import Iteration, State
from unfolded_msm.scalars import Scalars, Step

_SINGLE_SNR_RANGE = 1e-20, 1e20


def has_kernel(link: Link, h: Tensor) -> bool:
    """Whether compiled code computes exactly what the link's own methods define."""
    return (
        h.is_cpu and type(link.modulation) in (PSK, QAM, Constellation) and type(link.dac) is Phases
    )


@cache
def shapes(link: Link) -> compiled.Shapes:
    """The constellation and the DAC, as the kernel takes them."""
    modulation, dac = link.modulation, link.dac.hull
    constellation: Sectors | Grid
    if isinstance(modulation, PSK):
        constellation = Sectors(modulation.half_distance, math.cos(math.pi / modulation.order))
    else:  # without outer levels, every coordinate is pinned
        constellation = Grid(modulation.half_distance, getattr(modulation, "last_threshold", FAR))
    hull = Box() if dac.is_box else polygon(dac.phases, dac.coarseness, dac.reach)
    return compiled.Shapes(constellation, hull)


def dac_tensor(x: np.ndarray, dac: Phases, dtype: torch.dtype) -> Tensor:
    """A kernel's single-precision DAC points, with levels that are exact in ``dtype``."""
    if dtype == torch.complex64:
        return torch.from_numpy(x)
    if dac.phases > 4:
        return dac.points[dac.index(torch.from_numpy(x))]
    return torch.from_numpy(np.copysign(LEVEL, x.view(np.float32), dtype=float).view(complex))


class InPlace(Iteration):
    """For OFDM in single precision, with no gradient: a layer passes over the samples only once."""

    def start(self) -> State:
        state = super().start()
        return state._replace(field=state.field.clone(), x_before=state.x.clone())

    def move(
        self, step: Step, state: State, own: Tensor, gain: Tensor, ascent: Tensor
    ) -> tuple[Tensor, Tensor]:
        hull = shapes(self.link).dac
        arrays = [as_array(part) for part in (ascent, *state[:3])]
        for block, vector in np.ndindex(own.shape[:2]):
            scalars = (
                np.float32(part[block].item()) for part in (step.field_memory, step.momentum)
            )
            factors = as_array(own[block, vector]), as_array(gain[block, 0])
            samples.move(hull, *scalars, *factors, *(array[block, vector] for array in arrays))
        return torch.from_numpy(arrays[1]), torch.from_numpy(arrays[3])


def rounded(h: Tensor, s: Tensor, link: Link, scalars: Scalars, power: float | None) -> Tensor:
    """The last iterate, rounded by the DAC. ``scalars`` are NumPy arrays."""
    if link.waveform.fft_size > 1:
        return _rounded_samples(h, s, link, scalars, power)
    channel, symbols = as_array(link.matrices(h)[:, 0]), as_array(s.flatten(2))
    x = compiled.run(channel, symbols, scalars, shapes(link), power, rounds=True)
    return link.samples(dac_tensor(x, link.dac.hull, h.dtype))


@torch.no_grad()
def _rounded_samples(
    h: Tensor, s: Tensor, link: Link, scalars: Scalars, power: float | None
) -> Tensor:
    weights = Scalars(*(None if part is None else torch.from_numpy(part) for part in scalars))
    scaled, amplitude = unit_gain(h)
    snr = ((power or 1.0) * amplitude.double() ** 2).clamp(*_SINGLE_SNR_RANGE).float()
    iteration = InPlace(scaled.to(torch.complex64), s.to(torch.complex64), link, weights, snr)
    x = iteration.output(iteration.last())
    if not x.sum().isfinite():
        raise ConvergenceError(compiled.UNSTABLE)
    return link.samples(link.dac.round(x.to(h.dtype)))
