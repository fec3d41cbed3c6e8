"""Draw charts with Matplotlib, leaving pyplot and its backend alone."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unfolded_msm.io import files
from unfolded_msm.plotting.chart import Chart, Line
from unfolded_msm.plotting.pgfplots import pgfplots

_KEY: dict[str, Any] = {"color": "0.3", "linestyle": "none", "markersize": 5}
_PUBLISHED: dict[str, Any] = {
    "marker": "o",
    "markersize": 9,
    "markerfacecolor": "none",
    "markeredgewidth": 0.8,
}


class NotebookFigure(Figure):
    """A figure that a notebook can show although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=110)


def new_figure(width: float = 7.0, height: float = 4.2) -> Figure:
    """An empty figure of that size in inches."""
    return NotebookFigure(figsize=(width, height), layout="constrained")


def draw(chart: Chart, axes: Any = None) -> Figure:
    """Lines with interval bands. The legend stands beside the axes, where it hides nothing."""
    axes = axes or new_figure().add_subplot()
    axes.set(yscale="log" if chart.logarithmic else "linear", ylim=(chart.lowest, chart.highest))
    axes.set_xlabel(chart.x_label)
    axes.set_ylabel(chart.y_label, parse_math=False, usetex=False)
    axes.set_title(chart.title, fontsize=10, parse_math=False, usetex=False, wrap=True)
    axes.grid(color="0.88", linewidth=0.6)
    if all(type(x) is int for line in chart.lines for x in line.x):
        axes.xaxis.get_major_locator().set_params(integer=True)
    keys = [_draw_line(axes, line) for line in chart.lines]

    shown = [y for line in chart.lines for y in line.y if y.value >= chart.lowest]
    if any(not y.reliable and not y.is_bound for y in shown):
        keys.append(
            Line2D([], [], marker="o", markerfacecolor="white", label="hollow: few errors", **_KEY)
        )
    if any(y.is_bound for y in shown):
        keys.append(Line2D([], [], marker=r"$\downarrow$", label="no errors: upper bound", **_KEY))
    if any(line.published for line in chart.lines):
        keys.append(Line2D([], [], label="published point", **_KEY | _PUBLISHED))
    legend = axes.legend(
        keys,
        ["label"] * len(keys),  # set afterwards, as Matplotlib drops labels that start with "_"
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize=8,
        handlelength=3.2,
        ncols=1 + len(keys) // 22,
    )
    for text, key in zip(legend.get_texts(), keys, strict=True):
        text.set(text=key.get_label(), parse_math=False, usetex=False)
    return axes.figure


def _draw_line(axes: Any, line: Line) -> Line2D:
    x, colour = np.array(line.x), line.look.colour
    value, low, high, bound, reliable = map(np.array, zip(*line.y, strict=True))
    marker = line.look.marker if line.marked else "none"
    look = {"color": colour, "marker": marker, "markersize": 4.5, "linewidth": 1.2}
    (key,) = axes.plot(
        x,
        np.where(bound, np.nan, value),
        linestyle=line.look.dashes,
        markevery=reliable.tolist(),
        label=line.look.label,
        **look,
    )
    axes.fill_between(x, low, high, where=reliable, color=colour, alpha=0.18, linewidth=0)
    doubtful, arrow = ~reliable & ~bound, {"marker": r"$\downarrow$", "markersize": 8}
    if marker not in Line2D.filled_markers:  # strokes cannot be hollow, so they get a ring
        ring = look | {"marker": "o", "markersize": 7, "markerfacecolor": "white"}
        axes.plot(x[doubtful], value[doubtful], linestyle="none", **ring)
    axes.plot(x[doubtful], value[doubtful], linestyle="none", markerfacecolor="white", **look)
    axes.plot(x[bound], value[bound], linestyle="none", **look | arrow)
    if line.published:
        axes.plot(*zip(*line.published, strict=True), linestyle="none", color=colour, **_PUBLISHED)
    return key


def render(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    """A figure as PNG or PDF. Fonts are embedded as TrueType, which journals ask for."""
    content = io.BytesIO()
    undated = {"CreationDate": None} if kind == "pdf" else None
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(content, format=kind, dpi=dpi, metadata=undated)
    return content.getvalue()


def save_figure(figure: Figure, stem: Path) -> None:
    """Write ``stem`` with the suffixes ``.png`` and ``.pdf``."""
    for kind in ("png", "pdf"):
        files.write_for_viewing(Path(f"{stem}.{kind}"), render(figure, kind))


def save(chart: Chart, stem: Path) -> None:
    """Write ``stem`` with the suffixes ``.png``, ``.pdf`` and ``.tex``."""
    save_figure(draw(chart), stem)
    files.write_for_viewing(Path(f"{stem}.tex"), pgfplots(chart))
