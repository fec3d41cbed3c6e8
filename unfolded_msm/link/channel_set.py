"""A fixed set of channels: group its users, keep some back, and remove the path loss."""

import hashlib
import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError, check_choice
from unfolded_msm.link.seeds import Stream, generator
from unfolded_msm.link.sources import Channels, Draw, Sequence, from_taps
from unfolded_msm.link.waveform import OFDM

NORMALIZATIONS = ("matrix", "user", "none")
SPLITS = ("all", "training", "validation")
_KEPT_BACK = 0.2


@dataclass(frozen=True, repr=False, eq=False)
class ChannelSet(Channels):
    """Channels read by :func:`load_channels`.

    Attributes:
        users: Users served at once. Where the file has more, they form disjoint random groups.
        notes: How the file was read, and anything odd about it, in sentences.
    """

    antennas: int
    users: int
    notes: tuple[str, ...]
    array: np.ndarray  # [draws, users in the file, subcarriers or taps x antennas]
    usable: np.ndarray  # [draws, users in the file]
    band: str | None  # "subcarriers", "taps", or None for flat channels
    normalize: str
    name: str
    sha256: str
    reading: dict[str, Any]  # the arguments that read the file this way again
    split: str = "all"
    whole: "ChannelSet | None" = None  # that this is a part of

    @property
    def band_size(self) -> int:
        """The length of the file's axis of subcarriers or taps."""
        return self.array.shape[2] // self.antennas

    def __len__(self) -> int:
        """How many independent channels there are: no draw or user serves twice."""
        return int((self.usable.sum(1) // self.users).sum())

    def __repr__(self) -> str:
        return f"<{len(self)} channels of {self.users} x {self.antennas} from {self.name}>"

    def expect_antennas(self, antennas: int | None) -> None:
        """Refuse a size that was asked for and is not the file's."""
        if antennas not in (None, self.antennas):
            raise InputError(f"the channel file has {self.antennas} antennas, not {antennas}")

    def part(self, split: str) -> "ChannelSet":
        """Validation takes the last fifth of the draws, or of the users in a large pool.

        The cut ignores ``self.users``, or groups of another size could take in training data.
        """
        check_choice("the split", split, SPLITS)
        if split == "all":
            return self
        rows, pool = self.array.reshape(len(self.array), -1), self.array.shape[1]
        draws = np.flatnonzero(rows.any(1) & ~repeats(rows))
        kept_back = np.zeros_like(self.usable)
        if len(draws) == 1 or pool > max(len(draws), self.antennas):
            kept_back[:, -math.ceil(pool * _KEPT_BACK) :] = True
        else:
            kept_back[draws[-math.ceil(len(draws) * _KEPT_BACK) :]] = True
        part = replace(
            self,
            usable=self.usable & (kept_back == (split == "validation")),
            split=split,
            whole=self,
        )
        if len(part) == 0:
            raise InputError(f"{self.name} has too few channels ({len(self)}) to keep some back")
        return part

    def sequence(self, seed: int, count: int, ofdm: OFDM | None) -> Sequence:
        check_band(self.band, self.band_size, ofdm)
        if self.band is None and ofdm and ofdm.subcarriers > 1:
            warnings.warn(
                f"No axis of the channels in {self.name} is named subcarriers or taps, so each "
                "is taken to be flat across the band. If one is, name it in `axes`.",
                stacklevel=2,
            )
        rng = generator(seed, Stream.GROUPS)
        draws, members = [], []
        for draw, usable in enumerate(self.usable):
            pool = np.flatnonzero(usable)
            pool = rng.permutation(pool) if len(pool) > self.users else pool
            members.append(pool[: len(pool) - len(pool) % self.users].reshape(-1, self.users))
            draws += [draw] * len(members[-1])
        groups, order = np.concatenate(members), rng.permutation(len(draws))
        description = {
            "antennas": self.antennas,
            "users": self.users,
            "file_sha256": self.sha256,
            "normalize": self.normalize,
            "split": self.split,
        } | ({self.band: self.band_size} if self.band else {})

        def channel(index: int) -> Draw:
            return self._channel(draws[order[index]], groups[order[index]], ofdm)

        return Sequence(channel, len(order), description)

    def sample(self, rng: np.random.Generator, count: int, ofdm: OFDM | None) -> Tensor:
        def one() -> Tensor:
            draw = rng.choice(self._full_draws)
            members = rng.choice(np.flatnonzero(self.usable[draw]), self.users, replace=False)
            return self._channel(draw, members, ofdm).h

        return torch.stack([one() for _ in range(count)])

    @cached_property
    def _full_draws(self) -> np.ndarray:
        return np.flatnonzero(self.usable.sum(1) >= self.users)

    def _channel(self, draw: int, members: np.ndarray, ofdm: OFDM | None) -> Draw:
        return as_draw(self.array[draw, members], self.antennas, self.band, self.normalize, ofdm)


def check_band(band: str | None, size: int, ofdm: OFDM | None) -> None:
    """Refuse a file's axis of subcarriers or taps that does not fit the waveform."""
    if band and not ofdm:
        raise InputError(
            f"channels with an axis of {band} need OFDM, from `fft_size` and `subcarriers`; "
            "to take each as a flat channel, name that axis draws"
        )
    if band == "subcarriers" and ofdm and size != ofdm.subcarriers:
        raise InputError(f"the channels have {size} subcarriers, not {ofdm.subcarriers}")
    if band == "taps" and ofdm and size > ofdm.fft_size:
        raise InputError(f"{size} taps do not fit in `fft_size` {ofdm.fft_size}")


def as_draw(
    rows: np.ndarray, antennas: int, band: str | None, normalize: str, ofdm: OFDM | None
) -> Draw:
    """One channel, from its users' rows ``[M, subcarriers or taps x antennas]``."""
    h = torch.from_numpy(normalized(rows, normalize)).unflatten(1, (-1, antennas)).transpose(0, 1)
    if band == "subcarriers":
        return Draw(h.contiguous())
    # The powers of taps add up, so it is their sum that gets unit gain.
    return from_taps(h / math.sqrt(len(h)) if band and normalize != "none" else h, ofdm)


def normalized(h: np.ndarray, normalize: str) -> np.ndarray:
    """Scale ``[..., users, entries]`` to unit mean gain per matrix or user. Zeros stay zero."""
    if normalize == "none":
        return h
    axes = (-2, -1) if normalize == "matrix" else (-1,)
    peak = abs(h).max(axes, keepdims=True)
    h = h / np.where(peak > 0, peak, 1)
    return h / np.where(peak > 0, np.sqrt(np.mean(abs(h) ** 2, axes, keepdims=True)), 1)


def repeats(rows: np.ndarray) -> np.ndarray:
    """Which rows equal an earlier one."""
    first: dict[bytes, int] = {}
    digests = (hashlib.blake2b(row.data, digest_size=16).digest() for row in rows)
    return np.array([first.setdefault(digest, at) != at for at, digest in enumerate(digests)])
