"""The figures that training sends to TensorBoard."""

import math

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from unfolded_msm.kernels.steps import Step
from unfolded_msm.training.validation import Report
from unfolded_msm.unfolded.network import UnfoldedMSM


def images(network: UnfoldedMSM, report: Report) -> dict[str, np.ndarray]:
    """Each figure as ``[height, width, 3]`` pixels; torch's own converter would load pyplot."""
    figures = {
        "ber": report.result.plot(),
        "constellation": _constellation(report, network.psk.order),
        "steps": _steps(network),
    }
    pixels = {}
    for name, figure in figures.items():
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pixels[name] = np.array(canvas.buffer_rgba())[..., :3]
    return pixels


def _constellation(report: Report, order: int) -> Figure:
    figure = Figure(figsize=(8, 4))
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (name, y) in zip(panels, report.received.items(), strict=True):
        axes.plot(y.real, y.imag, ".", markersize=3)
        for angle in 2 * math.pi * np.arange(min(order // 2, 32)) / order * max(1, order // 64):
            axes.axline((0, 0), (math.cos(angle), math.sin(angle)), color="0.8", linewidth=0.5)
        axes.set(title=f"{name}: received without noise", aspect="equal")
    return figure


def _steps(network: UnfoldedMSM) -> Figure:
    figure = Figure(figsize=(11, 6))
    figure.subplots_adjust(0.05, 0.08, 0.99, 0.95, wspace=0.35, hspace=0.45)
    values = network.steps.detach()[0].T
    for axes, name, row in zip(figure.subplots(3, 5).flat, Step._fields, values, strict=True):
        axes.plot(range(1, len(row) + 1), row, ".-")
        axes.set_title(name, fontsize=10)
    figure.supxlabel("layer", fontsize=10)
    return figure
