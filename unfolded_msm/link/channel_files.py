"""Channels from a file: name the axes, group the users, and remove the path loss."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.array_files import Source, source_name
from unfolded_msm.link.channel_axes import read_channel_array
from unfolded_msm.link.channels import first_channels
from unfolded_msm.link.inputs import MAX_USERS, check_size
from unfolded_msm.link.seeds import Stream, generator

NORMALIZATIONS = ("matrix", "user", "none")
SPLITS = ("all", "training", "validation")
_KEPT_BACK = 0.2


@dataclass(frozen=True, repr=False)
class ChannelSet:
    """Channels read by :func:`load_channels`.

    Attributes:
        users: Users served at once. Where the file has more, they form disjoint random groups.
        notes: How the file was read, and anything odd about it, in sentences.
    """

    users: int
    notes: tuple[str, ...]
    _array: np.ndarray  # [draws, users in the file, antennas]
    _usable: np.ndarray  # [draws, users in the file]
    _normalize: str
    _name: str
    _sha256: str
    _split: str = "all"

    @property
    def antennas(self) -> int:
        """N."""
        return self._array.shape[2]

    def __len__(self) -> int:
        """How many independent channels there are: no draw or user serves twice."""
        return int((self._usable.sum(1) // self.users).sum())

    def __repr__(self) -> str:
        return f"<{len(self)} channels of {self.users} x {self.antennas} from {self._name}>"

    def draw(self, count: int, seed: int = 0) -> Tensor:
        """The first ``count`` channels that a sweep with this seed uses: ``[count, M, N]``."""
        return first_channels(self, count, seed)

    def _expect_antennas(self, antennas: int | None) -> None:
        if antennas not in (None, self.antennas):
            raise InputError(f"the channel file has {self.antennas} antennas, not {antennas}")

    def _part(self, split: str) -> "ChannelSet":
        """Validation takes the last fifth of the draws, or of the users in a large pool.

        The cut ignores ``self.users``, or groups of another size could take in training data.
        """
        if split not in SPLITS:
            raise InputError(f"the split must be one of {', '.join(SPLITS)}, not {split!r}")
        if split == "all":
            return self
        rows, pool = self._array.reshape(len(self._array), -1), self._array.shape[1]
        draws = np.flatnonzero(rows.any(1) & ~_repeats(rows))
        kept_back = np.zeros_like(self._usable)
        if len(draws) == 1 or pool > max(len(draws), self.antennas):
            kept_back[:, -math.ceil(pool * _KEPT_BACK) :] = True
        else:
            kept_back[draws[-math.ceil(len(draws) * _KEPT_BACK) :]] = True
        part = replace(
            self, _usable=self._usable & (kept_back == (split == "validation")), _split=split
        )
        if len(part) == 0:
            raise InputError(f"{self._name} has too few channels ({len(self)}) to keep some back")
        return part

    def _sequence(self, seed: int) -> tuple[Callable[[int], Tensor], float]:
        rng = generator(seed, Stream.GROUPS)
        draws, members = [], []
        for draw, usable in enumerate(self._usable):
            pool = np.flatnonzero(usable)
            pool = rng.permutation(pool) if len(pool) > self.users else pool
            members.append(pool[: len(pool) - len(pool) % self.users].reshape(-1, self.users))
            draws += [draw] * len(members[-1])
        groups, order = np.concatenate(members), rng.permutation(len(draws))
        return lambda index: self._matrix(draws[order[index]], groups[order[index]]), len(order)

    def _sample(self, rng: np.random.Generator) -> Tensor:
        draw = rng.choice(self._full_draws)
        return self._matrix(
            draw, rng.choice(np.flatnonzero(self._usable[draw]), self.users, replace=False)
        )

    @cached_property
    def _full_draws(self) -> np.ndarray:
        return np.flatnonzero(self._usable.sum(1) >= self.users)

    def _matrix(self, draw: int, members: np.ndarray) -> Tensor:
        return torch.from_numpy(normalized(self._array[draw, members], self._normalize))

    def _describe(self) -> dict[str, Any]:
        return {
            "antennas": self.antennas,
            "users": self.users,
            "file_sha256": self._sha256,
            "normalize": self._normalize,
            "split": self._split,
        }


def load_channels(
    source: Source,
    *,
    key: str | None = None,
    axes: str | Sequence[str] | None = None,
    users: int | None = None,
    normalize: str = "matrix",
    split: str = "all",
) -> ChannelSet:
    """Read channels for :func:`simulate_ber`. Print ``.notes`` to see how they were read.

    Args:
        source: A ``.npy``, ``.npz``, ``.pt``, ``.mat``, ``.h5`` or ``.csv`` file; or a complex
            array or tensor, which is copied.
        key: The array's name, if the file has more than one complex array; or the names of its
            real and imaginary parts, as in ``"Hr,Hi"``.
        axes: Its axes, from ``draws``, ``users`` and ``antennas``; by default in that order.
        users: Serve groups of this many of the file's users; by default all at once.
        normalize: Unit mean gain for each ``"matrix"``, for each ``"user"``, or ``"none"``.
        split: ``"all"``, or the ``"training"`` or ``"validation"`` part that training uses.
    """
    check_normalization(normalize)
    array, notes = read_channel_array(source, key, axes, users)
    name, (_, pool, antennas) = source_name(source), array.shape
    if users is None and pool > MAX_USERS:
        raise InputError(f"{name} has {pool} users; pass --users to draw groups from them")
    users = pool if users is None else int(users)
    check_integer(f"the number of users ({name} has {pool})", users, 1, pool)
    check_size(antennas, users)

    usable = array.any(axis=2)
    if silent := int((~usable).sum()):
        fate = "left out of the pool" if users < pool else "left out, with the draws they are in"
        notes.append(f"All-zero users: {silent}, {fate}.")
    repeats = _repeats(
        array.reshape(-1, antennas) if users < pool else array.reshape(len(array), -1)
    )
    repeats = repeats.reshape(len(array), -1) & usable
    if repeats.any():
        count = f"{repeats.sum()} users" if users < pool else f"{repeats.any(1).sum()} draws"
        notes.append(f"Exact repeats: {count}, left out.")
    usable = usable & ~repeats
    usable[usable.sum(1) < users] = False
    if not usable.any():
        raise InputError(f"{name} has no draw with {users} users that are not all zero")
    if normalize == "none":
        peak = abs(array).max()
        gain_db = 20 * math.log10(peak) + 10 * math.log10(np.mean(abs(array[usable] / peak) ** 2))
        if abs(gain_db) > 20:
            notes.append(
                f"Warning: the mean channel gain is {gain_db:.0f} dB. Powers are relative to unit "
                f"noise, so shift them by {-gain_db:+.0f} dB or use --normalize matrix."
            )
    digest = hashlib.sha256(repr(array.shape).encode())
    digest.update(array.data)
    channels = ChannelSet(users, (), array, usable, normalize, name, digest.hexdigest())._part(
        split
    )
    if users < pool:
        notes.append(f"Users are drawn in disjoint groups of {users}.")
    return replace(channels, notes=tuple(notes))


def check_normalization(normalize: str) -> None:
    """Refuse an unknown choice."""
    if normalize not in NORMALIZATIONS:
        raise InputError(f"normalize must be one of {', '.join(NORMALIZATIONS)}, not {normalize!r}")


def normalized(h: np.ndarray, normalize: str) -> np.ndarray:
    """Scale ``[..., users, antennas]`` to unit mean gain per matrix or user. Zeros stay zero."""
    if normalize == "none":
        return h
    axes = (-2, -1) if normalize == "matrix" else (-1,)
    peak = abs(h).max(axes, keepdims=True)
    h = h / np.where(peak > 0, peak, 1)
    return h / np.where(peak > 0, np.sqrt(np.mean(abs(h) ** 2, axes, keepdims=True)), 1)


def _repeats(rows: np.ndarray) -> np.ndarray:
    """Which rows equal an earlier one."""
    first: dict[bytes, int] = {}
    digests = (hashlib.blake2b(row.data, digest_size=16).digest() for row in rows)
    return np.array([first.setdefault(digest, at) != at for at, digest in enumerate(digests)])
