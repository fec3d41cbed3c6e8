"""Draw charts with Matplotlib. Outside a notebook, pyplot is left alone."""

import io
import math
import sys
import textwrap
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.path import Path as Outline
from matplotlib.ticker import LogLocator
from matplotlib.transforms import offset_copy

from unfolded_msm.errors import InputError
from unfolded_msm.io.replacing import NewFiles
from unfolded_msm.plotting.chart import FEW_ERRORS, NO_ERRORS, PUBLISHED, Arrow, Chart, Line
from unfolded_msm.plotting.looks import DASHES, POINTS_PER_INCH, Style
from unfolded_msm.plotting.pgfplots import pgfplots

KINDS = "png", "pdf", "tex"
_RING: dict[str, Any] = {"marker": "o", "markerfacecolor": "none", "markeredgewidth": 0.8}
_DOWN = Outline([(0, 0), (0, -1), (-0.18, -0.7), (0, -1), (0.18, -0.7)], [1, 2, 1, 2, 2])
_KEYS: dict[str, dict[str, Any]] = {
    FEW_ERRORS: {"marker": "o", "markerfacecolor": "white", "markersize": 5},
    NO_ERRORS: {"marker": r"$\downarrow$", "markersize": 6, "markeredgewidth": 0.3},
    PUBLISHED: _RING | {"markersize": 9},
}
_AXIS_LETTERS = 36  # fit beside the vertical axis in a column
_ROW = 1.4  # the height of a legend's row, in font sizes
_PREVIEW_DPI, _PRINT_DPI = 160, 600


def draw(chart: Chart, axes: Any = None, *, shown: bool = False) -> Figure:
    """Lines with their bands. The legend stands outside the axes, where it hides nothing."""
    style, labels, is_whole_figure = chart.style, chart.legend, axes is None
    for text in chart.texts if style.math else ():
        _check_typesets(text)
    if is_whole_figure:
        height = style.height + _legend_height(labels, style)
        dpi = _PREVIEW_DPI if style.in_column else None
        axes = new_figure(style.width, height, dpi=dpi, shown=shown).add_subplot()
    _draw_axes(axes, chart)
    keys = [_draw_line(axes, line, style) for line in chart.lines]
    keys += [Line2D([], [], color="0.3", linestyle="none", **_KEYS[key]) for key in chart.keys]
    for line in (line for line in chart.lines if line.is_floor):
        top = [y.value for y in line.y]
        axes.fill_between(
            line.x, min(*top, chart.lowest), top, color=line.look.colour, alpha=0.08, lw=0
        )
    for arrow in chart.arrows:
        _draw_arrow(axes, arrow, style)

    owner, place = _legend_place(axes, style, is_whole_figure)
    legend = owner.legend(
        keys,
        ["label"] * len(keys),  # set afterwards, as Matplotlib drops labels that start with "_"
        frameon=False,
        prop={"size": style.legend_size, "family": style.font},
        ncols=style.legend_columns(labels),
        **place,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text="\n".join(style.wrapped(label)), **_as_text(style))
    return axes.figure


def _as_text(style: Style) -> dict[str, bool]:
    return {"parse_math": style.math, "usetex": False}


def _check_typesets(text: str) -> None:
    """Now, and not when the figure is first shown."""
    try:
        if "$" in text:
            MathTextParser("path").parse(text)
    except ValueError as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"with `math`, Matplotlib cannot typeset {text!r}: {reason}") from error


def _draw_axes(axes: Any, chart: Chart) -> None:
    style, as_text = chart.style, _as_text(chart.style)
    font = {"fontsize": style.font_size, "fontfamily": style.font} if style.font else {}
    axes.set(yscale="log" if chart.logarithmic else "linear", ylim=(chart.lowest, chart.highest))
    if chart.x_is_logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))  # the labels of more would overlap
        middle = math.sqrt(math.prod(chart.x_range))
        axes.update_datalim([(middle * by, chart.highest) for by in (0.3, 3)], updatey=False)
    axes.update_datalim([(x, chart.highest) for x in chart.x_range], updatey=False)
    axes.set_xlabel(chart.x_label, **font, **as_text)
    axes.set_ylabel("\n".join(style.wrapped(chart.y_label, _AXIS_LETTERS)), **font, **as_text)
    # Matplotlib's own wrapping takes text between dollar signs for math, whatever it is told.
    has_dollars = chart.title.count("$") > 1
    fills = has_dollars and not style.math
    title = textwrap.fill(chart.title, style.title_letters) if fills else chart.title
    size = {"fontsize": style.font_size} | font
    axes.set_title(title, **size, wrap=not has_dollars, pad=9, **as_text)
    axes.grid(color="0.88", linewidth=0.5 * style.line_width)
    if style.font:
        axes.tick_params(which="both", labelsize=style.font_size, labelfontfamily=style.font)
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_offset_text().set(**font)
    if chart.x_words:
        axes.set_xticks(range(len(chart.x_words)), chart.x_words, **as_text)
    elif axes.get_xscale() == "linear":
        axes.locator_params("x", steps=[1, 2, 5, 10], integer=chart.has_whole_x)


def _legend_height(labels: list[str], style: Style) -> float:
    """What it adds to the figure, in inches."""
    rows = math.ceil(sum(map(len, map(style.wrapped, labels))) / style.legend_columns(labels))
    return style.in_column * rows * _ROW * style.legend_size / POINTS_PER_INCH


def _legend_place(axes: Any, style: Style, is_whole_figure: bool) -> tuple[Any, dict[str, Any]]:
    if not style.in_column:
        return axes, {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "handlelength": 3.2}
    tight = {"handlelength": 2.6, "handletextpad": 0.4, "columnspacing": 1.0, "labelspacing": 0.3}
    if is_whole_figure:
        return axes.figure, tight | {"loc": "outside lower center", "borderpad": 0}
    below = offset_copy(axes.transAxes, axes.figure, y=-3 * style.font_size, units="points")
    return axes, tight | {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": below,
    }


def _look(line: Line, style: Style) -> dict[str, Any]:
    marker = line.look.marker
    has_arms = marker not in Line2D.filled_markers or marker in ("P", "X", "*")
    return {
        "color": line.look.colour,
        "marker": marker,
        "markersize": style.marker_size * (1.4 if has_arms else 1),
        "markeredgewidth": 0.6 * style.line_width,
        "linewidth": style.line_width,
    }


def _draw_line(axes: Any, line: Line, style: Style) -> Line2D:
    x, colour, look = np.array(line.x), line.look.colour, _look(line, style)
    value, low, high, bound, _ = map(np.array, zip(*line.y, strict=True))
    banded, doubtful = np.array(line.banded), line.marked(hollow=True)
    (key,) = axes.plot(
        x,
        np.where(bound, np.nan, value),
        linestyle=(0, DASHES[line.look.dashes]) if DASHES[line.look.dashes] else "-",
        markevery=line.marked(),
        label=line.name,
        **look,
    )
    axes.fill_between(x, low, high, where=banded, color=colour, alpha=0.18, linewidth=0)
    alone = banded & ~np.r_[False, banded[:-1]] & ~np.r_[banded[1:], False]  # so it gets a bar
    axes.vlines(x[alone], low[alone], high[alone], color=colour, linewidth=0.6 * style.line_width)
    if look["marker"] not in Line2D.filled_markers:  # strokes cannot be hollow, so they get a ring
        ring = {"marker": "o", "markersize": 1.8 * style.marker_size, "markerfacecolor": "white"}
        axes.plot(x[doubtful], value[doubtful], linestyle="none", **look | ring)
    axes.plot(x[doubtful], value[doubtful], linestyle="none", markerfacecolor="white", **look)
    if line.published:
        marks = zip(*line.published, strict=True)
        axes.plot(*marks, linestyle="none", color=colour, **_KEYS[PUBLISHED])
    return key


def _draw_arrow(axes: Any, arrow: Arrow, style: Style) -> None:
    shift = 1.3 * style.marker_size * arrow.shift
    beside = offset_copy(axes.transData, axes.figure, x=shift, units="points")
    look = _look(arrow.line, style) | {"linestyle": "none", "transform": beside}
    shaft = {"marker": _DOWN, "markersize": 4.4 * style.marker_size, "markerfacecolor": "none"}
    axes.plot(arrow.x, arrow.y, **look | shaft)
    axes.plot(arrow.x, arrow.y, markerfacecolor="white", **look)


def stem_of(path: Path) -> Path:
    """Without a suffix of ``KINDS``. That of another image format is refused."""
    kind = path.suffix[1:].lower()
    if kind not in KINDS and kind in (*FigureCanvasBase.get_supported_filetypes(), "bmp", "emf"):
        raise InputError(
            f"`out` is written as {', '.join(KINDS)}; for {kind}, call savefig on the figure"
        )
    return path.with_suffix("") if kind in KINDS else path


def save(chart: Chart, stem: Path, new: NewFiles) -> None:
    """Write ``stem`` with the suffixes of ``KINDS``."""
    save_figure(draw(chart), stem, new, _PRINT_DPI if chart.style.in_column else 200)
    new.write_for_viewing(Path(f"{stem}.tex"), pgfplots(chart))


class NotebookFigure(Figure):
    """A figure that a notebook shows once, whether or not pyplot knows it."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=110)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if self.canvas.manager is not None:  # or pyplot would show it again when the cell ends
            sys.modules["matplotlib.pyplot"].close(self)
        return {}


def new_figure(
    width: float = 7.0, height: float = 4.2, *, dpi: int | None = None, shown: bool = False
) -> Figure:
    """An empty figure of that size in inches. If ``shown``, a notebook's ``plt.show()`` has it."""
    options: dict[str, Any] = {"figsize": (width, height), "dpi": dpi, "layout": "constrained"}
    if shown and _draws_inline():
        from matplotlib import pyplot

        return pyplot.figure(FigureClass=NotebookFigure, **options)
    return NotebookFigure(**options)


def _draws_inline() -> bool:
    """Asking Matplotlib for its backend would choose one, so this reads the bare setting."""
    is_interactive = "IPython" in sys.modules and sys.modules["IPython"].get_ipython() is not None
    return is_interactive and "inline" in str(dict.get(matplotlib.rcParams, "backend"))


def render(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    """A figure as PNG or PDF. Fonts are embedded as TrueType, which journals ask for."""
    content = io.BytesIO()
    undated = {"CreationDate": None} if kind == "pdf" else None
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(content, format=kind, dpi=dpi, metadata=undated)
    return content.getvalue()


def save_figure(figure: Figure, stem: Path, new: NewFiles, dpi: int = 200) -> None:
    """Write ``stem`` with the suffixes ``.png`` and ``.pdf``."""
    for kind in ("png", "pdf"):
        new.write_for_viewing(Path(f"{stem}.{kind}"), render(figure, kind, dpi))
