"""A digest of what decides a precoder's output, so that a resumed sweep notices a change."""

import hashlib
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_msm import __all__ as PUBLIC_NAMES
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link
from unfolded_msm.networks.own_code import home_of
from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.network import Network
from unfolded_msm.precoders.own import OwnPrecoder

Members = Callable[[Any], dict[str, Any]]

_DEPTH = 12


def own_module(precoder: Method) -> ModuleType | None:
    """The user's module that a precoder's code comes from, if any."""
    base = precoder.unrefined
    if isinstance(base, Network):
        return home_of(base.model)
    return home_of(base.function) if isinstance(base, OwnPrecoder) else None


def fingerprint(precoder: Method, values_only: bool = False) -> str:
    """Covers methods, settings and weights; also a user's own code and the globals it names.

    ``values_only`` gives the digest in progress files before version 3. It cannot tell two
    methods, or two functions of a library, apart.
    """
    return digest_of(precoder, own_module(precoder), values_only)


def _lasting(value: Any) -> dict[str, Any]:
    """The attributes of a class or an object, without those that its mere use adds."""
    members = dict(vars(value))
    if not inspect.isclass(value):
        return {name: member for name, member in members.items() if not _is_our_cache(value, name)}
    members.pop("__slotnames__", None)
    if not members.get("__annotations__"):
        members.pop("__annotations__", None)
    return members


def _is_our_cache(thing: Any, name: str) -> bool:
    """Not if a user has put a number of their own there, such as a DAC's ``drive``."""
    cached, member = getattr(type(thing), name, None), vars(thing)[name]
    if not isinstance(cached, cached_property) or home_of(cached.func):
        return False
    may_be_set = home_of(thing) and isinstance(member, numbers.Real)
    return not may_be_set or math.isclose(member, cached.func(thing), rel_tol=1e-4)


def digest_of(
    thing: Any, home: ModuleType | None, values_only: bool = False, members: Members = _lasting
) -> str:
    """Of all that an object holds, with the code that it has from a user's ``home`` module."""
    digest = hashlib.sha256()
    # Objects are kept beside their ids, or a freed one's id could be taken for another's.
    visited: dict[int, Any] = {}

    def add(value: Any, depth: int) -> None:
        if not values_only:
            digest.update(f"<{_kind(value)}>".encode())
        if isinstance(value, Tensor) and nn.parameter.is_lazy(value):
            return
        if isinstance(value, Tensor):
            value = value.float() if value.dtype == torch.bfloat16 else value  # NumPy lacks it
            digest.update(as_array(value.to_dense()).tobytes())
        elif isinstance(value, np.ndarray | np.generic):
            digest.update(value.tobytes())
        elif isinstance(value, bool | int | float | complex | str | bytes | range | Path):
            digest.update(repr(value).encode())
        elif depth and id(value) not in visited:
            visited[id(value)] = value
            hidden = () if values_only else _hidden_parts(value)
            for part in [*_parts(value, home, members), *hidden]:
                add(part, depth - 1)

    add(thing, _DEPTH)
    # A script or notebook also holds the sweep's own settings, which may change.
    if home and home.__name__ != "__main__":
        file = Path(getattr(home, "__file__", None) or "")
        digest.update(file.read_bytes() if file.is_file() else b"")
    return digest.hexdigest()


def _kind(value: Any) -> object:
    """What a value is, apart from what it holds. Our private names, which may change, stay out."""
    if isinstance(value, Tensor | np.ndarray):
        return None if nn.parameter.is_lazy(value) else (tuple(value.shape), str(value.dtype))  # type: ignore[arg-type]
    if isinstance(value, list | tuple):
        return len(value)
    if isinstance(value, Link):
        return value.record
    if isinstance(value, Method | Constellation):
        return value.name
    if isinstance(value, torch.dtype | np.dtype):
        return str(value)
    named = value if isinstance(getattr(value, "__name__", None), str) else type(value)
    is_ours = str(getattr(named, "__module__", "")).partition(".")[0] == "unfolded_msm"
    return "" if is_ours and named.__name__ not in PUBLIC_NAMES else named.__name__


def _hidden_parts(value: Any) -> Iterable[Any]:
    """What a value holds besides its :func:`_parts`."""
    if isinstance(value, dict):
        return [key for key in value if isinstance(key, str | int | float | tuple)]
    if isinstance(value, set | frozenset):
        return sorted(repr(item) for item in value if isinstance(item, str | int | float))
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, Network):
        return [value.link]
    if isinstance(value, nn.Module):
        return [*value._forward_pre_hooks.values(), *value._forward_hooks.values()]
    slots = getattr(type(value), "__slots__", ()) if home_of(type(value)) else ()
    return [getattr(value, name, None) for name in slots if not name.startswith("__")]


def _parts(value: Any, home: Any, members: Members) -> Iterable[Any]:
    """What a value holds. Code counts only if it is defined in the user's ``home`` module."""
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, Network):
        return value.deciding
    if (
        isinstance(value, Constellation | Link)
        or inspect.ismodule(value)
        or not hasattr(value, "__dict__")
    ):
        return []
    owner = value if inspect.isfunction(value) or inspect.isclass(value) else type(value)
    is_own = home is not None and owner.__module__ == home.__name__
    if inspect.isfunction(value):
        named = [value.__globals__.get(name) for name in _names(value.__code__)]
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__defaults__, value.__kwdefaults__, *closure] + (
            [value.__code__, *named] if is_own else []
        )
    if inspect.isclass(value):
        found = members(value) if is_own else {}
        found.pop("__firstlineno__", None)
        return [*found.values(), *value.__bases__] if is_own else []
    if isinstance(value, nn.Module):
        plain = (v for name, v in members(value).items() if name not in _MODULE_PLUMBING)
        return [owner, *plain, *value.parameters(False), *value.buffers(False), *value.children()]
    return [owner, *members(value).values()]


_MODULE_PLUMBING = vars(nn.Module()).keys() - {"training"}


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
