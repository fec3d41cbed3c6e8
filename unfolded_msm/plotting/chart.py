"""What a plot shows, apart from how it is drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from unfolded_msm.errors import InputError
from unfolded_msm.plotting.axes import POWER, axis_of
from unfolded_msm.plotting.groups import mean_and_range
from unfolded_msm.plotting.latex_text import check_math
from unfolded_msm.plotting.looks import STYLES, Family, Look, Style, looks_of
from unfolded_msm.plotting.series import Series, family_of, heading, select
from unfolded_msm.results.captions import curve_name, shown_in, title
from unfolded_msm.results.curves import Curves, by_curve
from unfolded_msm.results.measures import SHOWN
from unfolded_msm.results.statistics import Estimate
from unfolded_msm.settings.of_plots import PlotSettings

FEW_ERRORS, NO_ERRORS, PUBLISHED = "hollow: few errors", "no errors: upper bound", "published point"
_MARKERS = 9  # on a line of many points
_SAME_PLACE = 0.08  # of the vertical axis, which is about the length of an arrow


@dataclass(frozen=True)
class Line:
    """Estimates at rising ``x``.

    Attributes:
        published: Another source's points, to be marked.
        mark_every: Of the points.
        is_mean: Its band is then a range, which holds even where an interval would not.
        is_floor: No curve can lie below it.
    """

    name: str
    look: Look
    x: Sequence[float]
    y: Sequence[Estimate]
    published: Sequence[tuple[float, float]] = ()
    mark_every: int = 1
    is_mean: bool = False
    is_floor: bool = False

    def marked(self, hollow: bool = False) -> list[bool]:
        """Which points get a full marker, or a hollow one."""
        suits = (bool(y.reliable) != hollow and not y.is_bound for y in self.y)
        return [does and at % self.mark_every == 0 for at, does in enumerate(suits)]

    @property
    def banded(self) -> list[bool]:
        return [bool(y.reliable or self.is_mean) and not y.is_bound for y in self.y]

    def is_amid_bounds(self, at: int) -> bool:
        return 0 < at < len(self.y) - 1 and self.y[at - 1].is_bound and self.y[at + 1].is_bound


class Arrow(NamedTuple):
    """An upper bound. ``shift`` moves it sideways, in markers, off others at the same place."""

    line: Line
    x: float
    y: float
    shift: float = 0.0


@dataclass(frozen=True)
class Chart:
    """``lowest`` and ``highest`` are the limits of the vertical axis.

    Attributes:
        x_words: What stands at 0, 1, 2 and so on, if x is no number.
    """

    title: str
    lines: Sequence[Line]
    lowest: float
    highest: float
    x_label: str = POWER.label
    y_label: str = SHOWN["ber"].label
    logarithmic: bool = True
    style: Style = STYLES["screen"]
    x_is_logarithmic: bool = False
    x_words: Sequence[str] = ()

    @property
    def arrows(self) -> list[Arrow]:
        """Of a line's consecutive bounds the first and the last, as all would crowd the axis."""
        arrows = [
            Arrow(line, x, y.value)
            for line in self.lines
            for at, (x, y) in enumerate(zip(line.x, line.y, strict=True))
            if y.is_bound and y.value >= self.lowest and not line.is_amid_bounds(at)
        ]
        shifted = []
        for at, arrow in enumerate(arrows):
            crowd = [index for index, other in enumerate(arrows) if self._meet(arrow, other)]
            shifted.append(arrow._replace(shift=crowd.index(at) - (len(crowd) - 1) / 2))
        return shifted

    @property
    def keys(self) -> list[str]:
        """What the legend must explain besides the lines."""
        shown = [y for line in self.lines for y in line.y if y.value >= self.lowest]
        needed = {
            FEW_ERRORS: any(not y.reliable and not y.is_bound for y in shown),
            NO_ERRORS: bool(self.arrows),
            PUBLISHED: any(line.published for line in self.lines),
        }
        return [key for key, is_needed in needed.items() if is_needed]

    @property
    def legend(self) -> list[str]:
        """The lines' names, then the keys."""
        return [*(line.name for line in self.lines), *self.keys]

    @property
    def texts(self) -> list[str]:
        """All that may hold a user's words."""
        return [self.title, self.x_label, self.y_label, *self.x_words, *self.legend]

    @property
    def x_range(self) -> tuple[float, float]:
        """Of all points, including those that are not drawn."""
        return min(line.x[0] for line in self.lines), max(line.x[-1] for line in self.lines)

    @property
    def has_whole_x(self) -> bool:
        return all(type(x) is int for line in self.lines for x in line.x)

    def _meet(self, one: Arrow, other: Arrow) -> bool:
        near = _SAME_PLACE * math.log(self.highest / self.lowest)
        return one.x == other.x and abs(math.log(one.y / other.y)) < near


def chart(
    results: Sequence[Curves],
    asked: PlotSettings | None = None,
    run_labels: Sequence[str] | None = None,
) -> Chart:
    """One run, or several overlaid with a label each."""
    asked = asked or PlotSettings()
    is_spectrum, style = asked.measure == "spectrum", replace(STYLES[asked.style], math=asked.math)
    is_profile = any(asked.measure in run.settings.get("profiles", ()) for run in results)
    draw = _profile if is_profile else _measured
    drawing = _spectrum(results, asked) if is_spectrum else draw(results, asked, run_labels)
    usual = "" if style.in_column and all(r.complete for r in results) else drawing.title
    drawing = replace(drawing, title=usual if asked.title is None else asked.title, style=style)
    for text in drawing.texts if asked.math else ():
        check_math(text)
    return drawing


def _measured(
    results: Sequence[Curves], asked: PlotSettings, run_labels: Sequence[str] | None
) -> Chart:
    axis, shown = axis_of(results, asked.against), shown_in(results, asked.measure)
    series = select(results, asked, axis, run_labels)
    lines = [
        Line(
            each.name,
            look,
            each.x,
            each.y(asked.measure),
            is_mean=each.is_mean,
            is_floor=each.is_lower_bound,
        )
        for each, look in zip(series, looks_of(_families(series)), strict=True)
    ]
    values = [y.value for line in lines for y in line.y]
    is_logarithmic = shown.is_error_rate or (shown.is_cost and min(values) > 0)
    if shown.is_error_rate:
        bits = max(p.bits for each in series for points in each.points.values() for p in points)
        limits = _log_limits(lines, bits, asked.min_ber)
    else:
        limits = (min(values) / 2, max(values) * 2) if is_logarithmic else _linear_limits(lines)
    drawing = Chart(heading(results, axis), lines, *limits, axis.label, shown.label, is_logarithmic)
    is_cost = axis.is_cost and drawing.x_range[0] > 0
    return replace(drawing, x_is_logarithmic=is_cost, x_words=axis.words)


def _families(series: Sequence[Series]) -> list[Family]:
    """A single point shows no dashes, so it cannot share its marker."""
    longest: dict[tuple[str, ...], Series] = {}
    for each in sorted(series, key=lambda each: -len(each.x)):
        longest.setdefault(each.family[:2], each)
    return [
        each.family
        if each.x[1:] or each is longest[each.family[:2]]
        else each.family._replace(name=f"only {each.label}")
        for each in series
    ]


def _log_limits(lines: Sequence[Line], bits: int, lowest: float | None) -> tuple[float, float]:
    values = [y.value for line in lines for y in line.y]
    highest = min(1.0, 10.0 ** math.ceil(math.log10(max(values))))
    if lowest is None:
        # Far below one error in the whole run, an exact average says little about rare vectors.
        # A bound needs room below it for its arrow.
        ends = [y.value / (2 if y.is_bound else 1) for line in lines for y in line.y]
        lowest = min(10.0 ** math.floor(math.log10(max(min(ends), 0.1 / bits))), highest / 10)
    return lowest, max(highest, 10 * lowest)


def _linear_limits(lines: Sequence[Line]) -> tuple[float, float]:
    ends = [end for line in lines for y in line.y for end in y[: 3 if y.reliable else 1]]
    room = 0.05 * (max(ends) - min(ends)) or 0.05 * abs(ends[0]) or 1
    return min(ends) - room, max(ends) + room


def _profile(
    results: Sequence[Curves], asked: PlotSettings, run_labels: Sequence[str] | None
) -> Chart:
    """A line for each curve, at the powers asked for or else at the highest."""
    name, records = asked.measure, [run.settings.get("profiles", {}) for run in results]
    if asked.against != "power" or any(each.get(name) != records[0].get(name) for each in records):
        raise InputError(f"the profile {name} needs its one axis in every run, and no `against`")
    series, x = select(results, asked, POWER, run_labels), records[0][name]["axis"]
    powers = sorted(set(asked.power_db or [max(each.x[-1] for each in series)]))
    for each in (each for each in series if not each.points.keys() & powers):
        raise InputError(f"{each.name} was not swept at {powers[0]:g} dB; see `power_db`")
    drawn = [(each, db) for each in series for db in powers if db in each.points]
    order, lines = sorted(range(len(x)), key=x.__getitem__), []
    for (each, db), look in zip(drawn, looks_of([each.family for each, _ in drawn]), strict=True):
        curves = [list(map(Estimate, *point.profiles[name])) for point in each.points[db]]
        members = [[curve[at] for curve in curves] for at in order]
        y = [mean_and_range(here) if each.is_mean else here[0] for here in members]
        label = f"{each.name}, {db:g} dB" if powers[1:] else each.name
        lines.append(Line(label, look, sorted(x), y, (), -(-len(x) // _MARKERS), each.is_mean))
    text = heading(results) + ("" if powers[1:] else f", {powers[0]:g} dB")
    return Chart(text, lines, *_linear_limits(lines), records[0][name]["label"], name, False)


def _spectrum(results: Sequence[Curves], asked: PlotSettings) -> Chart:
    """Each curve's spectrum at the antennas, and at the users where that is known."""
    result, only = results[0], asked.precoders
    if not result.spectra:
        raise InputError("only a run with OFDM has a spectrum")
    if results[1:] or asked.groups or asked.power_db or asked.against != "power":
        raise InputError(
            "a spectrum is that of one run at its highest power; "
            "leave out `groups`, `power_db` and `against`"
        )
    select(results, replace(asked, measure="ber"))  # checks the precoders' names
    curves, lines = by_curve(result), []
    spectra = [spectrum for spectrum in result.spectra if not only or spectrum.precoder in only]
    names = [curve_name(result, curves[s.precoder, s.csi_error_std][0]) for s in spectra]
    # Dashes tell the two places apart, so each curve needs a marker of its own.
    kinds = [family_of(result, spectrum.precoder).kind for spectrum in spectra]
    looks = looks_of([Family(*pair) for pair in zip(names, kinds, strict=True)])
    for spectrum, name, look in zip(spectra, names, looks, strict=True):
        x, every = spectrum.subcarrier, -(-len(spectrum.subcarrier) // _MARKERS)
        for place, dashes in [("antennas", "solid"), ("users", "dashed")]:
            if levels := getattr(spectrum, place):
                y, dashed = [Estimate(db, db, db) for db in levels], replace(look, dashes=dashes)
                lines.append(Line(f"{name}, at the {place}", dashed, x, y, mark_every=every))
    text = f"{title(result)}, {result.spectra[0].power_db:g} dB"
    top = max([5.0, *(y.value + 1 for line in lines for y in line.y)])
    return Chart(text, lines, -30, top, "Subcarrier", "Power over the used band's (dB)", False)
