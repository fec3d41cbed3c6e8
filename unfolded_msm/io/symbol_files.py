"""Symbols from a file, as indices or as points."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.io.array_files import Wanted, is_text, read_array
from unfolded_msm.io.channel_axes import join_parts
from unfolded_msm.io.entries import doubts_of
from unfolded_msm.io.files import PathLike
from unfolded_msm.io.symbol_values import exact_points, mapped, other_numberings
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link
from unfolded_msm.link.subcarriers import Bins
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.settings.parse import in_ranges


class SymbolFile(NamedTuple):
    """How to read it. ``besides`` names the channel's array, if that is in the same file."""

    path: PathLike
    key: str | None
    axes: str | None
    header: bool | None
    mapping: str | None
    besides: str | None


class Symbols(NamedTuple):
    """The file holds ``turn * s``, up to scale; ``s`` is ``[draws, vectors, (F,) users]``."""

    s: Tensor
    turn: complex
    notes: list[str]


def read_symbols(
    file: SymbolFile, link: Link, draws: int, users: int, bins: Bins | None
) -> Symbols:
    """A file without a draws axis sends the same vectors over every channel.

    One with a row for each of the channel's ``bins`` gives only those that are in use.
    """
    array, entry = read_array(
        file.path, file.key, Wanted("symbol", ("complex", "real"), file.besides)
    )
    stored = f"the symbols {entry.name} in {file.path} ({' x '.join(map(str, array.shape))})"
    other = "" if is_text(file.path) or file.key else ", or name another array with `symbol_key`"
    modulation, band = link.modulation, link.waveform.band_axes
    if is_text(file.path):
        array = _without_header(array, file, modulation.order)
    names = None if file.axes is None else [name.strip().lower() for name in file.axes.split(",")]
    values, names, doubts = _with_parts_joined(array, names, users, modulation.order == 2, stored)

    rows = [*band, *([len(bins.null)] if bins else [])]
    if values.ndim == 2 and len({n for n in rows if max(values.shape) % n == 0}) > 1:
        doubts.append(
            f"Warning: the table's rows make whole OFDM symbols both of the {rows[0]} subcarriers "
            f"in use and of the {rows[1]} stored bins. Give them an axis to leave no doubt."
        )
    values, names = _arranged(values, names, rows, stored)
    if bins and link.ofdm:
        values, more = _rows_in_use(values, bins, link.ofdm)
        doubts += more
    if values.shape[2:] != (*band, users) or len(values) not in (1, draws):
        mend = "name their axes with `symbol_axes`"
        if users not in array.shape and users > values.shape[-1]:
            mend = "precode serves all the users of a channel, so pick them from the pool first"
        raise InputError(
            f"{stored}, read as {','.join(names)}, do not fit {draws} channels of {users} users"
            + "".join(f" on {count} subcarriers" for count in band)
            + f"; {mend}{other}"
        )

    if _are_integers(values, modulation) and file.mapping is None:
        doubts.append(
            f"Warning: the integers are taken as indices into {modulation.name}'s points. "
            f'{other_numberings(modulation)}; `symbol_mapping="index"` ends this warning.'
        )
    values, turn, kind = _as_points(values, modulation, file.mapping, stored, other)
    s = torch.from_numpy(np.ascontiguousarray(values)).expand(draws, *values.shape[1:])
    note = f"Read {stored} as {','.join(names)}: {modulation.name} {kind}."
    if link.ofdm:
        subcarriers = in_ranges(link.ofdm.indices.tolist())
        note += f" {values.shape[1]} OFDM symbols, on the subcarriers {subcarriers}."
    return Symbols(s, turn, [note, *doubts, *doubts_of(entry, "symbol_key")])


def _with_parts_joined(
    array: np.ndarray, names: list[str] | None, users: int, is_bpsk: bool, stored: str
) -> tuple[np.ndarray, list[str] | None, list[str]]:
    """Real numbers that cannot be indices are I and Q, if there are two for each user."""
    if names and "parts" in names:
        return *join_parts(array, names, stored), []
    if names or is_bpsk or np.iscomplexobj(array) or array.min() >= 0:
        return array, names, []
    if array.shape[-1] == 2 * users:
        doubt = (
            "Warning: the columns are taken as I, Q, I, Q. If all the I come first, pass "
            '`symbol_axes="vectors,parts,users"`; `symbol_axes="vectors,users,parts"` ends this '
            "warning."
        )
        return array[..., ::2] + 1j * array[..., 1::2], names, [doubt] * (users > 1)
    if array.ndim > 2 and array.shape[-2:] == (users, 2):
        return array[..., 0] + 1j * array[..., 1], names, []
    return array, names, []


def _arranged(
    values: np.ndarray, names: list[str] | None, rows: list[int], stored: str
) -> tuple[np.ndarray, list[str]]:
    """``[draws, vectors, (F,) users]``. ``rows`` are the lengths that an OFDM symbol may have."""
    order = ["draws", "vectors", *["subcarriers"] * bool(rows), "users"]
    if rows and values.ndim == 2 and "subcarriers" not in (names or ()):
        # A table stacks its OFDM symbols.
        values = values.T if names == ["users", "vectors"] else values
        names = None if names and sorted(names) == ["users", "vectors"] else names
        fitting = [n for n in rows if n == len(values)] or [n for n in rows if len(values) % n == 0]
        values = values.reshape(-1, fitting[0], values.shape[1]) if fitting else values
    values = np.atleast_2d(values)
    while values.ndim > len(names or order) and 1 in values.shape:
        values = values.squeeze(values.shape.index(1))
    expected = order[-values.ndim :]
    names = names or expected
    if values.ndim != len(names) or sorted(names) != sorted(expected):
        raise InputError(f"{stored} must have the axes {','.join(order[1:])}, and may have draws")
    values = values.transpose([names.index(name) for name in expected])
    return values.reshape((1,) * (len(order) - values.ndim) + values.shape), names


def _rows_in_use(values: np.ndarray, bins: Bins, ofdm: OFDM) -> tuple[np.ndarray, list[str]]:
    """From symbols for every stored bin, or for only those in use; and any doubt about that."""
    places = np.array(bins.places(ofdm, ofdm.indices.tolist()))
    if values.shape[2] == len(bins.null) > len(places):
        left_out = np.delete(values, places, axis=2).any((0, 1, 3)).sum()
        doubt = f"Warning: the symbols on {left_out} unused subcarriers are not sent."
        return values[:, :, places], [doubt] if left_out else []
    doubt = (
        "Warning: the symbols are taken in the order of `subcarriers`, which is not that of the "
        "channel file."
    )
    return values, [doubt] if (np.diff(places) < 0).any() else []


def _without_header(table: np.ndarray, file: SymbolFile, order: int) -> np.ndarray:
    """A first row that counts up is pandas's header, or else a vector that happens to."""
    counts = any(np.array_equal(table[0], np.arange(table.shape[1]) + first) for first in (0, 1))
    if not counts or len(table) == 1 or file.header is False:
        return table
    if file.header or table[0].real.max() >= order:
        return table[1:]
    if table[0, 0] == 1:
        return table
    raise InputError(
        f"the first row of {file.path} counts up from 0, as the header of pandas does. "
        'Skip it with `symbol_header="yes"`, or send it with `symbol_header="no"`'
    )


def _are_integers(array: np.ndarray, modulation: Constellation) -> bool:
    """Real numbers are, but for BPSK's +1 and -1."""
    return not np.iscomplexobj(array) and not (modulation.order == 2 and array.min() < 0)


def _as_points(
    array: np.ndarray, modulation: Constellation, mapping: str | None, stored: str, other: str
) -> tuple[np.ndarray, complex, str]:
    if _are_integers(array, modulation):
        kind = "indices from 0" if mapping in (None, "index") else f"integers, mapped as {mapping}"
        return *mapped(array, modulation, mapping or "index", stored, other), kind
    if mapping is not None:
        raise InputError(f"`symbol_mapping` is for integers, and {stored} are points")
    if (found := exact_points(array.astype(complex), modulation)) is None:
        raise InputError(
            f"{stored} are not {modulation.name} points at any common scale; "
            f"check `modulation`{other}"
        )
    exact, factor = found
    return exact, factor / abs(factor), "points" if factor == 1 else f"points, times {factor:.4g}"
