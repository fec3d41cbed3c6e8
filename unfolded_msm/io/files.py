"""File handling shared by every layer: atomic writes, locks, versions and shipped data."""

import csv
import errno
import hashlib
import io
import json
import math
import os
import pickle
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from unfolded_msm.errors import InputError, first_line
from unfolded_msm.io.replacing import DRAFTS, replacing

PathLike = str | os.PathLike[str]

_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
_LEASE_SECONDS = 30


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
    with replacing() as new:
        new.write(path, content)


def json_text(document: dict[str, Any]) -> str:
    """As strict JSON."""
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def csv_text(rows: list[dict[str, Any]]) -> str:
    """CSV with ten significant digits, in which no text can become a spreadsheet formula."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")):
            return f"'{value}"
        return f"{value:.10g}" if isinstance(value, float) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([map(cell, rows[0]), *(map(cell, row.values()) for row in rows)])
    return text.getvalue()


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
        held: list[str] = []
        with suppress(Exception):  # it lists only what a zip file holds
            held = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(content))
        if any(name.startswith("numpy") for name in held):
            raise InputError(
                f"{path} holds NumPy arrays as pickled objects, which are never loaded; save them "
                "as tensors, or with numpy.savez"
            ) from error
        what = f"holds pickled objects ({', '.join(sorted(held)[:3])})" if held else None
        raise InputError(
            f"{path} is not a plain torch file: it "
            f"{what or 'is another format or holds pickled objects'}, which are never loaded"
        ) from error
    except Exception as error:  # torch raises a different type for each way a file can be cut
        raise InputError(f"{path} is truncated or is not a torch file") from error


@contextmanager
def locked_folder(folder: Path) -> Iterator[Path]:
    """Create an output folder and keep other runs out. The lock dies with its process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _acquired(folder / ".lock")
    except filelock.Timeout:
        raise InputError(f"another run is using {folder}; wait, or choose another `out`") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    try:
        for draft in folder.glob(DRAFTS):
            draft.unlink()
        yield folder
    finally:
        lock.release()


def _acquired(file: Path) -> filelock.BaseFileLock:
    """Without ``flock``, as on some Lustre mounts, a lease that its holder keeps renewing."""
    lock: filelock.BaseFileLock = filelock.FileLock(file, fallback_to_soft=False)
    try:
        lock.acquire(timeout=0)
        return lock
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    lease, looks_dead = file.with_name(".lease"), False
    with suppress(FileNotFoundError):
        looks_dead = time.time() - lease.stat().st_mtime > _LEASE_SECONDS
    lock = filelock.SoftFileLease(lease, lease_duration=_LEASE_SECONDS)
    try:  # clocks differ, so a lease is taken over only once it has been watched that long
        lock.acquire(timeout=0.2 + looks_dead * 1.2 * _LEASE_SECONDS)
    except filelock.Timeout:
        raise InputError(
            f"another run is using {file.parent}, or was killed in the last {_LEASE_SECONDS} s; "
            f"wait, choose another `out`, or if that run is dead, delete {lease}"
        ) from None
    return lock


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
