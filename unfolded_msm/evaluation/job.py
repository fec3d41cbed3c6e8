"""What all blocks of a sweep share, and what each block draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.evaluation.impairments import estimated
from unfolded_msm.evaluation.metric_names import Profile, function_of
from unfolded_msm.link.extras import Extras
from unfolded_msm.link.link import Link
from unfolded_msm.link.receivers import PILOTS
from unfolded_msm.link.seeds import Stream, complex_normal, generator
from unfolded_msm.link.sources import Draw, Known, stacked
from unfolded_msm.networks.own_code import home_of
from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.bound import LowerBound
from unfolded_msm.settings.of_sweeps import SweepSettings

FRAME = 1000
"""Symbols for each user that share a blind gain on a flat channel, or a code's interleaver."""
_VECTORS_AT_ONCE, _CHANNELS_AT_ONCE, _ENTRIES_AT_ONCE = 1000, 64, 2**18


def block_size(antennas: int, fft_size: int = 1) -> int:
    """Vectors per block: few enough to bound its memory. What a seed draws depends on this."""
    return min(1000, 2**18 // antennas, max(1, 2**19 // (antennas * fft_size)))


def frame_size(symbols: int, subcarriers: int) -> int:
    """The vectors of a frame, or all of a channel's if it has fewer."""
    return min(symbols, -(-FRAME // subcarriers))


@dataclass(frozen=True, kw_only=True)
class Job(SweepSettings):
    """Checked settings, with their defaults filled in. It travels to cluster workers.

    A block is some of one channel's symbol vectors.
    """

    link: Link
    precoders: dict[str, Method]
    antennas: int
    users: int
    channels: int
    symbols: int
    metrics: dict[str, Callable[..., Any] | Profile | None]  # None for a shipped one
    least_channels: int = 0
    is_soft: bool = False  # a metric reads log-likelihood ratios
    needs_frames: bool = False  # a metric takes a frame's vectors together

    def __post_init__(self) -> None:
        """Validation has a seed that no user can ask for, so nothing is checked again."""

    @property
    def shipped_metrics(self) -> set[str]:
        """Those that were asked for. A user's own may be called like others."""
        return {name for name, metric in self.metrics.items() if metric is None}

    @property
    def profiles(self) -> dict[str, Profile]:
        return {name: each for name, each in self.metrics.items() if isinstance(each, Profile)}

    @cached_property
    def lower_bounds(self) -> list[str]:
        """Their labels."""
        return [label for label, each in self.precoders.items() if isinstance(each, LowerBound)]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The grid of points: CSI errors, precoders, powers."""
        return len(self.csi_error_std), len(self.precoders), len(self.power_db)

    @cached_property
    def is_framed(self) -> bool:
        """Whether a receiver takes several vectors together.

        A block is then a frame, whatever its memory. It is sent whole even where only its first
        vectors are scored, so that the last symbols of a channel are received like the others.
        """
        is_flat = self.link.waveform.subcarriers == 1
        return (self.link.receiver.is_blind and is_flat) or self.needs_frames

    @cached_property
    def block_size(self) -> int:
        if self.is_framed:
            return frame_size(self.symbols, self.link.waveform.subcarriers)
        return block_size(self.antennas, self.link.waveform.fft_size)

    @property
    def blind_window(self) -> int | None:
        """The symbols from which a blind user learns one gain."""
        if not self.link.receiver.is_blind:
            return None
        subcarriers = self.link.waveform.subcarriers
        return subcarriers if subcarriers > 1 else self.block_size

    @property
    def samples_per_block(self) -> int:
        """The entries of x in a block with its pilots."""
        pilots = -(-PILOTS // self.link.waveform.subcarriers) * self.uses_pilots
        vectors = min(self.block_size, self.symbols) + pilots
        return vectors * self.link.waveform.fft_size * self.antennas

    @cached_property
    def blocks_per_channel(self) -> int:
        return -(-self.symbols // self.block_size)

    @property
    def streams(self) -> int:
        """Symbols in one vector: F M."""
        return self.users * self.link.waveform.subcarriers

    @property
    def uses_pilots(self) -> bool:
        receiver = self.link.receiver
        for_gain = self.link.modulation.needs_gain and not receiver.per_vector
        return (for_gain or self.is_soft) and not receiver.is_blind

    @cached_property
    def group_size(self) -> int:
        """Short blocks share a call, in groups that their index alone decides."""
        if self.blocks_per_channel > 1 or self.link.waveform.fft_size > 1:
            return 1
        by_vectors = _VECTORS_AT_ONCE // (self.symbols + PILOTS * self.uses_pilots)
        by_entries = _ENTRIES_AT_ONCE // (self.antennas * max(self.users, self.symbols))
        return max(1, min(_CHANNELS_AT_ONCE, by_vectors, by_entries))

    @property
    def own_code(self) -> dict[str, Any]:
        """A user's objects besides the precoders, by what messages call them."""
        found = {f"the metric {name}": function_of(each) for name, each in self.metrics.items()}
        found |= {"the estimator": self.estimator, "the amplifier": self.amplifier}
        found["the DAC"] = self.link.dac if home_of(self.link.dac) else None
        found |= {f"what replaces {name}": patch for name, patch in twins.patches().items()}
        return {name: thing for name, thing in found.items() if thing is not None}

    def known(self, channels: Sequence[int], h: Tensor, extras: Extras) -> Iterator[Known]:
        """For each CSI error: what the transmitter knows of these channels, by their indices."""
        h, extras = estimated(self.estimator, h, extras, self.seed, [(at,) for at in channels])
        if any(stds := self.csi_error_std):  # each deviation scales the same error
            streams = (generator(self.seed, Stream.CSI_ERROR, at) for at in channels)
            error = torch.stack([complex_normal(rng, *h.shape[1:]) for rng in streams])
        return ((h + std * error if std else h, extras.with_error(std, h)) for std in stds)

    def known_of(self, channel: int, draw: Draw) -> Iterator[Known]:
        """The same for one."""
        return self.known([channel], *stacked([draw]))

    def stream(self, stream: Stream, block: int) -> np.random.Generator:
        return generator(self.seed, stream, *divmod(block, self.blocks_per_channel))

    def scored(self, block: int) -> int:
        """How many of a block's vectors count."""
        first = block % self.blocks_per_channel * self.block_size
        return min(self.block_size, self.symbols - first)

    def sent(self, block: int) -> np.ndarray:
        """The symbol indices of a block, ``[vectors, F M]``."""
        shape = self.block_size if self.is_framed else self.scored(block), self.streams
        return self.stream(Stream.SYMBOLS, block).integers(self.link.modulation.order, size=shape)

    def points(self, sent: np.ndarray) -> Tensor:
        """The symbols of these indices, in the shape that a precoder takes."""
        s = torch.from_numpy(self.link.modulation.point_array[sent])
        return s.unflatten(-1, (*self.link.waveform.band_axes, self.users))

    def pilots(self, block: int) -> Tensor:
        """The same for every block of a channel, and independent of the symbols that are scored."""
        return self.link.pilots(self.users, PILOTS, self.seed, block // self.blocks_per_channel, 0)
