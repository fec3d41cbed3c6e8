"""Write results as a LaTeX table, with a row for each curve and a column for each power."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from unfolded_msm.errors import InputError
from unfolded_msm.plotting.axes import POWER
from unfolded_msm.plotting.latex_text import escape
from unfolded_msm.plotting.series import Series, heading, select
from unfolded_msm.results.captions import TIME_NOTES, UNKNOWN, counted, microseconds, shown_in
from unfolded_msm.results.comparisons import Comparison
from unfolded_msm.results.curves import Curves, Point
from unfolded_msm.results.measures import COUNTS, Shown
from unfolded_msm.results.statistics import Estimate
from unfolded_msm.settings.of_plots import TableSettings

_RULE = r"\hline\noalign{\smallskip}"
_RATE = Shown("", is_error_rate=True)


def latex_table(
    results: Sequence[Curves], asked: TableSettings, run_labels: Sequence[str] | None = None
) -> str:
    """A ``tabular`` that needs no package."""
    # The counts have columns of their own, in which every precoder has a place.
    is_count = asked.measure in COUNTS and any(map(counted, results))
    series = select(
        results, replace(asked, measure="ber") if is_count else asked, POWER, run_labels
    )
    shown, counts = shown_in(results, asked.measure), list(COUNTS) * any(map(counted, results))
    powers = [] if is_count else sorted({power for each in series for power in each.x})
    costs = [("Mult. per", "vector"), ("Mult. per", "channel")][: len(counts)]
    costs += [(r"$\mu$s per", "vector")]
    rows: list[list[str]] = []
    for each in series:
        # Braces keep a leading * from the line break before it.
        first, *more = _rows(each, asked, powers, shown)
        rows += [[f"{{{escape(each.name, asked.math)}}}", *first, *_costs(each, counts)], *more]
    width, text = 1 + len(powers) + len(costs), " ".join(cell for row in rows for cell in row[1:])
    reference = escape(asked.reference or "", asked.math)
    notes = {
        "?: rests on few errors": "?" in text,
        "$<$: no errors, so an upper bound": "{<}" in text,
        f"Ratios and gains are over {reference}, with paired 95\\% intervals": bool(reference),
        **{f"{mark}: {note}": mark in text for mark, note in TIME_NOTES.items()},
        "The run was interrupted": not all(result.complete for result in results),
    }
    spanned = f"\\multicolumn{{{len(powers)}}}{{c}}{{{escape(shown.label, asked.math)} at $P$ =}}"
    lines = [
        f"% {escape(heading(results))}",
        f"\\begin{{tabular}}{{@{{}}l*{{{width - 1}}}{{@{{\\hspace{{7pt}}}}r}}@{{}}}}",
        _RULE,
        _row(["", *[spanned] * bool(powers), *(top for top, _ in costs)]),
        _row(["Precoder", *(f"${power:g}$ dB" for power in powers), *(end for _, end in costs)]),
        _RULE,
        *map(_row, rows),
        _RULE,
        *(
            _row([f"\\multicolumn{{{width}}}{{@{{}}l}}{{{note}.}}"])
            for note, is_needed in notes.items()
            if is_needed
        ),
        r"\end{tabular}",
        "",
    ]
    return "\n".join(lines)


def _rows(
    series: Series, asked: TableSettings, powers: Sequence[float], shown: Shown
) -> list[list[str]]:
    """Its values, and then any rows that go under them."""
    if not powers:
        return [[]]
    found = dict(zip(series.x, series.y(asked.measure), strict=True))
    rows = [_cells(found, powers, shown)]
    for word, end in [("lowest", "low"), ("highest", "high")] * series.is_mean:
        ends = {p: Estimate(getattr(y, end), 0, 0) for p, y in found.items() if not y.is_bound}
        rows.append([f"\\quad {word}", *_cells(ends, powers, shown), ""])
    first = series.points[series.x[0]][0]
    if asked.reference is None or (first.precoder == asked.reference and not series.is_mean):
        return rows
    if series.is_mean or any(p not in series.run.points for (p,) in series.points.values()):
        raise InputError("`reference` pairs curves of one run, and cannot take joined ones")
    return rows + _compared(series.run, first, asked, powers)


def _compared(
    run: Curves, point: Point, asked: TableSettings, powers: Sequence[float]
) -> list[list[str]]:
    assert asked.reference is not None
    paired = Comparison(run, point.precoder, asked.reference, asked.measure, asked.target_ber)
    ratios = {row.power_db: row.ratio for row in paired if row.csi_error_std == point.csi_error_std}
    gain = paired.gain_db(csi_error_std=point.csi_error_std)
    cells = [_with_interval(ratios.get(power), ".3g") for power in powers]
    target = _cell(Estimate(asked.target_ber, 0, 0), _RATE)
    spanned = f"\\multicolumn{{{len(powers)}}}{{l}}{{{_with_interval(gain, '.2f')}}}"
    return [["\\quad ratio", *cells], [f"\\quad gain (dB) at {target}", spanned]]


def _with_interval(value: Estimate | None, form: str) -> str:
    """The ends stand below and above the value."""
    if value is None or value.is_bound or value.high == float("inf"):
        return "unresolved"
    middle, low, high = (_number(end, form) for end in value[:3])
    return f"${{{middle}}}_{{{low}}}^{{{high}}}${'' if value.reliable else '?'}"


def _costs(series: Series, counts: Sequence[str]) -> list[str]:
    """Means over the powers shown."""
    points = [point for members in series.points.values() for point in members]
    if series.is_lower_bound:
        return [""] * (len(counts) + 1)
    found = (
        [point.metrics[name].value for point in points if name in point.metrics] for name in counts
    )
    missing = UNKNOWN if counted(series.run) else ""
    return [*(f"{fmean(each):,.0f}" if each else missing for each in found), microseconds(points)]


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _cells(values: dict[float, Estimate], powers: Sequence[float], shown: Shown) -> list[str]:
    return [_cell(values[power], shown) if power in values else "" for power in powers]


def _cell(value: Estimate, shown: Shown) -> str:
    number = _number(value.value, ".1e" if shown.is_error_rate and value.value else shown.form)
    return f"${{<}}{number}$" if value.is_bound else f"${number}${'' if value.reliable else '?'}"


def _number(value: float, form: str) -> str:
    digits, _, exponent = format(value, form).replace("%", r"\%").replace(",", "{,}").partition("e")
    return f"{digits}{{\\cdot}}10^{{{int(exponent)}}}" if exponent else digits
