"""A sweep's curves with the means to show, draw and save them."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.captions import UNKNOWN
from unfolded_msm.evaluation.comparisons import Comparison
from unfolded_msm.evaluation.curves import Curves
from unfolded_msm.evaluation.metric_names import file_stem
from unfolded_msm.evaluation.result_files import as_json, as_rows, read_result
from unfolded_msm.evaluation.runs.store import result_files
from unfolded_msm.io import files
from unfolded_msm.io.files import csv_text
from unfolded_msm.io.replacing import replacing
from unfolded_msm.plotting.chart import chart
from unfolded_msm.settings.of_plots import PlotSettings, listed
from unfolded_msm.sweeps.joined import JoinedResults, Presentable


class BERResult(Presentable, Curves):
    """BER curves. Printed, or in a notebook, it shows as a table.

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

    @staticmethod
    def join(results: Iterable[Any], labels: Sequence[str] | None = None) -> JoinedResults:
        """Gather runs, for one :meth:`plot`, :meth:`latex` or :meth:`records`.

        Curves of the same name become one, against whatever sets the runs apart.

        Args:
            results: From :func:`simulate_ber` or :meth:`load`, or joined ones.
            labels: One for each run, which keeps their curves apart.
        """
        runs = (run for each in listed(results) for run in getattr(each, "runs", [each]))
        return JoinedResults(tuple(runs), None if labels is None else listed(labels))

    def compare(
        self, precoder: str, reference: str, *, target_ber: float = 1e-3, measure: str = "ber"
    ) -> Comparison:
        """One curve against another, with 95% intervals over the channels that they share.

        Args:
            precoder: A curve's label.
            reference: That of the curve to compare it with.
            target_ber: At which the gain in dB is taken.
            measure: Or another error rate, such as ``"ser"`` or ``"bler"``.

        Returns:
            Rows of ``power_db``, ``csi_error_std`` and ``ratio``, which has ``value``, ``low``,
            ``high`` and ``reliable``. Its ``gain_db()`` gives the same for the power saved.
        """
        return Comparison(self, precoder, reference, measure, target_ber)

    def save(self, folder: files.PathLike, *, overwrite: bool = False) -> None:
        """Write ``ber.csv``, ``ber.json`` and each plot as ``.png``, ``.pdf`` and ``.tex``."""
        with files.locked_folder(files.as_path(folder)) as out:
            if not overwrite and any((out / name).exists() for name in result_files(plotted(self))):
                raise InputError(
                    f"{out} already holds results; pass overwrite=True to replace them"
                )
            write(self, out)

    @property
    def _labelled(self) -> tuple[Sequence[Curves], None]:
        return [self], None


def plotted(curves: Curves) -> list[str]:
    """The measures that get a plot of their own."""
    asked = ["gmi", "bler", *curves.settings.get("metrics", ())]
    profiles = {name: None for point in curves.points for name in point.profiles}
    metrics = [name for name in ["ser", *curves.metrics, *profiles] if name in asked]
    return ["ber", *metrics, *["spectrum"] * bool(curves.spectra)]


def write(curves: Curves, folder: Path) -> None:
    """Every file of a result, into a locked folder, in place of all those of an earlier one."""
    from unfolded_msm.plotting import plots

    with replacing() as new:
        with suppress(InputError):  # there may be none
            stems = map(file_stem, plotted(read_result(folder)))
            new.remove(folder / f"{stem}.{kind}" for stem in stems for kind in plots.KINDS)
        new.write(folder / "ber.json", files.json_text(as_json(curves)))
        new.write_for_viewing(folder / "ber.csv", csv_text(as_rows(curves, UNKNOWN)))
        for measure in plotted(curves):
            drawing = chart([curves], PlotSettings(measure=measure))
            plots.save(drawing, folder / file_stem(measure), new)
