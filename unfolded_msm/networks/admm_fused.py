"""The layers of ``unfolded-admm`` by their kernel."""

from functools import partial

import numpy as np
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.errors import ConvergenceError
from unfolded_msm.kernels import admm_kernel as compiled
from unfolded_msm.kernels.columns import as_triples
from unfolded_msm.kernels.fourier import band_of
from unfolded_msm.kernels.iteration_kernel import UNSTABLE
from unfolded_msm.kernels.threads import run_split
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.dac import Phases
from unfolded_msm.link.levels import Levels
from unfolded_msm.link.link import Link
from unfolded_msm.lp import fused
from unfolded_msm.networks.admm_channel import Channel, has_fixed_gain
from unfolded_msm.networks.admm_gain import Send
from unfolded_msm.twins.constants import LEVEL


def has_kernel(link: Link, h: Tensor) -> bool:
    """Its FFT takes only powers of two."""
    is_radix_2 = link.waveform.fft_size.bit_count() == 1
    return is_radix_2 and fused.has_kernel(twins.ADMM, link, h, (Phases, Levels))


def sender(channel: Channel, link: Link, layers: int) -> Send:
    """Runs the first layers in single precision, and rounds."""

    def single(values: Tensor, scale: float = 1.0) -> np.ndarray:
        dtype = np.complex64 if values.is_complex() else np.float32
        return np.multiply(values.numpy(force=True), scale, dtype=dtype, order="C")

    def by_antenna(matrices: Tensor, scale: float) -> np.ndarray:
        return as_triples(single(matrices.flatten(1, 2).mT, scale))

    arrays = compiled.Channels(
        columns=by_antenna(channel.matrices, LEVEL),
        whitened=by_antenna(channel.whitened, LEVEL),
        linear=by_antenna(channel.linear, 1 / LEVEL),
        shares=single(channel.shares[:, 0]),
        steps=single(channel.steps[:, :layers]),
        step_size=single(channel.step_size, LEVEL**-2),
        shrinkage=single(channel.shrinkage),
        slope=single(channel.slope),
        order=as_array(channel.order),
    )
    return partial(_send, arrays, link)


def _send(channels: compiled.Channels, link: Link, s: Tensor, gain: Tensor) -> Tensor:
    size = link.waveform.fft_size
    waveform = band_of(size, as_array(link.ofdm.indices)) if link.ofdm else compiled.Flat()
    x = np.empty((*s.shape[:2], size * channels.order.shape[1]), np.complex64)
    overflowed = np.zeros(1, np.bool_)
    run_split(
        compiled.run,
        len(s) * -(-s.shape[1] // waveform.lanes),
        1,
        waveform,
        *fused.shapes(link),
        channels,
        as_array(s).astype(np.complex64, copy=False),
        np.array(as_array(gain.expand(*s.shape[:2], 1)), np.float32),
        has_fixed_gain(link),
        x.view(np.float32),
        overflowed,
    )
    if overflowed[0]:
        raise ConvergenceError(UNSTABLE)
    return fused.dac_tensor(x, link.dac, s.dtype)
