"""Groups of curves, such as the seeds of one network, and their mean."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations
from statistics import fmean
from typing import Any

from unfolded_msm.errors import InputError
from unfolded_msm.plotting.axes import Axis
from unfolded_msm.results.curves import Curves
from unfolded_msm.results.measures import CODED
from unfolded_msm.results.statistics import Estimate
from unfolded_msm.settings.of_links import ArraySize
from unfolded_msm.settings.of_plots import Selection, listed

_CODES = {"estimator": "the estimator", "dac": "the DAC", "amplifier": "the amplifier"}


def group_of_each(labels: Sequence[str], groups: Any) -> dict[str, str]:
    """For the labels that are in one."""
    found: dict[str, str] = {}
    for name, pattern in _pairs(groups):
        matcher = re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern))))
        members = [pattern] if pattern in labels else list(filter(matcher.fullmatch, labels))
        if not members:
            raise InputError(f"in `groups`, {pattern!r} matches none of {', '.join(labels)}")
        for label in members:
            if found.setdefault(label, name) != name:
                raise InputError(f"{label} is in two of the `groups`: {found[label]} and {name}")
    for name in set(found.values()) & (set(labels) - found.keys()):
        raise InputError(f"in `groups`, {name} is already the label of a curve outside that group")
    return found


def _pairs(groups: Any) -> list[tuple[str, str]]:
    """Each name with each of its patterns, from a dict or from words ``NAME=PATTERN``."""
    if isinstance(groups, Mapping):
        pairs = [
            (name, each) for name, patterns in groups.items() for each in listed(patterns) or [""]
        ]
    else:
        pairs = [str(word).partition("=")[::2] for word in listed(groups or [])]
    for name, pattern in pairs:
        if not all(
            isinstance(text, str) and text and text.isprintable() for text in (name, pattern)
        ):
            raise InputError(
                f"`groups` takes names with patterns, as in mine=seed*, not {name!r}={pattern!r}"
            )
    return pairs


def check_joinable(
    name: str, runs: Sequence[Curves], asked: Selection, axis: Axis, is_group: bool
) -> None:
    """Refuse to join runs that differ in more than the axis, their draws, sizes and precoders.

    Of the metrics, only those on the axes matter. Across sizes, each run has its own channel file.
    A user's coordinate may stand for any change.
    """
    start = f"in `groups`, {name}" if is_group else f"the curve {name}"
    shown = {asked.measure, axis.name}
    keys = ["ofdm", "estimator", *["channel"] * (is_group or axis.name not in ArraySize.defaults())]
    keys += ["blind_window"] * (is_group and axis.of != "run")
    keys += ["ldpc"] * (is_group or bool(CODED.keys() & shown))
    codes = [code for setting, code in _CODES.items() if setting != axis.name]
    codes += [f"the metric {metric}" for metric in sorted(shown)]
    for one, other in combinations(runs, 2):
        if is_group and one.settings == other.settings:
            raise InputError(f"{start} would take the same run twice")
        if axis.is_own and one.settings["at"][axis.name] != other.settings["at"][axis.name]:
            continue
        for key in keys:
            if key != axis.name and _apart_from(axis, one, key) != _apart_from(axis, other, key):
                raise InputError(f"{start} would join runs whose {key} differs")
        ours, theirs = (run.settings.get("own_code", {}) for run in (one, other))
        for what in codes if not asked.same_code else ():
            if ours.get(what) != theirs.get(what):
                raise InputError(
                    f"{start} would join runs that differ in the code of {what}, or in what it "
                    "holds; if it is the same for your purpose, pass `same_code=True`"
                )


def _apart_from(axis: Axis, run: Curves, key: str) -> Any:
    if not isinstance(value := run.settings.get(key), dict):
        return value
    return {name: value[name] for name in value.keys() - {axis.name, *ArraySize.defaults()}}


def mean_and_range(members: Sequence[Estimate]) -> Estimate:
    """A member with no errors counts as zero. If none has any, the loosest bound holds for all."""
    if all(member.is_bound for member in members):
        return max(members, key=lambda member: member.value)
    values = [0.0 if member.is_bound else member.value for member in members]
    reliable = all(member.reliable and not member.is_bound for member in members)
    return Estimate(fmean(values), min(values), max(values), False, reliable)
