"""Channels from a file or an array, and any other source brought to one form."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError, check_choice, check_integer, doubts_among, warn_of
from unfolded_msm.io.array_files import Origin, origin_name
from unfolded_msm.io.channel_axes import read_channel_array
from unfolded_msm.io.channel_bands import Delays, read_band
from unfolded_msm.link.channel_set import NORMALIZATIONS, ChannelSet, repeats
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.gains import unit_gain
from unfolded_msm.link.link import MAX_USERS, check_size
from unfolded_msm.link.sources import Channels, OwnSource, gain_notes
from unfolded_msm.link.waveform import OFDM

_USUAL_GAIN_DB, _FADING_DB = 1.0, 2.0  # the mean and the deviation of a matrix's gain


def load_channels(
    source: Origin,
    *,
    key: str | None = None,
    axes: str | Sequence[str] | None = None,
    users: int | None = None,
    normalize: str = "matrix",
    split: str = "all",
    subcarrier_order: str | Sequence[int] | None = None,
    delays: Delays | None = None,
    spacing_khz: float | None = None,
) -> ChannelSet:
    """Read channels for :func:`simulate_ber` or :func:`fit`. ``.notes`` says how they were read.

    A doubt about the reading is also raised as a warning, and kept with a sweep's results.

    Args:
        source: A ``.npy``, ``.npz``, ``.pt``, ``.mat``, ``.h5`` or ``.csv`` file; or a complex
            array or tensor, which is copied.
        key: The array's name, such as ``"H"`` or ``"site(2).H"``, if the file has several; or the
            names of its real and imaginary parts, as in ``"Hr,Hi"``.
        axes: Its axes, from ``draws``, ``users``, ``antennas``, ``parts`` (real and imaginary),
            and for OFDM ``subcarriers``, ``taps`` or ``paths``; by default
            ``draws,users,antennas``.
        users: Serve groups of this many of the file's users; by default all at once.
        normalize: Unit mean gain for each ``"matrix"``, for each ``"user"``, or ``"none"``.
        split: ``"all"``, or the ``"training"`` or ``"validation"`` part that training uses.
        subcarrier_order: ``"centered"`` if the stored bins rise through DC, ``"fft"`` if they start
            at it, or their signed indices. By default they are the subcarriers of the
            :class:`OFDM`, or rise through DC if it uses only some of them.
        delays: Of the paths, in seconds: an array, or the name of one in the file. By default the
            one named ``delay``, ``delays`` or ``tau``.
        spacing_khz: The subcarrier spacing, for paths; by default 30.
    """
    band = subcarrier_order, delays, spacing_khz
    channels = read_channels(source, key, axes, users, normalize, *band).part(split)
    warn_of(channels.notes)
    return channels


def doubts(source: object, ofdm: OFDM | None = None) -> list[str]:
    """The warnings among a source's notes, and those about its use with this waveform."""
    if not isinstance(source, ChannelSet):
        return []
    return doubts_among([*source.notes, *(source.band.notes(ofdm) if ofdm else ())])


def read_channels(
    source: Origin,
    key: str | None = None,
    axes: str | Sequence[str] | None = None,
    users: int | None = None,
    normalize: str = "matrix",
    subcarrier_order: str | Sequence[int] | None = None,
    delays: Delays | None = None,
    spacing_khz: float | None = None,
) -> ChannelSet:
    """:func:`load_channels`, with its doubts in the notes alone."""
    check_choice("`normalize`", normalize, NORMALIZATIONS)
    read = read_channel_array(source, key, axes, users)
    band, band_notes = read_band(source, read, subcarrier_order, delays, spacing_khz)
    (draws, pool, _, antennas), notes = read.array.shape, [*read.notes, *band_notes]
    name, array = origin_name(source), read.array.reshape(draws, pool, -1)
    if users is None and pool > MAX_USERS:
        raise InputError(f"{name} has {pool} users; pass `users` to draw groups from them")
    users = pool if users is None else int(users)
    check_integer(f"the number of users ({name} has {pool})", users, 1, pool)
    check_size(antennas, users, band.size)

    usable = _usable(array, users, notes)
    if not usable.any():
        raise InputError(f"{name} has no draw with {users} users that are not all zero")
    if normalize == "none":
        peak, terms = abs(array).max(), 1 if band.bins else band.size
        relative = terms * np.mean(abs(array[usable] / peak) ** 2)
        notes += gain_notes(20 * math.log10(peak) + 10 * math.log10(relative))
    if users < pool:
        notes.append(f"Users are drawn in disjoint groups of {users}.")
    digest = hashlib.sha256(repr(array.shape).encode())
    digest.update(array.data)
    digest.update(b"" if band.delays is None else band.delays.tobytes())
    reading = {
        "key": key,
        "axes": read.axes,
        "users": users,
        "normalize": normalize,
        "subcarrier_order": band.bins and band.bins.order,
        "delays": delays if isinstance(delays, str) else None,
        "spacing_khz": spacing_khz,
    }
    return ChannelSet(
        antennas,
        users,
        tuple(notes),
        array,
        usable,
        band,
        normalize,
        name,
        digest.hexdigest(),
        {name: np.asarray(value).item() for name, value in reading.items()},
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


def _lost_gains(array: np.ndarray, axes: str | None) -> list[str]:
    """A warning if scaling each matrix takes more from these channels than their fading."""
    amplitude = unit_gain(torch.from_numpy(array[array.any(axis=(1, 2))]))[1]
    gain_db = 20 * np.log10(amplitude.numpy())
    call = f'load_channels(array, axes="{axes}"' if axes else "load_channels(array"
    doubt = (
        f"Warning: the array's matrices have gains from {gain_db.min():.1f} to {gain_db.max():.1f} "
        "dB, and each is scaled to 0 dB, which removes its path loss. To keep that, pass "
        f'{call}, normalize="none"); {call}) ends this warning.'
    )
    return [doubt] if abs(gain_db.mean()) > _USUAL_GAIN_DB or gain_db.std() > _FADING_DB else []


def as_channels(source: Any, ofdm: OFDM | None = None) -> Channels:
    """A model, a file's channels, an array or any :class:`Source`; by default i.i.d. fading."""
    if source is None:
        return ChannelModel()
    if isinstance(source, np.ndarray | Tensor):
        wideband = ofdm and source.ndim == 4
        axes = "draws,subcarriers,users,antennas" if wideband else None
        read = read_channels(source, axes=axes)
        read = replace(read, notes=(*read.notes, *_lost_gains(read.array, axes)))
        warn_of(read.notes)
        return read
    if isinstance(source, Channels) and getattr(source.draw, "__func__", None) is Channels.draw:
        return source
    if not all(hasattr(source, name) for name in ("antennas", "users", "draw")):
        raise InputError(
            "source must be a ChannelModel, load_channels(FILE), an array, "
            "or an object with antennas, users and draw(count, seed)"
        )
    return OwnSource(source)
