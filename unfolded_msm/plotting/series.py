"""From results to the named series of values that a plot draws and a table lists."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from unfolded_msm.errors import InputError, check_choice
from unfolded_msm.plotting.axes import CSI_ERROR, POWER, Axis, places
from unfolded_msm.plotting.groups import check_joinable, group_of_each, mean_and_range
from unfolded_msm.plotting.looks import Family
from unfolded_msm.results.captions import (
    architecture_of,
    counted,
    is_lower_bound,
    marks_of,
    method_of,
    model_mark,
    shown_in,
    time_mark,
    title,
    title_parts,
    untagged,
)
from unfolded_msm.results.curves import Curves, Point, estimate, measures
from unfolded_msm.results.measures import TIME
from unfolded_msm.results.statistics import Estimate
from unfolded_msm.settings.of_plots import Selection
from unfolded_msm.settings.of_precoders import Name


@dataclass(frozen=True)
class Series:
    """The points at each x. Only a group can have several at one."""

    label: str
    family: Family
    points: dict[float, list[Point]]
    run: Curves  # the first that it has points of

    @property
    def x(self) -> list[float]:
        return sorted(self.points)

    @property
    def name(self) -> str:
        """Says so if it is a mean, whose band is then no confidence interval."""
        counts = sorted({len(members) for members in self.points.values()})
        of = f"{counts[0]} to {counts[-1]}" if counts[1:] else counts[0]
        return self.label if counts == [1] else f"{self.label}, mean of {of}"

    @property
    def is_mean(self) -> bool:
        return any(members[1:] for members in self.points.values())

    @property
    def is_lower_bound(self) -> bool:
        return is_lower_bound(self.run, next(iter(self.points.values()))[0].precoder)

    def y(self, measure: str) -> list[Estimate]:
        found = ([estimate(point, measure) for point in self.points[x]] for x in self.x)
        return [mean_and_range(members) if self.is_mean else members[0] for members in found]


def select(
    results: Sequence[Curves],
    asked: Selection,
    axis: Axis = POWER,
    run_labels: Sequence[str] | None = None,
) -> list[Series]:
    """Against anything but the power, each power has a series of its own."""
    _check(results, asked)
    labels = list(dict.fromkeys(point.precoder for result in results for point in result.points))
    groups, along = group_of_each(labels, asked.groups), _along(results, axis)
    differing = [name for name in _unshared(results, axis) if name not in along]
    shows_time = TIME in (axis.name, asked.measure) and shown_in(results, TIME).is_cost
    found: dict[tuple[str, int | None], Series] = {}
    joined: dict[tuple[str, int | None, bool], dict[int, Curves]] = {}
    for run, point, x, name in _placed(results, asked, axis):
        result, group = results[run], groups.get(point.precoder)
        words = [group] if group else [name, *model_mark(result, point.precoder)]
        words += [run_labels[run]] if run_labels and not group else []
        words += _details(result, point, axis, differing, along)
        words += time_mark(result, point) if shows_time else []
        label = ", ".join(words)
        key = label, run if run_labels and not group and axis.of != "run" else None
        series = found.setdefault(
            key, Series(label, family_of(result, point.precoder, group), {}, result)
        )
        if not (group or axis.is_own or asked.same_code):
            _check_same_precoder(series, result, point, axis)
        members = series.points.setdefault(x, [])
        joined.setdefault((*key, bool(group)), {})[run] = result
        if group or not members:
            members.append(point)
        elif members != [point]:  # but runs may repeat a rival
            raise InputError(
                f"two curves give {label} at {x:g} {axis.name}; average them with `groups`, "
                "or tell their runs apart with `labels`"
            )
    for (label, _, is_group), runs in joined.items():
        check_joinable(label, list(runs.values()), asked, axis, is_group)
    return list(found.values())


def _check_same_precoder(series: Series, run: Curves, point: Point, axis: Axis) -> None:
    """Along anything but the power, its iterations may change."""
    first = next(iter(series.points.values()), [point])[0]
    names = [
        each.settings.get("methods", {}).get(p.precoder)
        for each, p in [(series.run, first), (run, point)]
    ]
    if run is series.run or None in names:
        return
    one, other = (
        name if axis == POWER else Name.of(name)._replace(iterations=None) for name in names
    )
    if one != other:
        raise InputError(
            f"the curve {series.label} would join {' and '.join(names)}; "
            "tell their runs apart with `labels`"
        )


def heading(results: Sequence[Curves], axis: Axis = POWER) -> str:
    """What all the runs share. What differs is left to the axis or the series' names."""
    without = _unshared(results, axis)
    return "; ".join(dict.fromkeys(title(result, axis.name, without) for result in results))


def family_of(result: Curves, label: str, group: str | None = None) -> Family:
    name, method = Name.of(untagged(label)[0]), Name.of(method_of(result, label))
    kind = architecture_of(result, label, method.base) or method.base
    return Family(Name.of(group).base if group else name.base, kind, method.suffix)


def _check(results: Sequence[Curves], asked: Selection) -> None:
    points = [point for result in results for point in result.points]
    known = [name for point in points for name in [*measures(point), *point.profiles]]
    check_choice("`measure`", asked.measure, dict.fromkeys(known))
    present = dict.fromkeys(point.precoder for point in points)
    for name in asked.precoders or ():
        if not isinstance(name, str) or name not in present:
            raise InputError(f"no run has the precoder {name}; they have {', '.join(present)}")
    swept = sorted({point.power_db for point in points})
    for power in set(asked.power_db or ()) - set(swept):
        raise InputError(f"no run has {power:g} dB; they have {', '.join(f'{p:g}' for p in swept)}")


def _chosen(result: Curves, asked: Selection) -> list[Point]:
    named = [*result.metrics, *counted(result), *result.settings.get("profiles", ())]
    only, has_measure = asked.precoders, asked.measure in named
    return [
        point
        for point in result.points
        if (not only or point.precoder in only)
        and (not asked.power_db or point.power_db in asked.power_db)
        and (asked.measure in point.metrics | point.profiles or not has_measure)  # or others do
        and not (asked.measure == TIME and is_lower_bound(result, point.precoder))
    ]


def _placed(
    results: Sequence[Curves], asked: Selection, axis: Axis
) -> list[tuple[int, Point, float, str]]:
    """The points that have an x, after their run, with that x and the name of their series.

    The lower bound holds at any effort, so it spans such an axis.
    """
    placed, spanning, unplaced = [], [], []
    for run, result in enumerate(results):
        for point in _chosen(result, asked):
            if axis.is_effort and is_lower_bound(result, point.precoder):
                spanning.append((run, point))
            elif place := axis.place(result, point):
                placed.append((run, point, *place))
            else:
                unplaced.append(point.precoder)
    if not placed:
        raise InputError(f"the runs have no points to draw against the {axis.name}")
    if names := ", ".join(dict.fromkeys(unplaced)):
        warnings.warn(
            f"Not drawn, as the runs record no {axis.name} for them: {names}. "
            "Naming the others as `precoders` ends this warning.",
            stacklevel=1,
        )
    ends = {end(x for _, _, x, _ in placed) for end in (min, max)}
    return placed + [(run, point, x, point.precoder) for run, point in spanning for x in ends]


def _unshared(results: Sequence[Curves], axis: Axis) -> list[str]:
    """The parts of their titles in which the runs differ, and any single power or CSI error."""
    parts: list[dict[str, Any]] = [title_parts(result, axis.name) for result in results]
    for name in ("power_db", "csi_error_std"):
        if all(len(result.settings[name]) == 1 for result in results):
            for each, result in zip(parts, results, strict=True):
                each[name] = result.settings[name][0]
    names = dict.fromkeys(name for each in parts for name in each)
    return [name for name in names if len({each.get(name) for each in parts}) > 1]


def _along(results: Sequence[Curves], axis: Axis) -> list[str]:
    """Those that change only with a user's coordinate, and so are what it means."""
    if not axis.is_own:
        return []
    at: dict[Any, list[Curves]] = {}
    for result in results:
        at.setdefault(places(result.settings).get(axis.name), []).append(result)
    apart = {name for runs in at.values() for name in _unshared(runs, axis)}
    if along := [name for name in _unshared(results, axis) if name not in apart]:
        warnings.warn(
            f"Along {axis.name}, the runs also change in: {', '.join(along)}.", stacklevel=1
        )
    return along


def _details(
    result: Curves, point: Point, axis: Axis, differing: list[str], along: list[str]
) -> list[str]:
    """Whatever must keep two points out of one series."""
    parts = title_parts(result, axis.name)
    marks = marks_of(result, point, CSI_ERROR.name if CSI_ERROR.name in along else axis.name)
    told = [name for name in differing if name in parts]
    details = [parts[name] for name in told if name != "receiver" or point.receiver not in marks]
    return (
        details + marks + [f"{point.power_db:g} dB"] * (axis != POWER and "power_db" not in along)
    )
