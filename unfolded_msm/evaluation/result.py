"""The outcome of a sweep, and the files that hold it."""

import csv
import html
import io
import math
from dataclasses import asdict, dataclass, fields
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from unfolded_msm import files
from unfolded_msm.errors import InputError, check_number

FORMAT_VERSION = 1
FILE_NAMES = ("ber.csv", "ber.json", "ber.png", "ber.pdf", "ber.tex")


@dataclass(frozen=True)
class Point:
    """One row of ``ber.csv``. ``docs/formats.md`` describes the fields."""

    precoder: str
    modulation: str
    csi_error_std: float
    power_db: float
    ber: float
    ber_low: float
    ber_high: float
    bit_errors: float
    bits: int
    ser: float
    ser_low: float
    ser_high: float
    channels: int
    effective_vectors: float
    upper_bound: bool
    reliable: bool
    one_bit: bool
    stopped: str

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, int | float if field.type is float else field.type):  # type: ignore[arg-type]
                raise TypeError(f"{field.name} is {value!r}")
        if not 0 < self.ber <= 1 or not math.isfinite(self.power_db):
            raise TypeError(f"ber is {self.ber} at {self.power_db} dB")

    def __str__(self) -> str:
        if self.upper_bound:
            return f"<{self.ber:.1e}"
        return f"{self.ber:.2e}{'' if self.reliable else '?'}"


class Crossing(NamedTuple):
    """Where a curve first reaches a target BER.

    Attributes:
        power_db: None if it never does within the sweep.
        at_most: The true power may be lower: the curve starts below the target, or reaches a point
            with no errors. If that point's bound is above the target, ``power_db`` is None.
        reliable: Whether the points it rests on can be trusted.
    """

    power_db: float | None
    at_most: bool
    reliable: bool

    def __str__(self) -> str:
        doubt = "" if self.reliable else "?"
        if self.power_db is None:
            return "unresolved" if self.at_most else f"never{doubt}"
        return f"{'<=' * self.at_most}{self.power_db:.2f} dB{doubt}"


@dataclass(frozen=True, repr=False)
class BERResult:
    """BER curves. In a notebook it shows as a table; ``pandas.DataFrame(result.points)`` works.

    Attributes:
        points: One per precoder, CSI error and power, with the columns of ``ber.csv``.
        settings: What was simulated.
        versions: Of this package and those it computes with.
    """

    points: tuple[Point, ...]
    settings: dict[str, Any]
    versions: dict[str, str]

    @property
    def complete(self) -> bool:
        """False for the curves of an interrupted run."""
        return all(point.stopped != "interrupted" for point in self.points)

    def curve(self, precoder: str, csi_error_std: float | None = None) -> list[Point]:
        """One precoder's points by rising power. Name the CSI error if the sweep had several."""
        curves = self._curves()
        found = [key for key in curves if key[0] == precoder and csi_error_std in (None, key[1])]
        if len(found) != 1:
            raise InputError(f"name one curve by precoder and csi_error_std, from {list(curves)}")
        return curves[found[0]]

    def power_for(self, precoder: str, ber: float, csi_error_std: float | None = None) -> Crossing:
        """The power at which a curve first reaches ``ber``, interpolating its logarithm."""
        check_number("the target BER", ber, 1e-99, 1)
        curve = self.curve(precoder, csi_error_std)
        if curve[0].ber <= ber:
            return Crossing(curve[0].power_db, True, curve[0].reliable)
        for above, below in pairwise(curve):
            if below.ber > ber:
                continue
            if below.upper_bound:
                return Crossing(below.power_db, True, above.reliable)
            share = math.log(above.ber / ber) / math.log(above.ber / below.ber)
            power_db = above.power_db + share * (below.power_db - above.power_db)
            return Crossing(power_db, False, above.reliable and below.reliable)
        return Crossing(None, any(point.upper_bound for point in curve), curve[-1].reliable)

    def plot(self, axes: Any = None) -> Any:
        """Draw on Matplotlib ``axes``, or on a new figure. Returns the figure."""
        from unfolded_msm.evaluation import chart, plots

        return plots.draw(chart.chart([self]), axes)

    def save(self, folder: files.PathLike, *, overwrite: bool = False) -> None:
        """Write ``ber.csv``, ``ber.json`` and the plot as ``ber.png``, ``.pdf`` and ``.tex``."""
        with files.locked_folder(files.as_path(folder)) as out:
            if not overwrite and any((out / name).exists() for name in FILE_NAMES):
                raise InputError(
                    f"{out} already holds results; pass overwrite=True to replace them"
                )
            self._write(out)

    @classmethod
    def load(cls, path: files.PathLike) -> "BERResult":
        """Read ``ber.json``, given the file or its folder."""
        file = files.as_path(path)
        file = file / "ber.json" if file.is_dir() else file
        return cls._from_json(files.read_json(file, "result", FORMAT_VERSION), file)

    @classmethod
    def _from_json(cls, stored: dict[str, Any], file: Path) -> "BERResult":
        try:
            points = tuple(Point(**point) for point in stored["points"])
            result = cls(points, dict(stored["settings"]), dict(stored["versions"]))
            result._title()
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"{file} is damaged: {error}") from error
        return result

    def _to_json(self) -> dict[str, Any]:
        return {
            **files.format_header("result", FORMAT_VERSION),
            "complete": self.complete,
            **asdict(self),
        }

    def _write(self, folder: Path) -> None:
        files.write_json(folder / "ber.json", self._to_json())
        rows = [{**asdict(point), "format_version": FORMAT_VERSION} for point in self.points]
        files.write_atomically(folder / "ber.csv", csv_text(rows))

        from unfolded_msm.evaluation import chart, plots

        plots.save(chart.chart([self]), folder / "ber")

    def _curves(self) -> dict[tuple[str, float], list[Point]]:
        curves: dict[tuple[str, float], list[Point]] = {}
        for point in self.points:
            curves.setdefault((point.precoder, point.csi_error_std), []).append(point)
        return curves

    def _title(self, with_kind: bool = True) -> str:
        source, modulation = self.settings["channel"], self.points[0].modulation.upper()
        title = f"{modulation}, {source['antennas']} antennas, {source['users']} users"
        title = ", ".join([title, *_kind(source)]) if with_kind else title
        return title if self.complete else f"{title} (partial run)"

    def _table(self) -> list[list[str]]:
        """A header, then one row of BERs per power."""
        curves = self._curves()
        names = [f"{name}, CSI {std:g}" if std else name for name, std in curves]
        rows = zip(*curves.values(), strict=True)
        return [["dB", *names], *([f"{row[0].power_db:g}", *map(str, row)] for row in rows)]

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join(
            [self._title(), *("  ".join(map(str.rjust, row, widths)) for row in table)]
        )

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in self._table())
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<table><caption>{html.escape(self._title())}</caption>{body}</table>"


def _kind(source: dict[str, Any]) -> list[str]:
    """The channels, in a few words."""
    if "file_sha256" in source:
        return ["own channels"]
    words = {
        "correlation": "correlation {:g}",
        "rician_k": "Rician K = {:g}",
        "gain_spread_db": "gains within {:g} dB",
    }
    named = [text.format(source[name]) for name, text in words.items() if source[name]]
    scenario = {"umi": ["3GPP UMi"], "uma": ["3GPP UMa"]}.get(source["scenario"], [])
    return scenario + named or ["i.i.d. Rayleigh"]


def csv_text(rows: list[dict[str, Any]]) -> str:
    """CSV with ten significant digits, in which no text can become a spreadsheet formula."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")):
            return f"'{value}"
        return f"{value:.10g}" if isinstance(value, float) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [rows[0], *(map(cell, row.values()) for row in rows)]
    )
    return text.getvalue()
