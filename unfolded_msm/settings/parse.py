"""Settings as text: the words of flags, and lists of subcarriers such as ``-26:-1,1:26``."""

import math
import warnings
from argparse import ArgumentTypeError
from collections.abc import Iterable
from fractions import Fraction

from unfolded_msm.errors import InputError
from unfolded_msm.settings.declare import MAX_VALUES

_LONGEST = 10_000  # more than any OFDM takes


class UnreadableWord(ArgumentTypeError, InputError):
    """argparse shows its message after the flag's name."""


def number_list(text: str) -> list[float]:
    """``0:24:2`` (end included), ``0:24``, ``0,5,10`` or one number."""
    values: list[float] = []
    for item in filter(None, text.split(",")):
        try:
            first, *rest = numbers = [float(part) for part in item.split(":")]
            if len(rest) > 2 or not all(map(math.isfinite, numbers)):
                raise ValueError
        except ValueError:
            raise UnreadableWord(f"{item!r} is not a number or FIRST:LAST:STEP") from None
        last, step = (*rest, 1.0)[:2] if rest else (first, 1.0)
        count = (last - first) / step if step else -1
        if count < 0:
            raise UnreadableWord(f"{item!r} is empty; a range is FIRST:LAST:STEP")
        # MATLAB's FIRST:STEP:LAST shows as a long step that misses the end, or is the only one.
        misses = abs(count - round(count)) > 1e-9
        if rest[1:] and ((misses and count < 1) or (0 < last < step and (misses or count < 2))):
            raise UnreadableWord(f"{item!r} looks out of order; a range is FIRST:LAST:STEP")
        if len(values) + count >= MAX_VALUES:
            raise UnreadableWord(f"{item!r} is past the limit of {MAX_VALUES:,} values")
        if rest[1:] and 0 < last < step and ((step - first) / last).is_integer():
            warnings.warn(
                f"{item} is read as FIRST:LAST:STEP, and so ends at {last:g}; "
                f"for MATLAB's FIRST:STEP:LAST write {first:g}:{step:g}:{last:g}",
                stacklevel=1,
            )
        values += [round(first + index * step, 10) for index in range(int(count + 1e-9) + 1)]
    return values


def whole_numbers(text: str) -> list[int]:
    values = number_list(text)
    if not all(value.is_integer() for value in values):
        raise UnreadableWord(f"{text!r} is not a whole number")
    return [int(value) for value in values]


def count_or_indices(text: str) -> int | list[int]:
    """A count, or signed indices such as ``-26:-1,1:26``. One index alone is ``5:5`` or ``5,``."""
    try:
        return from_ranges(text) if set(text) & set(":,") else int(text)
    except ValueError:
        raise UnreadableWord(
            f"{text!r} is neither a count nor indices, as in -26:-1,1:26 or FIRST:LAST:STEP"
        ) from None


def fraction(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        raise UnreadableWord(f"{text!r} is not a number or a fraction") from None


def runs(values: Iterable[int]) -> tuple[slice, ...]:
    """Each stretch that counts up by one."""
    found: list[slice] = []
    for value in map(int, values):
        first = found.pop().start if found and found[-1].stop == value else value
        found.append(slice(first, value + 1))
    return tuple(found)


def in_ranges(values: Iterable[int]) -> str:
    """The inverse of :func:`from_ranges`."""
    ends = ((run.start, run.stop - 1) for run in runs(values))
    return ",".join(f"{first}:{last}" if first < last else f"{first}" for first, last in ends)


def from_ranges(text: str) -> list[int]:
    """Whole numbers, ``FIRST:LAST`` and ``FIRST:LAST:STEP``, between commas. Ends are included."""
    values: list[int] = []
    for item in filter(None, text.split(",")):
        try:
            first, *rest = map(int, item.split(":"))
            last, step = (*rest, 1)[:2] if rest else (first, 1)
            stretch = range(first, last + (1 if step > 0 else -1), step)
            if rest[2:] or not stretch or (last - first) % step:
                raise ValueError
        except ValueError:
            raise InputError(
                f"{item!r} is no whole number, FIRST:LAST or FIRST:LAST:STEP"
            ) from None
        values += stretch[:_LONGEST]
    return values
