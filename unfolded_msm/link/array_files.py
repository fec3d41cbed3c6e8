"""Read one array from a NumPy, torch, MATLAB, HDF5 or CSV file, without running its code."""

import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from unfolded_msm import files
from unfolded_msm.errors import InputError, first_line, import_extra
from unfolded_msm.link.arrays import as_array, complex_tensor
from unfolded_msm.link.csv_text import read_csv

MAX_ENTRIES = 2**26
"""1 GB in double precision."""

_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)}


@dataclass(frozen=True)
class Entry:
    """One thing in a file. ``kind`` is ``complex``, ``real``, or a name for what cannot be read."""

    name: str
    shape: tuple[int, ...]
    kind: str
    read: Callable[[], np.ndarray]

    def __str__(self) -> str:
        return f"{self.name} ({self.kind}, {' x '.join(map(str, self.shape)) or 'scalar'})"


Source = files.PathLike | np.ndarray | torch.Tensor


def source_name(source: Source) -> str:
    """What messages call a file, or an array that is already in memory."""
    return "memory" if isinstance(source, np.ndarray | torch.Tensor) else Path(source).name


def read_array(source: Source, key: str | None, what: str) -> tuple[np.ndarray, str]:
    """The array named ``key``, or else the only candidate, and its name.

    Axes are in the order of the program that wrote the file. ``what`` is ``channel``, for which
    only a complex array is a candidate, or ``symbol``, for which a real one may be. A key such as
    ``Hr,Hi`` joins a real and an imaginary part.
    """
    if isinstance(source, np.ndarray | torch.Tensor):
        given = as_array(complex_tensor(f"the {what} array", source))
        entry = Entry("the array", given.shape, "complex", given.copy)
        return _read(_choose([entry], key, what, "memory"), "memory")
    file = files.existing_file(source, f"{what} file")
    lister = _LISTERS.get(file.suffix.lower())
    if lister is None:
        raise InputError(f"{file} has an unknown suffix; {what} files may be {', '.join(_LISTERS)}")
    if file.stat().st_size == 0:
        raise InputError(f"{file} is empty")
    try:
        with ExitStack() as stack:
            return _read(_choose(list(lister(file, stack)), key, what, file), file)
    except InputError:
        raise
    except Exception as error:  # each reader has its own ways to report a damaged file
        raise InputError(
            f"{file} is truncated, damaged or not a {file.suffix} file ({first_line(error)})"
        ) from error


def _read(entry: Entry, file: Path | str) -> tuple[np.ndarray, str]:
    array = entry.read()
    if array.size == 0:
        raise InputError(f"{entry} in {file} is empty")
    if not np.isfinite(array).all():
        where = [int(i) for i in np.unravel_index(np.isfinite(array).argmin(), array.shape)]
        raise InputError(f"{entry.name} in {file} holds NaN or infinity, first at index {where}")
    return array, entry.name


def _choose(entries: list[Entry], key: str | None, what: str, file: Path | str) -> Entry:
    listing = ", ".join(map(str, entries[:20])) + (", ..." if len(entries) > 20 else "")
    if key is not None:
        found = [entry for entry in entries if entry.name == key.strip("/")]
        if not found and key.count(",") == 1:
            return _joined(*(_choose(entries, part.strip(), what, file) for part in key.split(",")))
        problem = f"nothing named {key!r}"
    else:
        found = [entry for entry in entries if entry.kind == "complex"]
        if what == "symbol" and not found:
            found = [entry for entry in entries if entry.kind == "real"]
        problem = "several possible arrays" if found else "no complex array"
        if not found and len(entries) == 1 and entries[0].kind != "real":
            found = entries
    if len(found) != 1:
        has_parts = sum(entry.kind == "real" for entry in entries) > 1
        raise InputError(
            f"{file} has {problem}; it holds {listing or 'nothing'}. Name one with --{what}-key"
            + ", or its two parts as REAL,IMAGINARY" * has_parts
        )
    entry = found[0]
    if entry.kind not in ("complex", "real"):
        raise InputError(f"cannot read {entry} in {file}; save it as a plain numeric array")
    if math.prod(entry.shape) > MAX_ENTRIES:
        raise InputError(f"{entry} in {file} is past the limit of {MAX_ENTRIES:,} entries")
    return entry


def _joined(real: Entry, imaginary: Entry) -> Entry:
    if real.shape != imaginary.shape or not real.kind == imaginary.kind == "real":
        raise InputError(f"{real} and {imaginary} must be real arrays of one shape")
    name = f"{real.name} + j {imaginary.name}"
    return Entry(name, real.shape, "complex", lambda: real.read() + 1j * imaginary.read())


def _kind(dtype: np.dtype) -> str:
    if dtype.hasobject:
        return "pickled objects"
    return "complex" if dtype.kind == "c" else "real" if dtype.kind in "fiu" else str(dtype)


def _numpy_entry(name: str, open_stream: Callable[[], IO[bytes]]) -> Entry:
    with open_stream() as stream:
        version = np.lib.format.read_magic(stream)
        old = version == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(stream)

    def read() -> np.ndarray:
        with open_stream() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return Entry(name, shape, _kind(dtype), read)


def _npy(file: Path, stack: ExitStack) -> Iterator[Entry]:
    yield _numpy_entry("array", lambda: file.open("rb"))


def _npz(file: Path, stack: ExitStack) -> Iterator[Entry]:
    archive = stack.enter_context(zipfile.ZipFile(file))
    for member in archive.namelist():
        if member.endswith(".npy"):
            yield _numpy_entry(member.removesuffix(".npy"), partial(archive.open, member))


def _torch(file: Path, stack: ExitStack) -> Iterator[Entry]:
    size = file.stat().st_size
    if zipfile.is_zipfile(file):
        size = sum(
            member.file_size for member in stack.enter_context(zipfile.ZipFile(file)).filelist
        )
    if size > 17 * MAX_ENTRIES:
        raise InputError(f"{file} is past the limit of {MAX_ENTRIES:,} entries")
    content = files.load_tensors(file.read_bytes(), file)
    for name, value in (content if isinstance(content, dict) else {"tensor": content}).items():
        if isinstance(value, torch.Tensor):
            kind = "complex" if value.is_complex() else "real"
            wide = torch.complex128 if value.is_complex() else torch.float64
            read = partial(lambda tensor, dtype: tensor.to(dtype).numpy(force=True), value, wide)
            yield Entry(str(name), tuple(value.shape), kind, read)
        else:
            yield Entry(str(name), (), type(value).__name__, partial(np.empty, 0))


def _matlab(file: Path, stack: ExitStack) -> Iterator[Entry]:
    import scipy.io

    with file.open("rb") as stream:
        head = stream.read(19)
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")):
        yield from _hdf5(file, stack, column_major=True)
        return
    if head.startswith(b"# Created by Octave"):
        raise InputError(f"{file} is in Octave's text format; write it with save -v7")
    stack.enter_context(warnings.catch_warnings(action="error"))  # SciPy only warns of some damage
    for name, shape, kind in scipy.io.whosmat(file):
        read = partial(lambda name: scipy.io.loadmat(file, variable_names=[name])[name], name)
        if kind not in _MATLAB_NUMBERS:
            kind = f"{kind} array"
        elif math.prod(shape) > MAX_ENTRIES:
            kind = "complex"  # the header does not tell, and it is refused for its size
        else:
            kind = _kind(read().dtype)
        yield Entry(name, shape, kind, read)


def _hdf5(file: Path, stack: ExitStack, column_major: bool = False) -> Iterator[Entry]:
    h5py = import_extra("h5py", "hdf5", f"reading {file.name}")
    root = stack.enter_context(h5py.File(file, "r"))
    nodes: list[tuple[str, Any]] = []
    root.visititems(lambda name, node: nodes.append((name, node)))
    for name, node in nodes:
        if not isinstance(node, h5py.Dataset) or name.startswith("#") or node.shape is None:
            continue
        matlab_class = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
        parts = [field.lower() for field in node.dtype.names or ()]
        if node.external or node.is_virtual:
            kind = "data in another file"
        elif matlab_class and matlab_class not in _MATLAB_NUMBERS:
            kind = f"{matlab_class} array"
        elif node.attrs.get("MATLAB_empty"):
            kind = "empty array"
        else:
            is_pair = parts in (["real", "imag"], ["re", "im"], ["r", "i"])
            kind = "complex" if is_pair else _kind(node.dtype)
        reverse = column_major or bool(matlab_class)
        shape = node.shape[::-1] if reverse else node.shape
        yield Entry(name, shape, kind, partial(_read_dataset, node, reverse))


def _read_dataset(node: Any, reverse: bool) -> np.ndarray:
    array = np.asarray(node[()])
    if array.dtype.names:
        real, imag = array.dtype.names
        array = array[real] + 1j * array[imag]
    return array.T if reverse else array


def _csv(file: Path, stack: ExitStack) -> Iterator[Entry]:
    table = read_csv(file)
    yield Entry("table", table.shape, _kind(table.dtype), lambda: table)


_LISTERS: dict[str, Callable[[Path, ExitStack], Iterator[Entry]]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".pt": _torch,
    ".pth": _torch,
    ".mat": _matlab,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".csv": _csv,
    ".tsv": _csv,
    ".txt": _csv,
}
