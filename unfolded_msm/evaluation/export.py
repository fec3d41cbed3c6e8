"""Precode given symbols, and write the vectors for another program to send."""

import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.block import block_size
from unfolded_msm.link.array_files import MAX_ENTRIES
from unfolded_msm.link.psk import margins
from unfolded_msm.precoders.base import Precoder

FORMAT_VERSION = 1


def precode_all(precoder: Precoder, h: Tensor, s: Tensor, power: float | None) -> dict[str, Any]:
    """``x`` ``[draws, vectors, N]``, each vector's smallest ``margin``, and every user's two."""
    shape = (*s.shape[:2], h.shape[2])
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(
            f"{' x '.join(map(str, shape))} outputs are past the limit of {MAX_ENTRIES:,}"
        )
    x, size = torch.empty(shape, dtype=h.dtype), block_size(h.shape[2])
    for draw, channel in enumerate(h):
        for first in range(0, shape[1], size):
            x[draw, first : first + size] = precoder(channel, s[draw, first : first + size], power)
    distances = margins(x @ h.mT, s, precoder.psk)
    return {
        "x": x.numpy(),
        "margin": distances.amin((-2, -1)).numpy(),
        "user_margins": distances.numpy(),
        "modulation": precoder.psk.name,
        "format_version": FORMAT_VERSION,
    }


def _npz(arrays: dict[str, Any]) -> bytes:
    content = io.BytesIO()
    np.savez_compressed(content, **arrays)
    return content.getvalue()


def _mat(arrays: dict[str, Any]) -> bytes:
    from scipy.io import savemat

    content = io.BytesIO()
    savemat(content, arrays, do_compression=True)
    return content.getvalue()


def _csv(arrays: dict[str, Any]) -> bytes:
    """One row per vector, all real, so that any tool reads it."""
    draws, vectors, antennas = arrays["x"].shape
    parts = [f"x{n}_{part}" for n in range(antennas) for part in ("re", "im")]
    columns = [
        *np.indices((draws, vectors)).reshape(2, -1),
        arrays["margin"].ravel(),
        arrays["x"].view(float).reshape(draws * vectors, -1),
        np.full(draws * vectors, FORMAT_VERSION),
    ]
    content, header = io.BytesIO(), ",".join(["draw", "vector", "margin", *parts, "format_version"])
    np.savetxt(content, np.column_stack(columns), "%.16g", ",", header=header, comments="")
    return content.getvalue()


ENCODERS: dict[str, Callable[[dict[str, Any]], bytes]] = {".npz": _npz, ".mat": _mat, ".csv": _csv}
