"""A kernel stands in for its plain twin only while both are as they were when last held equal.

``digests.json`` has the digests of their files at that time. ``make twins`` records them anew.
The other files here hold the numbers and tables that a kernel and its twin share.
"""

import hashlib
import inspect
import json
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import Any

from unfolded_msm.errors import InputError

_PACKAGE = Path(__file__).parents[1]
_RECORD = _PACKAGE / "twins/digests.json"
_GONE, _CODE = object(), attrgetter("__code__")
_PYTHONS_OWN = {"__slotnames__", "__annotations__"}  # which it adds to a class as that is used


class _Thread(threading.local):
    runs_twins, kernel_calls = False, 0


_thread = _Thread()


@contextmanager
def chosen(wanted: bool = True) -> Iterator[None]:
    """On this thread, let every twin run in place of its kernel."""
    before, _thread.runs_twins = _thread.runs_twins, wanted
    try:
        yield
    finally:
        _thread.runs_twins = before


def are_chosen() -> bool:
    return _thread.runs_twins


def kernel_calls() -> int:
    """How often this thread has taken a kernel for its twin."""
    return _thread.kernel_calls


class Twin:
    """The files that define what a kernel computes."""

    def __init__(self, name: str, files: str) -> None:
        self.name, self.files = name, files.split()

    def takes_kernel(self) -> bool:
        """Whether the kernel runs now. Ask just before calling it, as a time is marked by this."""
        runs = not _thread.runs_twins and self.has_kernel()
        _thread.kernel_calls += runs
        return runs

    def has_kernel(self) -> bool:
        """Whether the kernel still computes that. If not, this warns, and the twin must run."""
        change = _edit_of(self)
        for imported in _imported_of(self):
            for name in imported.patches():
                change = f"{name} has been replaced"
        if change:
            warnings.warn(
                f"{change}, so the slower plain form of {self.name} runs in place of its kernel; "
                "see docs/code.md.",
                stacklevel=1,
            )
        return not change


_LINK = "link/constellation.py link/psk.py link/qam.py link/dac.py link/levels.py"
_LINK += " link/waveform.py link/link.py"
_LAYER = "lp/iteration.py networks/msm.py networks/snr.py"
_SET_UP = "lp/whitening.py twins/constants.py"
ITERATION = Twin("the layers", f"{_LAYER} {_SET_UP} networks/loop.py {_LINK}")
LAYER = Twin("the layers", _LAYER)  # as much of that as a call on a few vectors can afford to check
ADMM = Twin("the ADMM layers", f"networks/admm.py networks/admm_layer.py networks/loop.py {_LINK}")
SIMPLEX = Twin("the simplex", "lp/simplex.py lp/program.py")
INTEGERS = Twin("the integer layers", "integer/definition.py")
DESCENT = Twin("coordinate descent", f"precoders/coordinate_descent.py {_LINK}")
FLIPS = Twin("the flips", f"precoders/flip.py lp/program.py {_LINK}")
QWF = Twin("QWF", f"precoders/qwf.py precoders/linear.py {_LINK}")
PSK_ERRORS = Twin("PSK's error rates", "link/psk.py")
TWINS = ITERATION, ADMM, SIMPLEX, INTEGERS, DESCENT, FLIPS, QWF, PSK_ERRORS


class _Imported:
    """The names in a twin's module and in its classes, and what they held as it was imported."""

    def __init__(self, module: dict[str, Any]) -> None:
        name = module["__name__"]
        self._classes = [v for v in module.values() if isinstance(v, type) and v.__module__ == name]
        self._now: dict[str, Mapping[str, Any]] = {c.__name__: vars(c) for c in self._classes}
        self._now[name] = module
        self._then = {owner: dict(names) for owner, names in self._now.items()}
        members = (_unwrapped(value) for names in self._then.values() for value in names.values())
        self._functions = [f for f in members if inspect.isfunction(f) and f.__globals__ is module]
        self._code = list(map(_CODE, self._functions))
        self._values = [names.values() for names in self._now.values()]  # these follow any change
        self._last_clean: list[Any] = []

    def patches(self) -> dict[str, Any]:
        """What has since been put in their place."""
        held = [*chain(*self._values)]
        if "IPython" in sys.modules:  # its autoreload swaps only the code inside a function
            held += map(_CODE, self._functions)
        try:
            if held == self._last_clean:
                return {}
        except (ValueError, RuntimeError):  # an array has taken a number's place
            pass
        found = dict(self._changes())
        self._last_clean = self._last_clean if found else held
        return found

    def _changes(self) -> Iterator[tuple[str, Any]]:
        for function, code in zip(self._functions, self._code, strict=True):
            if function.__code__ != code:
                yield function.__qualname__, function.__code__
        for owner, then in self._then.items():
            for name, was in then.items():
                if (value := self._now[owner].get(name, _GONE)) is not was:
                    yield f"{owner}.{name}", value
        for kind in self._classes:  # a new name matters only if it hides an inherited one
            for name in sorted(vars(kind).keys() - self._then[kind.__name__].keys() - _PYTHONS_OWN):
                value, bases = vars(kind)[name], map(vars, kind.__mro__[1:])
                if next((base[name] for base in bases if name in base), value) is not value:
                    yield f"{kind.__name__}.{name}", value


_IMPORTED: dict[str, _Imported] = {}
_DIGESTS: dict[str, str] = {}  # of the code as imported, whatever is edited later


def watch(module: dict[str, Any]) -> None:
    """A twin's file ends with this, so that whatever later replaces its code is seen."""
    file = module["__name__"].partition(".")[2].replace(".", "/") + ".py"
    _IMPORTED[file], _DIGESTS[file] = _Imported(module), _digest(file)
    _edit_of.cache_clear()  # a notebook may import a file again
    _imported_of.cache_clear()


def patches() -> dict[str, Any]:
    """Whatever replaces the twins' code in this process, by name."""
    return {name: new for each in list(_IMPORTED.values()) for name, new in each.patches().items()}


def refuse_patches(place: str) -> None:
    """Another process imports the package afresh."""
    for name in patches():
        raise InputError(
            f"{name} has been replaced in this process only, and {place} would run the original; "
            "write a subclass, or edit the file"
        )


def digests() -> dict[str, str]:
    """Of the twins and the kernels, as their files are now."""
    files = {f"kernels/{path.name}" for path in _PACKAGE.glob("kernels/*.py")}
    return {file: _digest(file) for file in sorted(files.union(*(twin.files for twin in TWINS)))}


@cache
def _edit_of(twin: Twin) -> str | None:
    for file, recorded in json.loads(_RECORD.read_bytes()).items():
        counts = file in twin.files or file.startswith("kernels/")  # kernels share their pieces
        if counts and _DIGESTS.setdefault(file, _digest(file)) != recorded:
            return f"{file} has been edited"
    return None


@cache
def _imported_of(twin: Twin) -> list[_Imported]:
    return [_IMPORTED[file] for file in twin.files if file in _IMPORTED]


def _unwrapped(member: Any) -> Any:
    """The function inside a property, a static or class method, or a decorator."""
    for inside in ("fget", "func", "__wrapped__"):
        member = getattr(member, inside, member) if not inspect.ismodule(member) else member
    return member


def _digest(file: str) -> str:
    path = _PACKAGE / file
    content = path.read_bytes().replace(b"\r\n", b"\n") if path.is_file() else b""
    return hashlib.sha256(content).hexdigest()[:16]


def record() -> None:
    """Declare every kernel equal to its twin."""
    _RECORD.write_text(json.dumps(digests(), indent=1) + "\n")
