"""MATLAB files up to v7, with the arrays inside structs and cells under MATLAB's own names."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_msm.errors import InputError
from unfolded_msm.io.entries import MAX_ENTRIES, Entry, element_names, kind_of

_HEADER_BYTES, _COMPRESSED = 128, 15
_MAX_BYTES = 17 * MAX_ENTRIES


def matlab_entries(file: Path) -> Iterator[Entry]:
    """Each variable is read by itself, so that an object beside the data does no harm."""
    from scipy.io import loadmat, matlab, whosmat

    if file.stat().st_size > 4 * _MAX_BYTES:
        raise InputError(f"{file} is too large to list; save the array alone, or with -v7.3")
    with (
        file.open("rb") as stream,
        warnings.catch_warnings(action="error"),
    ):  # SciPy warns of damage
        if matlab.matfile_version(stream)[0] == 0:
            variables = [(name, stream) for name, _, _ in whosmat(stream)]
        else:
            variables = matlab.varmats_from_mat(stream)
        for name, content in variables:
            if not name:  # the workspace of the file's objects
                continue
            try:
                shape, kind = next(found[1:] for found in whosmat(content) if found[0] == name)
            except TypeError:  # a string, table or other object has no shape, which trips SciPy
                yield Entry("an object", (), "MATLAB object")
                continue
            if math.prod(shape) > MAX_ENTRIES or _unpacked_bytes(content) > _MAX_BYTES:
                yield Entry(name, shape, "oversized")
            elif kind in ("char", "logical", "sparse", "function", "object", "opaque"):
                yield Entry(name, shape, f"{kind} array")
            else:
                yield from _leaves((name,), loadmat(content, variable_names=[name])[name])


def _unpacked_bytes(content: Any) -> int:
    """What a compressed variable declares that it holds."""
    if not isinstance(content, io.BytesIO):
        return 0
    raw = content.getbuffer()
    tag = ("<" if raw[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">") + "II"
    kind, size = struct.unpack_from(tag, raw, _HEADER_BYTES)
    if kind != _COMPRESSED:
        return size
    inner_tag = zlib.decompressobj().decompress(raw[_HEADER_BYTES + 8 :][:4096], 8)
    return struct.unpack(tag, inner_tag)[1]


def _leaves(names: tuple[str, ...], value: Any) -> Iterator[Entry]:
    if type(value) is not np.ndarray:
        yield Entry(names[0], (), "MATLAB object")
    elif value.dtype.names:
        for at, element in enumerate(value.ravel("F")):
            own = element_names(names, value.shape, at, "()")
            for field in value.dtype.names:
                yield from _leaves(tuple(f"{name}.{field}" for name in own), element[field])
    elif value.dtype.hasobject:
        for at, element in enumerate(value.ravel("F")):
            yield from _leaves(element_names(names, value.shape, at, "{}"), element)
    else:
        kind = "char array" if value.dtype.kind == "U" else kind_of(value.dtype)
        yield Entry(
            names[0], value.shape, kind if value.size else "empty array", value.view, names[1:]
        )
