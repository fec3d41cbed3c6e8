"""Running sums of a sweep. Blocks are added in order, so that rounding never depends on timing."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unfolded_msm.evaluation.job import Job
from unfolded_msm.results.statistics import (
    BATCHES,
    Estimate,
    around,
    batch_sizes,
    error_rate,
    skewed_mean,
    with_tail,
)

# With fewer, the spread between channels is too rough a guess to stop on.
_LEAST_CHANNELS = 10
_SUMS = "sums", "squares", "pending"


@dataclass(frozen=True)
class Tally:
    """Immutable, so that an interrupt cannot catch it half updated. Arrays end in ``Job.shape``.

    Attributes:
        blocks: How many are included.
        channels: Whole channels counted at each point.
        precise: Points that have reached the requested precision and stopped.
        sums: Over whole channels, of each of ``rows``.
        squares: Over whole channels, of each one's square. NaN where older progress lacks it.
        pending: ``sums`` for the channel under way.
        batches: The sums of the rows in ``batched``, with channel c in batch ``c % BATCHES``.
            None where older progress lacks them.
    """

    job: Job
    rows: dict[str, slice]
    batched: dict[str, str]
    blocks: int
    channels: np.ndarray
    precise: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    pending: np.ndarray
    batches: tuple[np.ndarray, ...] | None = ()

    def with_channel(self, sums: np.ndarray) -> "Tally":
        """After the last block of a channel, which has these sums."""
        job = self.job
        tally = replace(
            self,
            blocks=self.blocks + 1,
            channels=self.channels + ~self.precise,
            sums=self.sums + sums,
            squares=self.squares + sums**2,
            pending=np.zeros(sums.shape),
            batches=self._batches_with(sums),
        )
        if job.precision is None:
            return tally
        ber = tally.rate("bit_errors", job.link.modulation.bits)
        width = np.maximum(ber.high - ber.value, ber.value - ber.low)
        enough = ber.reliable & (tally.channels >= _LEAST_CHANNELS)
        return replace(tally, precise=self.precise | enough & (width <= job.precision * ber.value))

    def _batches_with(self, channel: np.ndarray) -> tuple[np.ndarray, ...] | None:
        if (batches := self.batches) is None:
            return None
        at = self.blocks // self.job.blocks_per_channel % BATCHES
        rows = channel[[self.rows[name].start for name in self.batched.values()]]
        return *batches[:at], sum(batches[at : at + 1], rows), *batches[at + 1 :]

    def by_batch(self, name: str) -> np.ndarray:
        """``[batches, ...]``: a row's sums."""
        at = list(self.batched.values()).index(name)
        return np.array([batch[at] for batch in self.batches or ()])

    def total(self, name: str, row: int | slice = 0) -> np.ndarray:
        return self.sums[self.rows[name]][row]

    def channel_squares(self, name: str, row: int | slice = 0) -> np.ndarray:
        return self.squares[self.rows[name]][row]

    def mean(self, name: str, row: int | slice = 0) -> Estimate:
        """For one vector."""
        mean = self.total(name, row) / (self.channels * self.job.symbols)
        mean_square = self.channel_squares(name, row) / (self.channels * self.job.symbols**2.0)
        return around(mean, mean_square - mean**2, self.channels)

    def skewed_mean(self, name: str) -> Estimate:
        """:meth:`mean` of a row that may rest on rare events."""
        if self.batches is None:
            return self.mean(name)
        means = self._batch_means(name, self.job.symbols)
        return self.marked_if_short(skewed_mean(self.mean(name), means, self.channels))

    def with_tail(self, name: str, rate: Estimate, trials: Any) -> Estimate:
        """An error rate, allowing for bad channels that have not come up."""
        if self.batches is None:
            return rate
        return self.marked_if_short(with_tail(rate, self._batch_means(name, trials)))

    def marked_if_short(self, found: Estimate) -> Estimate:
        return found._replace(reliable=found.reliable & (self.channels >= self.job.least_channels))

    def _batch_means(self, name: str, per_channel: Any) -> np.ndarray:
        """NaN for the batches that a point stopped short of."""
        sums = self.by_batch(name)
        sizes = batch_sizes(self.channels)[: len(sums)]
        return sums / np.where(sizes > 0, sizes * np.float64(per_channel), np.nan)

    def rate(self, name: str, trials_per_symbol: int, users: int | None = None) -> Estimate:
        """BER or SER, by default of all users, once at least one channel is complete."""
        vectors = self.job.symbols * self.job.link.waveform.subcarriers
        symbols = vectors * (users or self.job.users)
        sends = [label not in self.job.lower_bounds for label in self.job.precoders]
        rate = error_rate(
            total=self.total(name),
            channel_squares=self.channel_squares(name),
            effective_vectors=self.effective_vectors,
            channels=self.channels,
            trials=symbols * trials_per_symbol,
            symbols=symbols,
            vectors=vectors,
            counted=(self.job.noise == "count") & np.array(sends)[:, None],
        )
        return self.with_tail(name, rate, symbols * trials_per_symbol)

    @property
    def effective_vectors(self) -> np.ndarray:
        """How many equally bad vectors would give the same total and spread of bit errors."""
        return self.total("bit_errors") ** 2 / self.total("squared_bit_errors").clip(1e-300)

    def to_json(self) -> dict[str, Any]:
        stored = {
            n: np.asarray(getattr(self, n)).tolist() for n in ("blocks", "channels", "precise")
        }
        for part in _SUMS:
            named = {name: getattr(self, part)[rows] for name, rows in self.rows.items()}
            stored[part] = {name: a.tolist() for name, a in named.items() if np.isfinite(a).all()}
        if self.batches is not None:
            stored["batches"] = [batch.tolist() for batch in self.batches]
        return stored

    def restored(self, stored: dict[str, Any]) -> "Tally":
        """From what :meth:`to_json` gave for the same job."""
        job = self.job
        arrays: dict[str, Any] = {
            part: np.full(self.sums.shape, np.nan if part == "squares" else 0.0) for part in _SUMS
        }
        for part, array in arrays.items():
            for name, values in stored[part].items():
                array[self.rows[name]] = np.reshape(values, array[self.rows[name]].shape)
        for name, kind in [("channels", int), ("precise", bool)]:
            arrays[name] = np.array(stored[name], kind).reshape(job.shape)
        batches: tuple[np.ndarray, ...] | None = None if arrays["channels"].any() else ()
        if "batches" in stored:
            shape = len(self.batched), *job.shape
            batches = tuple(np.array(batch, float).reshape(shape) for batch in stored["batches"])
        return replace(self, blocks=int(stored["blocks"]), **arrays, batches=batches)
