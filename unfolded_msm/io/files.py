"""File handling shared by every layer: atomic writes, locks, versions and shipped data."""

import hashlib
import io
import itertools
import json
import math
import os
import pickle
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from unfolded_msm.errors import InputError, first_line

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """A user's path with ``~`` expanded. Unlike ``Path.expanduser``, an unknown ``~name`` stays."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a path must be text or a Path, not {type(path).__name__}")
    return Path(os.path.expanduser(path))  # noqa: PTH111


def existing_file(path: PathLike, kind: str) -> Path:
    """The path of a file that is there to be read."""
    file = as_path(path)
    if not file.is_file():
        raise InputError(f"{kind} {file} {'is not a file' if file.exists() else 'does not exist'}")
    return file


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace ``path`` in one step, so that a crash or a full disk leaves the old file whole."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        try:
            with draft.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def write_for_viewing(path: Path, content: bytes | str) -> None:
    """Write a table or plot, beside the old one if another program holds that open.

    Windows cannot replace a file while a spreadsheet or viewer shows it.
    """
    try:
        write_atomically(path, content)
    except InputError as error:
        if not (isinstance(error.__cause__, PermissionError) and path.is_file()):
            raise
        numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
        spare = next(name for name in numbered if not name.exists())
        write_atomically(spare, content)
        warnings.warn(
            f"{path} is in use and out of date; the new one is {spare.name}", stacklevel=2
        )


def write_json(path: Path, document: dict[str, Any]) -> None:
    """Write strict JSON atomically."""
    write_atomically(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def read_json(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """Read one of our JSON files, checking its ``format`` and ``format_version``."""
    file = existing_file(path, kind)
    try:
        document = json.loads(file.read_bytes(), parse_float=_finite, parse_constant=_finite)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not valid JSON: {first_line(error)}") from error
    check_format(document, file, kind, newest)
    return document


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"it holds {text}")
    return number


def format_header(kind: str, version: int) -> dict[str, Any]:
    """The two entries that open every stored file."""
    return {"format": f"unfolded-msm {kind}", "format_version": version}


def check_format(document: object, path: Path, kind: str, newest: int) -> None:
    """Refuse a foreign file, or one from a later release."""
    if not isinstance(document, dict) or document.get("format") != f"unfolded-msm {kind}":
        raise InputError(f"{path} is not an unfolded-msm {kind} file")
    check_version(document.get("format_version"), path, newest)


def check_version(version: object, path: Path, newest: int) -> None:
    """Refuse a format version that this release does not know."""
    if type(version) is not int or version < 1:
        raise InputError(f"{path} has no valid format_version (found {version!r})")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, newer than this release reads ({newest}); "
            "upgrade unfolded-msm"
        )


def load_tensors(content: bytes, path: Path) -> Any:
    """Open the content of a ``torch.save`` file without running code from it."""
    import torch

    try:
        with warnings.catch_warnings(action="ignore"):  # torch remarks on foreign pickles
            return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} is not a plain torch file: it is another format or holds pickled objects, "
            "which are never loaded"
        ) from error
    except Exception as error:  # torch raises a different type for each way a file can be cut
        raise InputError(f"{path} is truncated or is not a torch file") from error


@contextmanager
def locked_folder(folder: Path) -> Iterator[Path]:
    """Create an output folder and keep other runs out. The lock dies with its process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / ".lock")
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"another run is using {folder}; wait, or choose another `out`") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    try:
        for draft in folder.glob(".*.????????.part"):  # left by a killed run
            draft.unlink()
        yield folder
    finally:
        lock.release()


def unused_folder(stem: Path) -> Path:
    """The first of ``stem``, ``stem-2``, ``stem-3``... that does not exist."""
    folder, number = stem, 1
    while folder.exists():
        number += 1
        folder = stem.with_name(f"{stem.name}-{number}")
    return folder


def refuse_to_overwrite(paths: Iterable[Path], overwrite: bool) -> None:
    """Stop before any work if output is in the way."""
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; pass `overwrite=True`, or choose another `out`")


def sha256(content: bytes) -> str:
    """Hexadecimal SHA-256 digest."""
    return hashlib.sha256(content).hexdigest()


def shipped(folder: str) -> Path:
    """A data folder of the project, in an installed wheel or else in the checkout."""
    package = Path(__file__).parent.parent
    in_wheel = package / "shipped" / folder
    return in_wheel if in_wheel.is_dir() else package.parent / folder
