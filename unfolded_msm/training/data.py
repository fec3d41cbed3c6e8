"""Fresh channels and symbols for every step."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch.utils.data import IterableDataset, get_worker_info

from unfolded_msm.link.dac import DAC
from unfolded_msm.link.link import Link
from unfolded_msm.link.seeds import Stream, complex_normal, generator
from unfolded_msm.link.sources import Channels
from unfolded_msm.training.batch import Batch
from unfolded_msm.training.stages import Stage, progress_at

_SYMBOLS = 64  # for each user and channel
_SEARCH_CHANNELS = 4  # a search step has no backward pass, and affords this many times as many


class Kind(NamedTuple):
    """Channels, and the deviation of the error in their estimates."""

    channels: Channels
    csi_error_std: float = 0.0


@dataclass(frozen=True)
class Mix:
    """A ``share`` of the steps takes a random row of ``kinds``, and a random entry of that row."""

    share: float = 0.0
    kinds: Sequence[Sequence[Kind]] = ()
    phases: Sequence[int] = ()

    def in_words(self) -> Iterator[str]:
        """What a user should know of it before the training starts."""
        if self.share:
            sizes, kinds = len(self.kinds), len(self.kinds[0])
            yield f"{self.share:.0%} of the steps draw from a mix (sizes: {sizes}, kinds: {kinds})."
        if self.phases:
            yield f"Each step takes its phases from {list(self.phases)}."


@dataclass(frozen=True)
class Data:
    """Each batch depends on the seed, the step and the process's rank alone."""

    link: Link
    main: Kind
    mix: Mix
    stages: Sequence[Stage]
    batch_channels: int
    power_db: tuple[float, float]
    knows_power: bool
    seed: int

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    def batch(self, step: int, rank: int) -> Batch:
        rng, link, kind = generator(self.seed, Stream.TRAINING, step, rank), self.link, self.main
        settings = generator(self.seed, Stream.TRAINING_POWER, step, rank)
        power = 10 ** (settings.uniform(*self.power_db) / 10)
        if rng.random() < self.mix.share:
            row = self.mix.kinds[int(rng.integers(len(self.mix.kinds)))]
            kind = row[int(rng.integers(len(row)))]
        if self.mix.phases:
            link = replace(link, dac=DAC(int(settings.choice(self.mix.phases))))

        searches = progress_at(self.stages, step).stage.gradient == "search"
        count = self.batch_channels * (_SEARCH_CHANNELS if searches else 1)
        h = kind.channels.sample(rng, count, link.ofdm)
        estimate = (
            h + kind.csi_error_std * complex_normal(rng, *h.shape) if kind.csi_error_std else h
        )
        shape = count, -(-_SYMBOLS // link.waveform.subcarriers), *h.shape[1:-1]
        s = torch.from_numpy(
            link.modulation.point_array[rng.integers(link.modulation.order, size=shape)]
        )
        h, estimate, s = (part.to(torch.complex64) for part in (h, estimate, s))
        return Batch(
            h, estimate, s, torch.tensor(power), self.knows_power, link, int(rng.integers(2**63))
        )


class Batches(IterableDataset[Batch]):
    """From the step that ``position`` names when a pass begins. Loader workers take turns."""

    def __init__(self, data: Data, position: Callable[[], int], rank: int) -> None:
        self._data, self._position, self._rank = data, position, rank

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        offset, stride = (worker.id, worker.num_workers) if worker else (0, 1)
        steps = range(self._position() + offset, self._data.steps, stride)
        return (self._data.batch(step, self._rank) for step in steps)
