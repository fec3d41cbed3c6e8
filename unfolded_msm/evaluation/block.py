"""One block of work: every precoder on the same channel, symbols and noise."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import ConvergenceError
from unfolded_msm.evaluation.error_rates import counted_errors, expected_errors
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.seeds import Stream, complex_normal, generator
from unfolded_msm.precoders.base import Precoder
from unfolded_msm.precoders.flip import Flipped
from unfolded_msm.precoders.guest import Guest

SMALLEST_RATE = 1e-100
"""Expected errors below this count as zero, so that their squares cannot underflow."""


@dataclass(frozen=True)
class Job:
    """What all blocks of a sweep share. It travels to cluster workers."""

    psk: PSK
    precoders: dict[str, Precoder]
    power_db: tuple[float, ...]
    csi_error_std: tuple[float, ...]
    symbols: int
    block_size: int
    seed: int
    noise: str

    @property
    def shape(self) -> tuple[int, int, int]:
        """The grid of points: CSI errors, precoders, powers."""
        return len(self.csi_error_std), len(self.precoders), len(self.power_db)

    @property
    def blocks_per_channel(self) -> int:
        return -(-self.symbols // self.block_size)

    def csi_error(self, channel: int, shape: torch.Size) -> Tensor:
        """The unit-variance error of one channel's estimate, which each deviation scales."""
        return complex_normal(generator(self.seed, Stream.CSI_ERROR, channel), *shape)

    def sent(self, block: int, users: int) -> Tensor:
        """The symbol indices of a block, ``[vectors, users]``."""
        channel, part = divmod(block, self.blocks_per_channel)
        vectors = min(self.block_size, self.symbols - part * self.block_size)
        rng = generator(self.seed, Stream.SYMBOLS, channel, part)
        return torch.from_numpy(rng.integers(self.psk.order, size=(vectors, users)))


@dataclass(frozen=True)
class BlockSums:
    """Sums over a block's vectors, each ``Job.shape``."""

    bit_errors: np.ndarray
    symbol_errors: np.ndarray
    squared_bit_errors: np.ndarray
    # Mean |x_n|^2 of each vector; measured for a user's own precoders only.
    power: np.ndarray
    squared_power: np.ndarray


def block_size(antennas: int) -> int:
    """Vectors per block: few enough to bound its memory. Stored results depend on this."""
    return min(1000, 2**18 // antennas)


def simulate_block(job: Job, block: int, h: Tensor, wanted: np.ndarray) -> BlockSums:
    """Simulate the ``wanted`` points of the grid on the true channel ``h`` ``[M, N]``."""
    channel, part = divmod(block, job.blocks_per_channel)
    sent = job.sent(block, len(h))
    s = job.psk.points[sent][None]
    csi_error = job.csi_error(channel, h.shape)
    noise = None
    if job.noise == "count":
        noise = complex_normal(generator(job.seed, Stream.NOISE, channel, part), *sent.shape)
    powers = [10 ** (db / 10) for db in job.power_db]

    sums = np.zeros((5, *job.shape))
    for row, std in enumerate(job.csi_error_std):
        transmit = _Transmitter((h + std * csi_error)[None], s)
        for column, (name, precoder) in enumerate(job.precoders.items()):
            points = np.flatnonzero(wanted[row, column]).tolist()
            for group in [[p] for p in points] if precoder.uses_power else [points] * bool(points):
                x = transmit(precoder, powers[group[0]])[0]
                y = x @ h.mT
                if not y.sum().isfinite():
                    raise ConvergenceError(f"{name} gave NaN or overflow on channel {channel}")
                gains = [math.sqrt(powers[point] / h.shape[1]) for point in group]
                if noise is None:
                    errors = expected_errors(y, sent, job.psk, gains)
                    errors[errors < SMALLEST_RATE] = 0
                else:
                    errors = counted_errors(y, sent, job.psk, gains, noise)
                sums[:2, row, column, group] = errors.sum(-1).T
                sums[2, row, column, group] = (errors[:, 0] ** 2).sum(-1)
                if isinstance(precoder, Guest):
                    power = x.abs().square().mean(-1)
                    sums[3:, row, column, group] = [[power.sum()], [power.square().sum()]]
    return BlockSums(*sums)


class _Transmitter:
    """Precodes one block, solving once for whatever ignores the power, also under ``+flip``."""

    def __init__(self, h: Tensor, s: Tensor) -> None:
        self._h, self._s = h, s
        self._solved: dict[Precoder, Tensor] = {}

    def __call__(self, precoder: Precoder, power: float) -> Tensor:
        if isinstance(precoder, Flipped):
            return precoder.refine(self._h, self._s, self(precoder.base, power).clone(), power)
        if precoder.uses_power:
            return precoder.precode(self._h, self._s, power)
        if precoder not in self._solved:
            self._solved[precoder] = precoder.precode(self._h, self._s, power)
        return self._solved[precoder]
