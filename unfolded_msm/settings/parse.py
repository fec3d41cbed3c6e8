"""Read one word of a flag."""

import math
import warnings
from argparse import ArgumentTypeError
from fractions import Fraction

from unfolded_msm.errors import InputError
from unfolded_msm.ranges import from_ranges
from unfolded_msm.settings.declare import MAX_VALUES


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
