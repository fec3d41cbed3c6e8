"""Fresh channels and symbols for every step."""

import math
import multiprocessing
import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from unfolded_msm.evaluation.impairments import estimated
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.link import Link
from unfolded_msm.link.random_links import (
    WATERFALL_DB,
    Environment,
    random_environment,
    top_of_waterfall_db,
    with_uneven_array,
)
from unfolded_msm.link.seeds import Stream, complex_normal, generator
from unfolded_msm.link.sources import Channels, stacked
from unfolded_msm.link.waveform import OFDM, Flat
from unfolded_msm.networks.own_code import pickled
from unfolded_msm.settings.of_links import ChannelKind
from unfolded_msm.settings.of_plots import listed
from unfolded_msm.settings.of_training import DataSettings
from unfolded_msm.training.batch import Batch
from unfolded_msm.training.losses import ber_loss
from unfolded_msm.training.mix import mixed_dacs
from unfolded_msm.training.stages import Stage, progress_at

_SYMBOLS = 64  # for each user and channel
_SEARCH_CHANNELS = 4  # a search step has no backward pass, and affords this many times as many
# Random links:
_ENTRIES = 2**12  # of x for each channel, so that a small array gets more symbols
_OFDM_TAKEN = 0.5  # its steps are slow, and its many samples teach more
_WATERFALL_DB = -2, WATERFALL_DB + 2
_USUAL_COST, _LARGEST_COST = 3000, 24_000  # past the first, a step has fewer channels


@dataclass
class Data(IterableDataset[Batch]):
    """Each batch depends on the seed, the step and the process's rank alone.

    Attributes:
        step: Finished steps, across resumes. A pass starts from there.
    """

    link: Link
    channels: Channels
    settings: DataSettings
    stages: Sequence[Stage]
    knows_power: bool
    step: int = 0
    rank: int = 0

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    @property
    def power_db(self) -> tuple[float, float]:
        return min(self.settings.power_db), max(self.settings.power_db)

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()  # loader workers take turns
        offset, stride = (worker.id, worker.num_workers) if worker else (0, 1)
        return (self.batch(at, self.rank) for at in range(self.step + offset, self.steps, stride))

    def batch(self, step: int, rank: int) -> Batch:
        settings, link, channels = self.settings, self.link, self.channels
        rng, stds = generator(settings.seed, Stream.TRAINING, step, rank), settings.csi_error_std
        link_rng = generator(settings.seed, Stream.TRAINING_POWER, step, rank)
        power = torch.tensor(10 ** (link_rng.uniform(*self.power_db) / 10))
        if rng.random() < settings.mix_share:
            antennas, users = settings.mix_sizes[rng.integers(len(settings.mix_sizes))]
            kind = settings.mix_kinds[rng.integers(len(settings.mix_kinds))]
            channels = ChannelModel(antennas=antennas, users=users, **ChannelKind.among(kind))
            stds = listed(kind.get("csi_error_std", stds))
        if dacs := mixed_dacs(settings):
            link = replace(link, dac=dacs[link_rng.choice(len(dacs))])

        searches = progress_at(self.stages, step).stage.gradient == "search"
        count = settings.batch_channels * (_SEARCH_CHANNELS if searches else 1)
        symbols, is_random = _SYMBOLS, link_rng.random() < settings.mix_links
        if is_random:
            channels, ofdm, *stds = _affordable_environment(rng, settings.mix_uneven)
            link = replace(link, waveform=ofdm or Flat())
            count = math.ceil(count * min(1, _USUAL_COST / _cost(channels, ofdm)))
            symbols = min(max(_ENTRIES // channels.antennas, _SYMBOLS // 2), 2 * _SYMBOLS)
        h, extras = stacked(channels.sample(rng, count, link.ofdm))
        if is_random:
            power_db = top_of_waterfall_db(h, link.modulation) + rng.uniform(*_WATERFALL_DB)
            power = torch.tensor(10 ** (power_db / 10))
        indices = [(step, rank, at) for at in range(count)]
        estimate, extras = estimated(settings.estimator, h, extras, settings.seed, indices)
        std = torch.from_numpy(link_rng.uniform(min(stds), max(stds), count))
        extras = extras.with_error(std, h)
        if any(stds):
            estimate = estimate + std.view(-1, *[1] * (h.ndim - 1)) * complex_normal(rng, *h.shape)
        shape = count, -(-symbols // link.waveform.subcarriers), *h.shape[1:-1]
        s = link.modulation.points[
            torch.from_numpy(rng.integers(link.modulation.order, size=shape))
        ]
        h, estimate, s = (part.to(torch.complex64) for part in (h, estimate, s))
        others = self.knows_power, link, int(rng.integers(2**63)), extras, settings.amplifier
        return Batch(h, estimate, s, power, *others)


def _affordable_environment(rng: np.random.Generator, uneven: float) -> Environment:
    while True:
        environment = random_environment(rng, urban=False)
        if uneven and rng.random() < uneven:
            environment = with_uneven_array(environment, rng)
        is_taken = rng.random() < (_OFDM_TAKEN if environment.ofdm else 1)
        if is_taken and _cost(environment.channels, environment.ofdm) <= _LARGEST_COST:
            return environment


def _cost(channels: ChannelModel, ofdm: OFDM | None) -> float:
    """Roughly in proportion to the time that one channel takes."""
    return channels.antennas * (channels.users + 8) * (ofdm.fft_size / 12 if ofdm else 1)


def loader_of(data: Data) -> DataLoader[Batch]:
    options: dict[str, Any] = {"batch_size": None, "generator": torch.Generator()}
    if not data.settings.loader_workers:
        return DataLoader(data, **options)
    # CUDA does not survive a fork, and drawing from Sionna initialises it wherever it exists.
    usual = multiprocessing.get_start_method(allow_none=True)
    method = "spawn" if torch.cuda.is_available() else usual
    method = method or multiprocessing.get_all_start_methods()[0]
    without_losses = replace(data, stages=[replace(stage, loss=ber_loss) for stage in data.stages])
    return DataLoader(
        data if method == "fork" else _ByValue(without_losses),
        num_workers=data.settings.loader_workers,
        multiprocessing_context=method,
        collate_fn=_ByValue,  # a batch holds the link, whose DAC may be a notebook's own
        **options,
    )


class _ByValue(IterableDataset[Batch]):
    """Arrives in another process as the thing itself, even if that holds closures."""

    def __init__(self, thing: Any) -> None:
        self._content = pickled(thing, [], "the `loader_workers`")

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._content,)

    def __iter__(self) -> Iterator[Batch]:
        return iter(pickle.loads(self._content))
