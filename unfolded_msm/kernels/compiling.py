"""Compile kernels once, keep the machine code on disk, and say which is compiling."""

import hashlib
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.extending import overload

from unfolded_msm.errors import InputError
from unfolded_msm.io.files import write_atomically

_OPTIONS = {"nogil": True, "error_model": "numpy"}
_PIECE = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_INLINED = {"fastmath": False, "_nrt": False, "forceinline": True, **_PIECE}
_POLL_SECONDS = 0.05
# A kernel has a form for each of these: the classes of its arguments, and one that may be None.
_FORMS = {
    "Sectors": "PSK",
    "Grid": "QAM",
    "offset": "QAM",
    "Band": "OFDM",
    "_Lone": "few vectors",
    "Box": "1 bit",
    "Polygon": "more phases",
    "Stairs": "levels",
    "Ideal": "ideal DACs",
    "noise": "told the power",
}
CACHED = "Each kernel is compiled once. `unfolded-msm compile` builds them all ahead."
NOT_CACHED = "The compiled kernels could not be cached; set NUMBA_CACHE_DIR to a writable folder."
advice_given: set[str] = set()
_REORDER = {"reassoc", "contract", "nsz"}

routine: Any = numba.njit(fastmath=_REORDER, **_PIECE)
"""A piece of a kernel that may allocate. Its sums may be reordered, so that they vectorise."""

exact_routine: Any = numba.njit(fastmath=False, **_PIECE)
"""A routine whose arithmetic stays exactly as written."""

loop: Any = numba.njit(fastmath=_REORDER, _nrt=False, **_PIECE)
"""A routine that allocates nothing, and so counts no references."""

strict: Any = numba.njit(fastmath=False, _nrt=False, **_PIECE)
"""A loop whose arithmetic stays exactly as written."""

inlined: Any = numba.njit(**_INLINED)
"""A strict loop that melts into its caller."""


def by_kind(implementations: dict[type, Any]) -> Any:
    """An inlined function chosen by the class of its first argument, a named tuple.

    Only the one that a run needs is compiled.
    """

    def chosen(*arguments: Any) -> Any:
        raise NotImplementedError("this exists only inside compiled code")

    @overload(chosen, jit_options=_INLINED, strict=False)
    def choose(*kinds: Any) -> Any:
        return implementations[kinds[0].instance_class]

    return chosen


def kernel(title: str) -> Callable[[Callable[..., Any]], Any]:
    """An entry point: it releases the GIL, is cached on disk, and is named as it compiles."""

    def compiled(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
        announce = partial(_announce, title, function)
        try:
            dispatcher._cache = _Cache(function, announce)
        except RuntimeError:  # neither the package nor the user's cache folder can be written
            dispatcher._cache = _NoCache(announce)
        return dispatcher

    return compiled


def can_keep(kernel: Any) -> bool:
    """Whether it has a folder to be cached in."""
    return isinstance(kernel._cache, _Cache)


def is_missing(kernel: Any) -> bool:
    """Whether it could be cached, and no form of it is."""
    return can_keep(kernel) and not kernel._cache._cache_file.has_any()


@contextmanager
def left_to(is_running: Callable[[], bool], kernels: Sequence[Any]) -> Iterator[None]:
    """Wait for another process to cache these kernels, for as long as it runs."""
    for each in kernels:
        each._cache.is_coming = is_running
    try:
        yield
    finally:
        for each in kernels:
            each._cache.is_coming = None


def _source_digest() -> str:
    folder = Path(__file__).parent
    shared = [folder.parent / "twins" / name for name in ("constants.py", "scalars.py", "words.py")]
    sources = [*sorted(folder.glob("*.py")), *shared]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]


_SOURCE = _source_digest()  # of the code as imported, whatever is edited later


class _Files:
    """One file for each compiled kernel, named after all that decides its machine code.

    Numba's own store numbers its files and writes their index first. After a failed write, or a
    race between two machines, that index leads to another kernel's code.
    """

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = Path(folder), name

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr((key, numba.__version__, sys.version)).encode()).hexdigest()
        return self._folder / f"{self._name}.{_SOURCE}.{digest[:32]}.nbc"

    def has_any(self) -> bool:
        return any(self._folder.glob(f"{self._name}.{_SOURCE}.*.nbc"))

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = content[:32], content[32:]
        return pickle.loads(code) if hashlib.sha256(code).digest() == checksum else None

    def save(self, key: Any, compiled: Any) -> None:
        code = serialize.dumps(compiled)
        write_atomically(self._path(key), hashlib.sha256(code).digest() + code)
        for file in self._folder.glob(f"{self._name}.*.nbc"):
            if _SOURCE not in file.name:
                file.unlink(missing_ok=True)


class _Cache(caching.FunctionCache):
    is_coming: Callable[[], bool] | None = None

    def __init__(self, function: Callable[..., Any], announce: Callable[[Any], None]) -> None:
        super().__init__(function)
        self._announce = announce
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._cache_file = _Files(self.cache_path, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            self._announce(signature)
            if is_coming := self.is_coming:
                while is_coming() and not self._cache_file.has_any():
                    time.sleep(_POLL_SECONDS)
                compiled = super().load_overload(signature, context)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except (OSError, InputError):
            _advise(NOT_CACHED)


class _NoCache(caching.NullCache):
    def __init__(self, announce: Callable[[Any], None]) -> None:
        self._announce = announce

    def load_overload(self, signature: Any, context: Any) -> None:
        _advise(NOT_CACHED)
        self._announce(signature)


def _announce(title: str, function: Callable[..., Any], signature: Any) -> None:
    if NOT_CACHED not in advice_given:
        _advise(CACHED)
    arguments = zip(function.__code__.co_varnames, signature, strict=False)
    names = (
        kind.instance_class.__name__ if hasattr(kind, "instance_class") else name
        for name, kind in arguments
        if kind != numba.types.none
    )
    form = ", ".join(_FORMS[name] for name in names if name in _FORMS)
    print(f"Compiling {title}{form and f' ({form})'}.", file=sys.stderr, flush=True)


def _advise(advice: str) -> None:
    if advice not in advice_given:
        advice_given.add(advice)
        print(advice, file=sys.stderr, flush=True)
