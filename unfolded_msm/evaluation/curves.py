"""The outcome of a sweep as data: its points, its curves, and its stored form."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from itertools import pairwise
from typing import Any, NamedTuple, Self

from unfolded_msm.errors import InputError, check_choice, check_number
from unfolded_msm.evaluation.corrections import corrected
from unfolded_msm.evaluation.statistics import UNSEEN
from unfolded_msm.io import files

FORMAT_VERSION = 3
LEAST_BLOCK_ERRORS = 20


@dataclass(frozen=True)
class Point:
    """One row of ``ber.csv``. ``docs/formats.md`` describes the fields; None is "not measured"."""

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
    phases: int | None = 4
    receiver: str = "block"
    gmi: float | None = None
    gmi_low: float | None = None
    gmi_high: float | None = None
    bler: float | None = None
    bler_low: float | None = None
    bler_high: float | None = None
    block_errors: int | None = None
    codewords: int | None = None
    coded_ber: float | None = None
    coded_ber_low: float | None = None
    coded_ber_high: float | None = None
    evm: float | None = None
    guard_antennas_db: float | None = None
    guard_users_db: float | None = None
    duality_gap: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value, kind = getattr(self, field.name), field.type
            if not isinstance(value, kind) and not (type(value) is int and isinstance(0.0, kind)):  # type: ignore[arg-type]
                raise TypeError(f"{field.name} is {value!r}")
        if not 0 < self.ber <= 1 or not math.isfinite(self.power_db):
            raise TypeError(f"ber is {self.ber} at {self.power_db} dB")

    def __str__(self) -> str:
        return str(estimate(self, "ber"))


class Estimate(NamedTuple):
    """A measured value with its 95% interval. If ``is_bound``, no errors were found."""

    value: float
    low: float
    high: float
    is_bound: bool = False
    reliable: bool = True

    def __str__(self) -> str:
        if self.is_bound:
            return f"<{self.value:.1e}"
        return f"{self.value:.2e}{'' if self.reliable else '?'}"


def estimate(point: Point, measure: str) -> Estimate:
    """A point's ``ber``, ``bler``, ``coded_ber`` or ``gmi``."""
    check_choice("the measure", measure, ("ber", "bler", "coded_ber", "gmi"))
    value, low, high = (getattr(point, measure + end) for end in ("", "_low", "_high"))
    if value is None:
        raise InputError(f"this run did not measure {measure}")
    if measure == "ber":
        return Estimate(value, low, high, point.upper_bound, point.reliable)
    if measure == "gmi":
        return Estimate(value, low, high)
    if not point.block_errors:  # the channel is the independent trial, and not the codeword
        bound = min(UNSEEN / point.channels, 1.0)
        return Estimate(bound, 0.0, bound, is_bound=True, reliable=False)
    reliable = point.block_errors >= LEAST_BLOCK_ERRORS and point.channels > 1
    return Estimate(value, low, high, reliable=reliable)


@dataclass(frozen=True)
class Spectrum:
    """Mean power around each ``subcarrier`` index, in dB relative to the used band.

    ``users`` is None if the source does not know its channel on the guard band.
    """

    precoder: str
    csi_error_std: float
    power_db: float
    subcarrier: list[float]
    antennas: list[float] | None
    users: list[float] | None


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
        return f"{'<=' if self.at_most else ''}{self.power_db:.2f} dB{doubt}"


@dataclass(frozen=True, repr=False)
class Curves:
    """The data of a :class:`BERResult`.

    Attributes:
        points: One per precoder, CSI error and power, with the columns of ``ber.csv``.
        settings: What was simulated.
        versions: Of this package and those it computes with.
        spectra: With OFDM, one for each curve.
    """

    points: tuple[Point, ...]
    settings: dict[str, Any]
    versions: dict[str, str]
    spectra: tuple[Spectrum, ...] = ()

    @property
    def complete(self) -> bool:
        """False for the curves of an interrupted run."""
        return all(point.stopped != "interrupted" for point in self.points)

    def curve(self, precoder: str, csi_error_std: float | None = None) -> list[Point]:
        """One precoder's points by rising power. Name the CSI error if the sweep had several."""
        curves = by_curve(self)
        found = [key for key in curves if key[0] == precoder and csi_error_std in (None, key[1])]
        if len(found) != 1:
            raise InputError(f"name one curve by precoder and csi_error_std, from {list(curves)}")
        return curves[found[0]]

    def power_for(
        self, precoder: str, ber: float, csi_error_std: float | None = None, *, measure: str = "ber"
    ) -> Crossing:
        """The power at which a curve first reaches ``ber``, interpolating its logarithm.

        With ``measure="bler"`` or ``"coded_ber"``, that is the rate meant.
        """
        check_number("the target BER", ber, 1e-99, 1)
        check_choice("the measure", measure, ("ber", "bler", "coded_ber"))
        curve = [(p.power_db, estimate(p, measure)) for p in self.curve(precoder, csi_error_std)]
        if curve[0][1].value <= ber:
            return Crossing(curve[0][0], True, curve[0][1].reliable)
        for (low_db, above), (high_db, below) in pairwise(curve):
            if below.value > ber:
                continue
            if below.is_bound:
                return Crossing(high_db, True, above.reliable)
            share = math.log(above.value / ber) / math.log(above.value / below.value)
            return Crossing(
                low_db + share * (high_db - low_db), False, above.reliable and below.reliable
            )
        return Crossing(None, any(rate.is_bound for _, rate in curve), curve[-1][1].reliable)

    @classmethod
    def load(cls, path: files.PathLike) -> Self:
        """Read ``ber.json``, given the file or its folder."""
        file = files.as_path(path)
        file = file / "ber.json" if file.is_dir() else file
        stored = files.read_json(file, "result", FORMAT_VERSION)
        try:
            if stored["format_version"] == 1:
                stored = _from_version_1(stored)
            points = tuple(Point(**point) for point in stored["points"])
            spectra = tuple(Spectrum(**spectrum) for spectrum in stored["spectra"])
            result = cls(points, dict(stored["settings"]), dict(stored["versions"]), spectra)
            title(result)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"{file} is damaged: {error}") from error
        return result


DEFAULT_LINK: dict[str, Any] = {
    "phases": 4,
    "receiver": "block",
    "ofdm": None,
    "gmi": False,
    "ldpc": None,
}
"""The settings that version 1 did not store, because it had no others."""


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    def phases(point: dict[str, Any]) -> int | None:
        return 4 if point["one_bit"] or point["precoder"] in ("qwf", "msm-unrounded") else None

    points = [point | {"phases": phases(point)} for point in stored["points"]]
    return stored | {"points": points, "settings": DEFAULT_LINK | stored["settings"], "spectra": []}


def as_json(curves: Curves) -> dict[str, Any]:
    """The content of ``ber.json``."""
    header = files.format_header("result", FORMAT_VERSION)
    return {**header, "complete": curves.complete, **asdict(curves)}


def as_rows(curves: Curves) -> list[dict[str, Any]]:
    """The rows of ``ber.csv``. Later columns follow the version, so earlier ones never move."""
    names = [field.name for field in fields(Point)]
    first, later = names[: names.index("phases")], names[names.index("phases") :]
    return [
        {name: getattr(point, name) for name in first}
        | {"format_version": FORMAT_VERSION}
        | {name: getattr(point, name) for name in later}
        for point in curves.points
    ]


def warnings_of(curves: Curves) -> list[str]:
    """Those that were stored, and one for an older result that would come out differently now."""
    warnings = list(curves.settings.get("warnings", ()))
    if "methods" not in curves.settings and (figure := corrected(curves.settings)):
        warnings.append(f"Warning: {figure} has been corrected since this run; simulate it again.")
    return warnings


def by_curve(curves: Curves) -> dict[tuple[str, float], list[Point]]:
    """The points of each precoder and CSI error."""
    found: dict[tuple[str, float], list[Point]] = {}
    for point in curves.points:
        found.setdefault((point.precoder, point.csi_error_std), []).append(point)
    return found


def title(curves: Curves, without: tuple[str, ...] = ()) -> str:
    """The link and the channels in a few words, ``without`` some of the parts."""
    text = ", ".join(words for part, words in title_parts(curves).items() if part not in without)
    return text if curves.complete else f"{text} (partial run)"


def title_parts(curves: Curves) -> dict[str, str]:
    """The parts of the title, by name."""
    settings, source = DEFAULT_LINK | curves.settings, curves.settings["channel"]
    parts = {
        "modulation": curves.points[0].modulation.upper(),
        "antennas": f"{source['antennas']} antennas",
        "users": f"{source['users']} users",
        "kind": ", ".join(_kind(source)),
    }
    if ofdm := settings["ofdm"]:
        parts["ofdm"] = f"{ofdm['subcarriers']} of {ofdm['fft_size']} subcarriers"
    if settings["phases"] != DEFAULT_LINK["phases"]:
        parts["phases"] = f"{settings['phases']} phases"
    if parts["modulation"].endswith("QAM") or settings["receiver"] != DEFAULT_LINK["receiver"]:
        parts["receiver"] = f"{settings['receiver']} receiver"
    return parts


def _kind(source: dict[str, Any]) -> list[str]:
    if "file_sha256" in source:
        return ["own channels"]
    if "source" in source:
        return [f"channels from {source['source']}"]
    words = {
        "correlation": "correlation {:g}",
        "rician_k": "Rician K = {:g}",
        "gain_spread_db": "gains within {:g} dB",
        "shadowing_db": "shadowing of {:g} dB",
        "clustering": "clustering {:g}",
        "taps": "{} taps",
        "delay_decay": "decay {:g}",
    }
    named = [text.format(source[name]) for name, text in words.items() if source.get(name)]
    scenario = {"umi": ["3GPP UMi"], "uma": ["3GPP UMa"]}.get(source["scenario"], [])
    return scenario + named or ["i.i.d. Rayleigh"]


def table(curves: Curves, cell: Callable[[Point], str] = str) -> list[list[str]]:
    """A header, then one row per power."""
    found, genie = by_curve(curves), ", genie" if curves.points[0].receiver == "genie" else ""
    names = [(f"{name}, CSI {std:g}" if std else name) + genie for name, std in found]
    rows = zip(*found.values(), strict=True)
    return [["dB", *names], *([f"{row[0].power_db:g}", *map(cell, row)] for row in rows)]
