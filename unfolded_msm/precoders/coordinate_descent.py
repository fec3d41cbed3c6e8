"""Sweeps of coordinate descent. ``descend`` defines ``kernels/descent_kernel.py``.

They minimise ``|goal - A x|^2 + ridge |x|^2`` over the DAC's points, one antenna and time sample at
a time. So unlike in a parallel step, no two antennas answer the same error.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.kernels import descent_kernel as compiled
from unfolded_msm.link.arrays import as_array, parts_of, squared
from unfolded_msm.link.dac import Phases
from unfolded_msm.link.levels import Levels, Unquantized
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import OFDM, Operator
from unfolded_msm.lp import fused
from unfolded_msm.twins.constants import COUPLED_SAMPLES, SILENT


class Objective(NamedTuple):
    """What stays the same through the sweeps.

    Attributes:
        channel: A, for channels at unit gain.
        ridge: ``[B]``: the price of power, where the DAC's points differ in it.
        pinning: How much an overshoot counts, which leads away from all of a point's thresholds.
    """

    link: Link
    channel: Operator
    ridge: Tensor
    pinning: float
    sweeps: int


def swept(objective: Objective, s: Tensor, gain: Tensor, x: Tensor) -> Tensor:
    """:func:`descend`, by the kernel where there is one."""
    link = objective.link
    if not fused.has_kernel(twins.DESCENT, link, x, (Phases, Levels, Unquantized)):
        return descend(objective, s, gain, x)
    if link.ofdm:
        return _swept_samples(objective, link.ofdm, s, gain, x)
    h, ridge = as_array(objective.channel.matrices[:, 0]), as_array(objective.ridge)
    vectors = as_array(s), as_array(gain.expand(s.shape)), as_array(x)
    sent = compiled.run(
        h, ridge, *vectors, *fused.shapes(link), objective.pinning, objective.sweeps
    )
    return torch.from_numpy(sent)


def descend(objective: Objective, s: Tensor, gain: Tensor, x: Tensor) -> Tensor:
    """From ``x`` ``[B, S, T N]`` toward the points ``gain s`` ``[B, S, F M]``."""
    waveform, dac = objective.link.waveform, objective.link.dac
    x = x.to(s.dtype, copy=True).unflatten(-1, (waveform.fft_size, -1))
    coupling, ridge = _coupling(objective), objective.ridge[:, None]
    for _ in range(objective.sweeps):
        residual = _shortfall(objective, s, gain, objective.channel(x.flatten(2)))
        for n in range(x.shape[-1]):
            column, energy = objective.channel.matrices[:, None, ..., n], coupling[:, n, :1].real
            pull = waveform.to_time((column.conj() * residual).sum(-1, keepdim=True))[..., 0]
            before = x[..., n].clone()
            for t in range(waveform.fft_size):
                best = (energy * before[..., t] + pull[..., t]) / (energy + ridge).clamp(min=SILENT)
                x[..., t, n] = dac.round(best)
                move = x[..., t, n] - before[..., t]
                pull = pull - move[..., None] * coupling[:, None, n].roll(t, -1)
            residual = residual - column * waveform.to_band((x[..., n] - before)[..., None])
    return x.flatten(2)


def _shortfall(objective: Objective, s: Tensor, gain: Tensor, y: Tensor) -> Tensor:
    """``[B, S, F, M]``: the way from each received point to the nearest that is good enough."""
    modulation, shortfall = objective.link.modulation, gain * s - y
    turn, _, outward = modulation.frame(s)
    harmful = modulation.project_dual(parts_of(shortfall * turn.conj()), outward)
    shortfall = (torch.view_as_complex(harmful) * turn).lerp(shortfall, objective.pinning)
    return shortfall.unflatten(-1, (objective.link.waveform.subcarriers, -1))


def _coupling(objective: Objective) -> Tensor:
    """``[B, N, T]``: how an antenna's samples interact, by their lag. That is a circulant.

    Far samples see each other's moves only once their antenna is done, so the cost is T log T.
    """
    size, matrices = objective.link.waveform.fft_size, objective.channel.matrices
    spectrum = squared(matrices).sum(-2).to(matrices.dtype)
    lag = torch.arange(size, device=matrices.device)
    is_near = torch.minimum(lag, size - lag) <= COUPLED_SAMPLES
    return objective.link.waveform.to_time(spectrum).mT * is_near / size**0.5


def _swept_samples(objective: Objective, ofdm: OFDM, s: Tensor, gain: Tensor, x: Tensor) -> Tensor:
    """Each antenna takes two FFTs, for all the symbols at once."""
    from scipy import fft

    dac, bins = fused.shapes(objective.link).dac, as_array(ofdm.indices) % ofdm.fft_size
    columns = _single(objective.channel.matrices.permute(3, 0, 1, 2))
    coupling, ridge = _single(_coupling(objective).transpose(0, 1)), as_array(objective.ridge)
    sent = _single(x.unflatten(-1, (ofdm.fft_size, -1)).permute(3, 0, 1, 2))
    y = objective.channel(x.to(s.dtype))
    for _ in range(objective.sweeps):
        shortfall = _shortfall(objective, s, gain, y)
        residual = _single(shortfall)
        for n, column in enumerate(columns):
            pull = compiled.gather(column, residual, bins, ofdm.fft_size)
            pull = fft.ifft(pull, norm="ortho", overwrite_x=True)
            moves = compiled.settle(dac, coupling[n], ridge, pull, sent[n])
            compiled.scatter(column, fft.fft(moves, norm="ortho", overwrite_x=True), bins, residual)
        y = y + (shortfall - torch.from_numpy(residual)).flatten(2)
    return torch.from_numpy(sent).permute(1, 2, 3, 0).flatten(2)


def _single(values: Tensor) -> np.ndarray:
    return np.array(as_array(values), np.complex64, order="C")


twins.watch(globals())
