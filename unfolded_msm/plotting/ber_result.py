"""A result, or several joined ones, with the means to show, draw and save them."""

import html
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from unfolded_msm.errors import InputError, warn_of
from unfolded_msm.io import files
from unfolded_msm.io.files import csv_text
from unfolded_msm.io.replacing import replacing
from unfolded_msm.plotting.chart import chart
from unfolded_msm.plotting.latex_table import latex_table
from unfolded_msm.results.captions import UNKNOWN, as_html, as_text, tables, warnings_of
from unfolded_msm.results.comparisons import Comparison
from unfolded_msm.results.curves import Curves, Point
from unfolded_msm.results.result_files import as_json, as_rows, file_stem, read_result, result_files
from unfolded_msm.settings.declare import takes
from unfolded_msm.settings.of_plots import PlotSettings, TableSettings, listed


class Presentable(ABC):
    """Printed, or in a notebook, it shows a table for the BER and for each metric."""

    @property
    @abstractmethod
    def _labelled(self) -> tuple[Sequence[Curves], Sequence[str] | None]:
        """Its runs, and any label for each."""

    @takes(PlotSettings)
    def plot(
        self,
        axes: Any = None,
        *,
        metric: str | None = None,
        out: files.PathLike | None = None,
        overwrite: bool = False,
        **settings: Any,
    ) -> Any:
        """Draw the curves, and return their Matplotlib figure.

        Args:
            axes: To draw on, such as ``plt.gca()``; by default a new figure.
            metric: Another name for ``measure``, which with OFDM may also be ``"spectrum"``.
            out: A path without a suffix, to be written as ``.png``, ``.pdf`` and pgfplots ``.tex``.
            overwrite: Replace those files if they are there.
        """
        from unfolded_msm.plotting import plots

        if isinstance(axes, str | Path):
            raise InputError(f'to write a file, pass `out="{axes}"`')
        settings |= {"measure": metric} if metric else {}
        runs, labels = self._labelled
        drawing = chart(runs, PlotSettings(**settings), labels)
        if out is not None:
            stem = plots.stem_of(files.as_path(out))
            files.refuse_to_overwrite((Path(f"{stem}.{kind}") for kind in plots.KINDS), overwrite)
            stem.parent.mkdir(parents=True, exist_ok=True)
            with replacing() as new:
                plots.save(drawing, stem, new)
        return plots.draw(drawing, axes, shown=True)

    @takes(TableSettings)
    def latex(
        self, out: files.PathLike | None = None, *, overwrite: bool = False, **settings: Any
    ) -> str:
        """A ``tabular`` with a row for each curve, a column for each power, and the costs.

        Three powers fit one column of a paper.

        Args:
            out: A file to write it to.
            overwrite: Replace that file if it is there.
        """
        runs, labels = self._labelled
        text = latex_table(runs, TableSettings(**settings), labels)
        notes = (note for run in runs for note in warnings_of(run))
        warn_of(dict.fromkeys(notes))  # a paper has no room for them
        if out is not None:
            file = files.as_path(out)
            files.refuse_to_overwrite([file], overwrite)
            file.parent.mkdir(parents=True, exist_ok=True)
            with replacing() as new:
                new.write_for_viewing(file, text)
        return text

    def records(self) -> list[dict[str, Any]]:
        """The rows of ``ber.csv`` as dicts, for ``pandas.DataFrame``, with times and metrics."""
        return [row for run in self._labelled[0] for row in as_rows(run)]

    def __repr__(self) -> str:
        return "\n\n".join(
            "\n".join(["\n\n".join(as_text(*table) for table in tables(run)), *warnings_of(run)])
            for run in self._labelled[0]
        )

    def _repr_html_(self) -> str:
        return "".join(
            "".join(as_html(*table) for table in tables(run))
            + "".join(f"<p>{html.escape(note)}</p>" for note in warnings_of(run))
            for run in self._labelled[0]
        )


@dataclass(frozen=True, repr=False)
class JoinedResults(Presentable):
    """What :meth:`BERResult.join` returns.

    Attributes:
        runs: The results, each as it was.
        labels: One for each, to keep their curves apart.
    """

    runs: tuple[Curves, ...]
    labels: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not self.runs or not all(isinstance(run, Curves) for run in self.runs):
            raise InputError("join takes a list of results, from simulate_ber or BERResult.load")
        wanted = [str] * len(self.runs)
        if self.labels is not None and [type(text) for text in self.labels] != wanted:
            raise InputError(f"{len(self.runs)} runs need as many `labels`, not {self.labels!r}")

    @property
    def points(self) -> tuple[Point, ...]:
        """Those of every run in turn."""
        return tuple(point for run in self.runs for point in run.points)

    @property
    def _labelled(self) -> tuple[Sequence[Curves], Sequence[str] | None]:
        return self.runs, self.labels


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
