"""A sweep's curves with the means to show, draw and save them."""

import html
from pathlib import Path
from typing import Any, Self

from unfolded_msm.errors import InputError, check_choice
from unfolded_msm.evaluation.captions import table, title, warnings_of
from unfolded_msm.evaluation.curves import Curves
from unfolded_msm.evaluation.metric_names import file_stem
from unfolded_msm.evaluation.result_files import as_json, as_rows, read_result
from unfolded_msm.evaluation.runs.store import result_files
from unfolded_msm.io import files
from unfolded_msm.io.csv_writing import csv_text
from unfolded_msm.plotting.chart import AXES, Chart, chart, spectrum_chart


class BERResult(Curves):
    """BER curves. In a notebook it shows as a table; ``pandas.DataFrame(result.points)`` works.

    Attributes:
        points: One per precoder, CSI error and power, with the columns of ``ber.csv``.
        settings: What was simulated.
        versions: Of this package and those it computes with.
        spectra: With OFDM, one for each curve.
        metrics: The names in its points' ``metrics``.
    """

    @classmethod
    def load(cls, path: files.PathLike) -> Self:
        """Read ``ber.json``, given the file or its folder."""
        return cls(**vars(read_result(path)))

    def plot(
        self,
        axes: Any = None,
        *,
        measure: str = "ber",
        against: str = "power",
        metric: str | None = None,
    ) -> Any:
        """Draw on Matplotlib ``axes``, or on a new figure. Returns the figure.

        Args:
            measure: ``"ber"``, ``"spectrum"``, or one of ``metrics``.
            against: ``"power"``, ``"csi-error-std"``, or ``"layer"`` for labels ``[layer K]``.
            metric: Another name for ``measure``.
        """
        from unfolded_msm.plotting import plots

        return plots.draw(_chart(self, metric or measure, against), axes)

    def save(self, folder: files.PathLike, *, overwrite: bool = False) -> None:
        """Write ``ber.csv``, ``ber.json`` and each plot as ``.png``, ``.pdf`` and ``.tex``."""
        with files.locked_folder(files.as_path(folder)) as out:
            if not overwrite and any((out / name).exists() for name in result_files(plotted(self))):
                raise InputError(
                    f"{out} already holds results; pass overwrite=True to replace them"
                )
            write(self, out)

    def __repr__(self) -> str:
        rows = table(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.rjust, row, widths)) for row in rows)
        return "\n".join([title(self), *lines, *warnings_of(self)])

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in table(self))
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in warnings_of(self))
        return f"<table><caption>{html.escape(title(self))}</caption>{body}</table>{notes}"


def plotted(curves: Curves) -> list[str]:
    """The measures that get a plot of their own."""
    asked = ["gmi", "bler", *curves.settings.get("metrics", ())]
    metrics = [name for name in curves.metrics if name in asked]
    return ["ber", *metrics, *["spectrum"] * bool(curves.spectra)]


def write(curves: Curves, folder: Path) -> None:
    """Every file of a result, into a locked folder."""
    files.write_json(folder / "ber.json", as_json(curves))
    files.write_for_viewing(folder / "ber.csv", csv_text(as_rows(curves)))

    from unfolded_msm.plotting import plots

    for measure in plotted(curves):
        plots.save(_chart(curves, measure, "power"), folder / file_stem(measure))


def _chart(curves: Curves, measure: str, against: str) -> Chart:
    check_choice("against", against, AXES)
    if measure != "spectrum":
        return chart([curves], measure=measure, against=against)
    if not curves.spectra:
        raise InputError("only a run with OFDM has a spectrum")
    return spectrum_chart(curves)
