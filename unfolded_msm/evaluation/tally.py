"""Running sums of a sweep. Blocks are added in order, so that rounding never depends on timing."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from unfolded_msm.evaluation.block import BlockSums, Job
from unfolded_msm.evaluation.statistics import ErrorRate, error_rate

_BITS, _SYMBOLS, _VECTOR_SQUARES = range(3)
# With fewer, the spread between channels is too rough a guess to stop on.
_LEAST_CHANNELS = 10


@dataclass(frozen=True)
class Tally:
    """Immutable, so that an interrupt cannot catch it half updated. Arrays end in ``Job.shape``.

    Attributes:
        blocks: How many are included.
        channels: Whole channels counted at each point.
        precise: Points that have reached the requested precision and stopped.
        sums: Over whole channels, of the five fields of ``BlockSums``.
        squares: Over whole channels, of each one's squared bit and symbol errors.
        pending: ``sums`` for the channel under way.
    """

    blocks: int
    channels: np.ndarray
    precise: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    pending: np.ndarray

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Tally":
        five, two = np.zeros((5, *shape)), np.zeros((2, *shape))
        return cls(0, np.zeros(shape, int), np.zeros(shape, bool), five, two, five)

    def add(self, block: BlockSums, job: Job, users: int, precision: float | None) -> "Tally":
        """The tally with the next block included."""
        pending = self.pending + np.stack(list(vars(block).values())) * ~self.precise
        if (self.blocks + 1) % job.blocks_per_channel:
            return replace(self, blocks=self.blocks + 1, pending=pending)
        tally = replace(
            self,
            blocks=self.blocks + 1,
            channels=self.channels + ~self.precise,
            sums=self.sums + pending,
            squares=self.squares + pending[:2] ** 2,
            pending=np.zeros_like(pending),
        )
        if precision is None:
            return tally
        ber = tally.rates(job, users)[0]
        width = np.maximum(ber.high - ber.value, ber.value - ber.low)
        reached = (
            ber.reliable & (tally.channels >= _LEAST_CHANNELS) & (width <= precision * ber.value)
        )
        return replace(tally, precise=self.precise | reached)

    def rates(self, job: Job, users: int) -> tuple[ErrorRate, ErrorRate]:
        """BER and SER, once at least one channel is complete."""
        symbols = job.symbols * users

        def rate(kind: int, trials: int) -> ErrorRate:
            return error_rate(
                total=self.sums[kind],
                channel_squares=self.squares[kind],
                effective_vectors=self.effective_vectors,
                channels=self.channels,
                trials=trials,
                symbols=symbols,
                counted=job.noise == "count",
            )

        return rate(_BITS, symbols * job.psk.bits), rate(_SYMBOLS, symbols)

    @property
    def effective_vectors(self) -> np.ndarray:
        """How many equally bad vectors would give the same total and spread of bit errors."""
        return self.sums[_BITS] ** 2 / np.maximum(self.sums[_VECTOR_SQUARES], 1e-300)

    def to_json(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any], shape: tuple[int, ...]) -> "Tally":
        empty = cls.empty(shape)
        arrays = {}
        for field in fields(cls)[1:]:
            like = getattr(empty, field.name)
            arrays[field.name] = np.array(stored[field.name], like.dtype).reshape(like.shape)
        return cls(int(stored["blocks"]), **arrays)
