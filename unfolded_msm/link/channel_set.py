"""A fixed set of channels: group its users, keep some back, and remove the path loss."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from unfolded_msm.errors import InputError, check_choice, warn_of
from unfolded_msm.link.band import Band
from unfolded_msm.link.seeds import Stream, generator
from unfolded_msm.link.sources import Channels, Draw, Sequence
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
    array: np.ndarray  # [draws, users in the file, band x antennas]
    usable: np.ndarray  # [draws, users in the file]
    band: Band
    normalize: str
    name: str
    sha256: str
    reading: dict[str, Any]  # the arguments that read the file this way again
    split: str = "all"
    whole: "ChannelSet | None" = None  # that this is a part of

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
        warn_of(self.band.notes(ofdm))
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
        } | self.band.description

        def channel(index: int) -> Draw:
            return self._channel(draws[order[index]], groups[order[index]], ofdm)

        return Sequence(channel, len(order), description)

    def sample(self, rng: np.random.Generator, count: int, ofdm: OFDM | None) -> list[Draw]:
        self.band.check(ofdm)
        drawn = []
        for _ in range(count):
            draw = rng.choice(self._full_draws)
            members = rng.choice(np.flatnonzero(self.usable[draw]), self.users, replace=False)
            drawn.append(self._channel(draw, members, ofdm))
        return drawn

    @cached_property
    def _full_draws(self) -> np.ndarray:
        return np.flatnonzero(self.usable.sum(1) >= self.users)

    def _channel(self, draw: int, members: np.ndarray, ofdm: OFDM | None) -> Draw:
        return self.band.draw(self.array, (draw, members), self.normalize, ofdm)


def repeats(rows: np.ndarray) -> np.ndarray:
    """Which rows equal an earlier one."""
    first: dict[bytes, int] = {}
    digests = (hashlib.blake2b(row.data, digest_size=16).digest() for row in rows)
    return np.array([first.setdefault(digest, at) != at for at, digest in enumerate(digests)])
