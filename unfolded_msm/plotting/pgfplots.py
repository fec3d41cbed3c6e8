"""Write a chart as a pgfplots picture, to be ``\\input`` in a paper."""

from collections.abc import Iterable
from itertools import compress, groupby
from typing import Any

from unfolded_msm.plotting.chart import FEW_ERRORS, NO_ERRORS, PUBLISHED, Arrow, Chart, Line
from unfolded_msm.plotting.latex_text import escape
from unfolded_msm.plotting.looks import DASHES, Look, Marker, Style

_THIN, _BOLD = "thin, scale=1.6", "line width=1.2pt, scale=1.5"  # for marks made of strokes
# The pgfplots mark nearest to each Matplotlib marker, and its options.
_MARKS: dict[Marker, tuple[str, str]] = {
    "o": ("*", "thin"),
    "s": ("square*", "thin"),
    "^": ("triangle*", "thin, scale=1.3"),
    "v": ("triangle*", "thin, scale=1.3, rotate=180"),
    "<": ("triangle*", "thin, scale=1.3, rotate=90"),
    ">": ("triangle*", "thin, scale=1.3, rotate=270"),
    "D": ("square*", "thin, rotate=45"),
    "d": ("diamond*", "thin, scale=1.3"),
    "8": ("diamond*", "thin, scale=1.3, rotate=90"),
    "p": ("pentagon*", "thin"),
    "h": ("pentagon*", "thin, rotate=180"),
    "H": ("pentagon*", "thin, rotate=90"),
    "x": ("x", _THIN),
    "+": ("+", _THIN),
    "_": ("-", _THIN),
    "X": ("x", _BOLD),
    "P": ("+", _BOLD),
    "*": ("star", _BOLD),
    "1": ("Mercedes star flipped", _THIN),
    "2": ("Mercedes star", _THIN),
    "3": ("Mercedes star", f"{_THIN}, rotate=90"),
    "4": ("Mercedes star", f"{_THIN}, rotate=270"),
    (5, 1, 0): ("triangle*", "thin, scale=1.3, rotate=30"),
    (6, 2, 0): ("asterisk", _THIN),
    (10, 2, 0): ("10-pointed star", _THIN),
}
_RING = "only marks, mark=o, mark size=3.5pt"
_KEYS = {
    FEW_ERRORS: "only marks, mark=o",
    NO_ERRORS: r"legend image code/.code={\draw[->] (0.3cm,3pt) -- (0.3cm,-3pt);}",
    PUBLISHED: _RING,
}


def pgfplots(chart: Chart) -> str:
    """A ``tikzpicture``; the document needs only the ``pgfplots`` package."""
    axis, math = "semilogyaxis" if chart.logarithmic else "axis", chart.style.math
    x_label = escape(chart.x_label, math).replace(" P (", " $P$ (")
    options = [
        *([f"title={{{escape(chart.title, math)}}}"] if chart.title else []),
        f"xlabel={{{x_label}}}, ylabel={{{escape(chart.y_label, math)}}}, grid=major",
        f"ymin={chart.lowest:.10g}, ymax={chart.highest:.10g}",
        # Whole numbers would otherwise get a comma between their thousands.
        "/pgf/number format/1000 sep={}, legend cell align=left",
        *["xmode=log"] * chart.x_is_logarithmic,
        *_ticks(chart),
        *_layout(chart),
    ]
    ends = " ".join(f"({x:g},{chart.highest:.10g})" for x in chart.x_range)
    legend = [(_key(line, chart.style), line.name) for line in chart.lines]
    legend += [(_KEYS[key], key) for key in chart.keys]
    return "\n".join(
        [
            r"% Needs \usepackage{pgfplots}.",
            r"\begin{tikzpicture}",
            f"\\begin{{{axis}}}[",
            ",\n".join(f"  {option}" for option in options) + "]",
            f"\\addplot[draw=none, forget plot] coordinates {{{ends}}};",
            *(command for line in chart.lines for command in _line(line, chart)),
            *(command for arrow in chart.arrows for command in _arrow(arrow, chart.style)),
            *(command for key, name in legend for command in _entry(key, name, chart.style)),
            f"\\end{{{axis}}}",
            r"\end{tikzpicture}%",
            "",
        ]
    )


def _ticks(chart: Chart) -> list[str]:
    at = ",".join(map(str, range(len(chart.x_words))))
    words = ",".join(f"{{{escape(word, chart.style.math)}}}" for word in chart.x_words)
    return [f"xtick={{{at}}}, xticklabels={{{words}}}"] if words else []


def _layout(chart: Chart) -> list[str]:
    style = chart.style
    if not style.in_column:
        return [r"legend pos=outer north east, legend style={font=\small}"]
    columns = style.legend_columns(chart.legend)
    return [
        r"scale only axis, width=\linewidth-48pt, height=0.58\linewidth, font=\footnotesize",
        r"title style={text width=\linewidth-48pt, align=center}, enlarge x limits=0.04",
        "xlabel near ticks, ylabel near ticks, grid style={black!12}",
        f"mark size={style.marker_size / 2.4:.2g}pt, legend columns={columns}",
        "legend style={at={(0.5,0)}, anchor=north, xshift=-18pt, yshift=-26pt, draw=none, "
        "fill=none, inner sep=1pt, cells={align=left}, "
        "/tikz/every even column/.append style={column sep=5pt}}",
    ]


def _colour(look: Look) -> str:
    red, green, blue = bytes.fromhex(look.colour[1:])
    return f"color={{rgb,255:red,{red};green,{green};blue,{blue}}}"


def _stroke(look: Look, style: Style) -> str:
    width = round(0.8 * style.line_width, 2)  # as TeX's plots are smaller
    lengths = enumerate(DASHES[look.dashes])
    pattern = " ".join(f"{('on', 'off')[at % 2]} {width * n:.3g}pt" for at, n in lengths)
    return f"line width={width}pt, {f'dash pattern={pattern}' if pattern else 'solid'}"


def _marks(line: Line, *more: str) -> str:
    mark, options = _MARKS[line.look.marker]
    return f"mark={mark}, mark options={{{', '.join(['solid', options, *more])}}}"


def _key(line: Line, style: Style) -> str:
    return f"{_colour(line.look)}, {_stroke(line.look, style)}, {_marks(line)}"


def _entry(key: str, name: str, style: Style) -> list[str]:
    text = r"\\".join(escape(part, style.math) for part in style.wrapped(name))
    return [f"\\addlegendimage{{{key}}}", f"\\addlegendentry{{{text}}}"]


def _line(line: Line, chart: Chart) -> list[str]:
    # TeX's arithmetic overflows on points far below the axis.
    floor = chart.lowest * 1e-30 if chart.logarithmic else 2 * chart.lowest - chart.highest

    def plot(options: str, pairs: Iterable[tuple[float, float]], end: str = "") -> list[str]:
        coordinates = " ".join(f"({x:g},{max(y, floor):.5e})" for x, y in pairs)
        start = f"\\addplot[{_colour(line.look)}, {options}, forget plot]"
        return [f"{start} coordinates {{{coordinates}}}{end};"] if coordinates else []

    points = list(zip(line.x, line.y, strict=True))
    marked = [(x, y.value) for x, y in compress(points, line.marked())]
    has_band = [does and y.low < y.high for does, y in zip(line.banded, line.y, strict=True)]
    bands, strokes = [], []
    for run in _stretches(points, has_band):
        ends = [(x, y.low) for x, y in run] + [(x, y.high) for x, y in run[::-1]]
        shaded = "draw=none, fill, fill opacity=0.18"
        bands += plot(shaded, ends, " -- cycle") if run[1:] else plot("thin, mark=-", ends)
    for run in _stretches(points, [not y.is_bound for y in line.y]):
        strokes += plot(_stroke(line.look, chart.style), ((x, y.value) for x, y in run))
    doubtful = [(x, y.value) for x, y in compress(points, line.marked(hollow=True))]
    is_filled = _MARKS[line.look.marker][0].endswith("*")  # strokes cannot be hollow
    below = [(x, y.value) for x, y in points] + [(line.x[-1], floor), (line.x[0], floor)]
    return [
        *plot("draw=none, fill, fill opacity=0.08", below if line.is_floor else [], " -- cycle"),
        *bands,
        *strokes,
        *plot(f"only marks, {_marks(line)}", marked),
        *plot(_RING, [*line.published, *([] if is_filled else doubtful)]),
        *plot(f"only marks, {_marks(line, 'fill=white')}", doubtful),
    ]


def _stretches(points: list[Any], chosen: list[bool]) -> list[list[Any]]:
    """Of chosen neighbours, so that nothing is drawn across the others."""
    runs = groupby(zip(chosen, points, strict=True), lambda pair: pair[0])
    return [[point for _, point in run] for is_chosen, run in runs if is_chosen]


def _arrow(arrow: Arrow, style: Style) -> list[str]:
    shift, at = f"xshift={1.2 * style.marker_size * arrow.shift:g}pt", f"{arrow.x:g},{arrow.y:.5e}"
    colour, marks = _colour(arrow.line.look), _marks(arrow.line, "fill=white")
    return [
        f"\\draw[{colour}, ->] ([{shift}]axis cs:{at}) -- ([{shift}, yshift=-8pt]axis cs:{at});",
        f"\\addplot[{colour}, only marks, {marks}, {shift}, forget plot] coordinates {{({at})}};",
    ]
