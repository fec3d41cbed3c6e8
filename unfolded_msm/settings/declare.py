"""Declare a setting as a field of a dataclass. Its check, flag, keyword and record follow."""

import copy
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from itertools import islice
from typing import Any, NamedTuple, Self, TypeVar, get_args, get_origin

from unfolded_msm.errors import InputError, check_choice, check_integer, check_number

MAX_SEED = 2**32 - 1
MAX_VALUES = 1000
"""In one list of numbers."""

Function = TypeVar("Function", bound=Callable[..., Any])


class Setting(NamedTuple):
    """What a field says besides its type and default.

    Attributes:
        help: For ``--help`` and docstrings. It names other settings in backticks.
        within: The lowest and highest number, or those of each number in a list.
        most: The most numbers in such a list.
        parse: Reads one word of its flag, where the field's type cannot.
        flag: Whether commands have a flag for it.
        decides: Whether it changes the figures, and so must stay the same on resuming.
    """

    help: str
    metavar: str | None = None
    within: tuple[float, float] | None = None
    choices: tuple[str, ...] | None = None
    parse: Callable[[str], Any] | None = None
    flag: bool = True
    positional: bool = False
    decides: bool = True
    most: int = MAX_VALUES


def setting(default: Any, *details: Any, **more: Any) -> Any:
    """A field with a :class:`Setting`. A default of ``MISSING`` makes it required."""
    metadata = {"setting": Setting(*details, **more)}
    if isinstance(default, list):
        return field(default_factory=lambda: copy.deepcopy(default), metadata=metadata)
    return field(default=default, metadata=metadata)


def default_of(entry: Field[Any]) -> Any:
    return entry.default if entry.default_factory is MISSING else entry.default_factory()


def type_of(entry: Field[Any]) -> tuple[Any, bool]:
    """The type of its value, or of each value, and whether it has several."""
    kind = entry.type
    if get_origin(kind) not in (None, list):  # a union, whose first type is the usual one
        kind = get_args(kind)[0]
    return (get_args(kind)[0], True) if get_origin(kind) is list else (kind, False)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A group of settings. Once built, they are checked, and numbers are Python's own."""

    def __post_init__(self) -> None:
        for entry in self.declared():
            value = getattr(self, entry.name)
            if value is not None or entry.default is not None:
                object.__setattr__(self, entry.name, _checked(entry, value))

    @classmethod
    def declared(cls) -> list[Field[Any]]:
        return [entry for entry in fields(cls) if "setting" in entry.metadata]

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {entry.name: default_of(entry) for entry in cls.declared()}

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the values that belong to this group."""
        return {name: values[name] for name in cls.defaults() if name in values}

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> Self:
        """From values of which some may belong to other groups."""
        return cls(**cls.among(values))

    @classmethod
    def identity_of(cls, settings: "Settings") -> dict[str, Any]:
        """This group's values that must stay the same for a run to be resumed."""
        deciding = (entry for entry in cls.declared() if entry.metadata["setting"].decides)
        return {entry.name: getattr(settings, entry.name) for entry in deciding}


def _checked(entry: Field[Any], value: Any) -> Any:
    declared, name = entry.metadata["setting"], f"`{entry.name}`"
    kind, is_list = type_of(entry)

    def number(item: Any) -> Any:
        (check_integer if kind is int else check_number)(name, item, *declared.within)
        return kind(item) + 0  # -0.0 becomes 0.0

    if declared.choices:
        check_choice(name, value, declared.choices)
    if entry.type in (str, str | None) and not isinstance(value, str):
        raise InputError(f"{name} must be text, not {value!r}")
    if not declared.within:
        return bool(value) if kind is bool else value
    if not is_list:
        return number(value)
    value = value.tolist() if hasattr(value, "tolist") else value
    values = list(islice(value, MAX_VALUES + 1)) if isinstance(value, Iterable) else [value]
    check_integer(f"the number of values in {name}", len(values), 1, declared.most)
    return [number(item) for item in values]


def described(group: type[Settings]) -> str:
    """The group's settings, as the lines of a docstring's last section."""
    return "".join(f"    {e.name}: {e.metadata['setting'].help}\n" for e in group.declared())


def takes(group: type[Settings]) -> Callable[[Function], Function]:
    """Spell out a function's ``**settings``, in its signature and at the end of its ``Args``."""
    return functools.partial(_spelled_out, defaults=group.defaults(), lines=described(group))


def takes_options_of(other: Any) -> Callable[[Function], Function]:
    """Spell out a function's ``**options`` as another's keywords."""
    return functools.partial(_spelled_out, defaults=inspect.unwrap(other).__kwdefaults__, lines="")


def _spelled_out(function: Any, defaults: dict[str, Any], lines: str) -> Any:
    own, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    added = [inspect.Parameter(name, keyword, default=value) for name, value in defaults.items()]
    signature = own.replace(parameters=[*list(own.parameters.values())[:-1], *added])

    @functools.wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        for unknown in options.keys() - signature.parameters.keys():
            raise TypeError(f"{function.__qualname__}() got an unexpected keyword {unknown!r}")
        return function(*arguments, **options)

    text, prompt, example = f"{inspect.cleandoc(function.__doc__ or '')}\n".partition("\n>>>")
    checked.__doc__ = text + lines + prompt + example
    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked
