"""Symbols from a file, as indices or as points."""

import cmath
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.io.array_files import Wanted, is_text, read_array
from unfolded_msm.io.files import PathLike
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link


class SymbolFile(NamedTuple):
    """How to read it. ``besides`` names the channel's array, if that is in the same file."""

    path: PathLike
    key: str | None
    axes: str | None
    header: bool | None
    besides: str | None


class Symbols(NamedTuple):
    """The file holds ``turn * s``, up to scale; ``s`` is ``[draws, vectors, (F,) users]``."""

    s: Tensor
    turn: complex
    note: str


def read_symbols(file: SymbolFile, link: Link, draws: int, users: int) -> Symbols:
    """A file without a draws axis sends the same vectors over every channel."""
    array, entry = read_array(
        file.path, file.key, Wanted("symbol", ("complex", "real"), file.besides)
    )
    stored = f"the symbols {entry.name} in {file.path} ({' x '.join(map(str, array.shape))})"
    other = "" if is_text(file.path) or file.key else ", or name another array with `symbol_key`"
    modulation, band = link.modulation, link.waveform.band_axes
    if is_text(file.path):
        array = _without_header(array, file, modulation.order)
    values, turn, kind = _as_points(array, modulation, stored, other)

    order = ["draws", "vectors", *["subcarriers"] * len(band), "users"]
    if band and values.ndim == 2 and file.axes is None and len(values) % band[0] == 0:
        values = values.reshape(-1, *band, values.shape[1])  # a table stacks its OFDM symbols
    values = np.atleast_2d(values)
    expected = order[-values.ndim :]
    names = expected if file.axes is None else [a.strip().lower() for a in file.axes.split(",")]
    if values.ndim != len(names) or sorted(names) != sorted(expected):
        raise InputError(f"{stored} must have the axes {','.join(order[1:])}, and may have draws")
    values = values.transpose([names.index(name) for name in expected])
    values = values.reshape((1,) * (len(order) - values.ndim) + values.shape)
    if values.shape[2:] != (*band, users) or len(values) not in (1, draws):
        mend = "name their axes with `symbol_axes`" + other
        if users not in array.shape and users > values.shape[-1]:
            mend = "precode serves all the users of a channel, so pick them from the pool first"
        raise InputError(
            f"{stored}, read as {','.join(names)}, do not fit {draws} channels of {users} users"
            + "".join(f" on {count} subcarriers" for count in band)
            + f"; {mend}"
        )
    s = torch.from_numpy(np.ascontiguousarray(values)).expand(draws, *values.shape[1:])
    return Symbols(s, turn, f"Read {stored} as {','.join(names)}: {modulation.name} {kind}.")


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


def _as_points(
    array: np.ndarray, modulation: Constellation, stored: str, other: str
) -> tuple[np.ndarray, complex, str]:
    is_antipodal = modulation.order == 2 and array.real.min() < 0
    if not (np.iscomplexobj(array) or is_antipodal):
        wrong = array[(array != array.round()) | (array < 0) | (array >= modulation.order)]
        if wrong.size:
            raise InputError(
                f"{stored} hold {wrong[0]:g}; {modulation.name} indices are whole numbers "
                f"from 0 to {modulation.order - 1}{other}"
            )
        return modulation.point_array[array.astype(np.int64)], 1, "indices from 0"
    points = array.astype(complex)
    for factor in _factors(points, modulation):
        with np.errstate(all="ignore"):
            fits = modulation.contains(points / factor).all()
        if fits:
            kind = "points" if factor == 1 else f"points, times {factor:.4g}"
            exact = modulation.point_array[modulation.detect(points / factor)]
            return exact, factor / abs(factor), kind
    raise InputError(
        f"{stored} are not {modulation.name} points at any common scale; check `modulation`{other}"
    )


def _factors(points: np.ndarray, modulation: Constellation) -> list[complex]:
    """What the constellation may have been multiplied by: a scale, and for PSK also a turn."""
    if modulation.needs_gain:
        parts = abs(np.append(points.real, points.imag))
        outermost = abs(modulation.point_array.real).max()
        return [1, 1 / modulation.half_distance, parts.max() / outermost]
    scale = float(abs(points).mean())
    if not scale:
        return []
    return [1, scale, scale * cmath.exp(-1j * math.pi / modulation.order)]
