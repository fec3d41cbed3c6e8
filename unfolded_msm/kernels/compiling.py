"""Compile kernels once, keep the machine code on disk, and say so the first time."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

_OPTIONS = {"nogil": True, "error_model": "numpy"}
_PIECE = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_REORDER = {"reassoc", "contract", "nsz"}

routine: Any = numba.njit(fastmath=_REORDER, **_PIECE)
"""A piece of a kernel that may allocate. Its sums may be reordered, so that they vectorise."""

loop: Any = numba.njit(fastmath=_REORDER, _nrt=False, **_PIECE)
"""A routine that allocates nothing, and so counts no references."""

strict: Any = numba.njit(fastmath=False, _nrt=False, **_PIECE)
"""A loop whose arithmetic stays exactly as written."""

inlined: Any = numba.njit(fastmath=False, _nrt=False, forceinline=True, **_PIECE)
"""A strict loop that melts into its caller."""


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point: it releases the GIL and is cached on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:  # neither the package nor the user's cache folder can be written
        dispatcher._cache = _NoCache()
    return dispatcher


class _Cache(caching.FunctionCache):
    """Numba's cache, which alone would notice edits to an entry point's own file only."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), _source_digest())

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            _announce("Compiling CPU kernels. This takes up to a minute, and only the first time.")
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            _announce("The compiled kernels could not be cached; set NUMBA_CACHE_DIR.")


class _NoCache(caching.NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _announce("Compiling CPU kernels. Set NUMBA_CACHE_DIR to a writable folder to keep them.")


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


@cache
def _announce(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
