"""Channels from a file or an array, and any other source brought to one form."""

import hashlib
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_msm.errors import InputError, check_choice, check_integer
from unfolded_msm.io.array_files import Origin, origin_name
from unfolded_msm.io.channel_axes import read_channel_array
from unfolded_msm.link.channel_set import NORMALIZATIONS, ChannelSet, repeats
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.link import MAX_USERS, check_size
from unfolded_msm.link.sources import Channels, OwnSource
from unfolded_msm.link.waveform import OFDM

_ODD_GAIN_DB = 20


def load_channels(
    source: Origin,
    *,
    key: str | None = None,
    axes: str | Sequence[str] | None = None,
    users: int | None = None,
    normalize: str = "matrix",
    split: str = "all",
) -> ChannelSet:
    """Read channels for :func:`simulate_ber` or :func:`fit`. ``.notes`` says how they were read.

    A doubt about the reading is also raised as a warning, and kept with a sweep's results.

    Args:
        source: A ``.npy``, ``.npz``, ``.pt``, ``.mat``, ``.h5`` or ``.csv`` file; or a complex
            array or tensor, which is copied.
        key: The array's name, such as ``"H"`` or ``"site(2).H"``, if the file has several; or the
            names of its real and imaginary parts, as in ``"Hr,Hi"``.
        axes: Its axes, from ``draws``, ``users``, ``antennas``, ``parts`` (real and imaginary),
            and for OFDM ``subcarriers`` or ``taps``; by default ``draws,users,antennas``.
        users: Serve groups of this many of the file's users; by default all at once.
        normalize: Unit mean gain for each ``"matrix"``, for each ``"user"``, or ``"none"``.
        split: ``"all"``, or the ``"training"`` or ``"validation"`` part that training uses.
    """
    channels = read_channels(source, key, axes, users, normalize).part(split)
    for note in doubts(channels):
        warnings.warn(note.removeprefix("Warning: "), stacklevel=2)
    return channels


def doubts(source: object) -> list[str]:
    """The warnings among a source's notes."""
    notes = source.notes if isinstance(source, ChannelSet) else ()
    return [note for note in notes if note.startswith("Warning")]


def read_channels(
    source: Origin,
    key: str | None = None,
    axes: str | Sequence[str] | None = None,
    users: int | None = None,
    normalize: str = "matrix",
) -> ChannelSet:
    """:func:`load_channels`, with its doubts in the notes alone."""
    check_choice("`normalize`", normalize, NORMALIZATIONS)
    read = read_channel_array(source, key, axes, users)
    name, notes, (_, pool, width) = origin_name(source), list(read.notes), read.array.shape
    if users is None and pool > MAX_USERS:
        raise InputError(f"{name} has {pool} users; pass `users` to draw groups from them")
    users = pool if users is None else int(users)
    check_integer(f"the number of users ({name} has {pool})", users, 1, pool)
    check_size(read.antennas, users, width // read.antennas)

    usable = _usable(read.array, users, notes)
    if not usable.any():
        raise InputError(f"{name} has no draw with {users} users that are not all zero")
    if normalize == "none":
        peak, taps = abs(read.array).max(), width // read.antennas if read.band == "taps" else 1
        relative = taps * np.mean(abs(read.array[usable] / peak) ** 2)
        if abs(gain_db := 20 * math.log10(peak) + 10 * math.log10(relative)) > _ODD_GAIN_DB:
            notes.append(
                f"Warning: the mean channel gain is {gain_db:.0f} dB. Powers are relative to unit "
                f'noise, so shift them by {-gain_db:+.0f} dB or use `normalize="matrix"`.'
            )
    if users < pool:
        notes.append(f"Users are drawn in disjoint groups of {users}.")
    digest = hashlib.sha256(repr(read.array.shape).encode())
    digest.update(read.array.data)
    reading = {"key": key, "axes": read.axes, "users": users, "normalize": normalize}
    return ChannelSet(
        read.antennas,
        users,
        tuple(notes),
        read.array,
        usable,
        read.band,
        normalize,
        name,
        digest.hexdigest(),
        reading,
    )


def _usable(array: np.ndarray, users: int, notes: list[str]) -> np.ndarray:
    """``[draws, pool]``: the users that are neither all zero nor repeats."""
    usable, pooled = array.any(axis=2), users < array.shape[1]
    if silent := int((~usable).sum()):
        fate = "left out of the pool" if pooled else "left out, with the draws they are in"
        notes.append(f"All-zero users: {silent}, {fate}.")
    again = repeats(array.reshape(-1, array.shape[2]) if pooled else array.reshape(len(array), -1))
    again = again.reshape(len(array), -1) & usable
    if again.any():
        count = f"{again.sum()} users" if pooled else f"{again.any(1).sum()} draws"
        notes.append(f"Exact repeats: {count}, left out.")
    usable = usable & ~again
    usable[usable.sum(1) < users] = False
    return usable


def as_channels(source: Any, ofdm: OFDM | None = None) -> Channels:
    """A model, a file's channels, an array or any :class:`Source`; by default i.i.d. fading."""
    if source is None:
        return ChannelModel()
    if isinstance(source, np.ndarray | Tensor):
        wideband = ofdm and source.ndim == 4
        return load_channels(source, axes="draws,subcarriers,users,antennas" if wideband else None)
    if isinstance(source, Channels) and getattr(source.draw, "__func__", None) is Channels.draw:
        return source
    if not all(hasattr(source, name) for name in ("antennas", "users", "draw")):
        raise InputError(
            "source must be a ChannelModel, load_channels(FILE), an array, "
            "or an object with antennas, users and draw(count, seed)"
        )
    return OwnSource(source)
