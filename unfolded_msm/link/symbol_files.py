"""Symbols from a file, as indices or as points."""

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.files import PathLike
from unfolded_msm.link.array_files import read_array
from unfolded_msm.link.psk import PSK

AXES = ["draws", "vectors", "users"]


def read_symbols(
    path: PathLike, key: str | None, axes: str | None, psk: PSK, draws: int, users: int
) -> tuple[Tensor, str]:
    """Symbols ``[draws, vectors, users]``, and a sentence on how they were read.

    A file without a draws axis sends the same vectors over every channel.
    """
    array, _ = read_array(path, key, "symbol")
    stored = f"the symbols in {path} ({' x '.join(map(str, array.shape))})"
    array = np.atleast_2d(array)
    names = AXES[-array.ndim :] if axes is None else [a.strip().lower() for a in axes.split(",")]
    if array.ndim != len(names) or sorted(names) != sorted(AXES[-array.ndim :]):
        raise InputError(f"{stored} must have the axes vectors and users, and may have draws")
    array = array.transpose([names.index(name) for name in AXES[-array.ndim :]])
    array = array.reshape(-1, *array.shape[-2:])
    if array.shape[2] != users or len(array) not in (1, draws):
        raise InputError(
            f"{stored}, read as {','.join(names)}, do not fit {draws} channels of {users} users; "
            "name their axes with --symbol-axes"
        )
    if np.iscomplexobj(array):
        kind, s = "points", torch.from_numpy(np.ascontiguousarray(array, complex))
    else:
        wrong = array[(array != array.round()) | (array < 0) | (array >= psk.order)]
        if wrong.size:
            raise InputError(
                f"{stored} hold {wrong[0]:g}; "
                f"{psk.name} indices are whole numbers from 0 to {psk.order - 1}"
            )
        kind, s = "indices from 0", psk.points[torch.from_numpy(array.astype(np.int64))]
    return s.expand(draws, -1, -1), f"Read {stored} as {','.join(names)}: {psk.name} {kind}."
