"""The outcome of a sweep as data: its points and its curves."""

import math
from dataclasses import dataclass, field, fields
from itertools import pairwise
from typing import Any, NamedTuple

from unfolded_msm.errors import InputError, check_choice, check_number
from unfolded_msm.results.measures import ERROR_RATES, TIME
from unfolded_msm.results.statistics import Estimate

NESTED = "metrics", "batches", "profiles"
"""The fields of a point that are no columns. ``batches`` has each error rate's errors in each."""


@dataclass(frozen=True)
class Point:
    """One row of ``ber.csv``. ``docs/formats.md`` describes the fields; None is "not measured".

    Its ``metrics`` and ``profiles`` hold an estimate under each name.
    """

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
    dac: str = "1bit"
    seconds_per_vector: float | None = field(default=None, compare=False)
    metrics: dict[str, Estimate] = field(default_factory=dict, hash=False)
    compiled: bool | None = field(default=None, compare=False)
    batches: dict[str, list[float]] = field(default_factory=dict, compare=False, repr=False)
    profiles: dict[str, Estimate] = field(default_factory=dict, hash=False, repr=False)

    def __post_init__(self) -> None:
        for entry in fields(self):
            value, kind = getattr(self, entry.name), dict if entry.name in NESTED else entry.type
            if not isinstance(value, kind) and not (type(value) is int and isinstance(0.0, kind)):  # type: ignore[arg-type]
                raise TypeError(f"{entry.name} is {value!r}")
        if not 0 < self.ber <= 1 or not math.isfinite(self.power_db):
            raise TypeError(f"ber is {self.ber} at {self.power_db} dB")

    def __str__(self) -> str:
        return str(estimate(self, "ber"))


COLUMNS = [entry.name for entry in fields(Point) if entry.name not in (*NESTED, "compiled")]
"""The first in a table of points, whose names no metric of a user's may take."""


def measures(point: Point) -> dict[str, Estimate]:
    """Its BER, SER, time in microseconds, and metrics."""
    marks = point.upper_bound, point.reliable
    found = {
        "ber": Estimate(point.ber, point.ber_low, point.ber_high, *marks),
        "ser": Estimate(point.ser, point.ser_low, point.ser_high, *marks),
    }
    if point.seconds_per_vector:
        found[TIME] = Estimate(*[1e6 * point.seconds_per_vector] * 3)
    return found | point.metrics


def estimate(point: Point, measure: str) -> Estimate:
    """One of a point's :func:`measures`."""
    if measure in point.profiles:
        raise InputError(f"{measure} is a profile, which has a plot and no single value")
    if measure not in (found := measures(point)):
        raise InputError(
            f"this run did not measure {measure} of {point.precoder}, only {list(found)}"
        )
    return found[measure]


def columns(metrics: dict[str, Estimate]) -> dict[str, float]:
    """Each value and its interval. Where no errors were found, the value is 0."""
    found: dict[str, float] = {}
    for name, (value, low, high, is_bound, _) in metrics.items():
        found |= {name: 0.0 if is_bound else value, f"{name}_low": low, f"{name}_high": high}
    return found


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


@dataclass(frozen=True, repr=False)
class Curves:
    """The data of a :class:`BERResult`, which describes the fields."""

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

        With a ``measure`` such as ``"ser"`` or ``"bler"``, that is the rate meant.
        """
        return crossing(self.curve(precoder, csi_error_std), ber, measure)[0]

    @property
    def metrics(self) -> list[str]:
        """The names of those that some point has."""
        return list(dict.fromkeys(name for point in self.points for name in point.metrics))


def crossing(
    curve: list[Point], target: float, measure: str
) -> tuple[Crossing, list[tuple[float, Point]]]:
    """Also any two points that it lies between, with its slope in the log of their rates."""
    check_number("the target BER", target, 1e-99, 1)
    check_choice("the measure", measure, ERROR_RATES)
    rates = [estimate(point, measure) for point in curve]
    if rates[0].value <= target:
        return Crossing(curve[0].power_db, True, rates[0].reliable), []
    for (first, above), (second, below) in pairwise(zip(curve, rates, strict=True)):
        if below.value > target:
            continue
        if below.is_bound:
            return Crossing(second.power_db, True, above.reliable), []
        step, fall = second.power_db - first.power_db, math.log(above.value / below.value)
        share = math.log(above.value / target) / fall
        found = Crossing(first.power_db + share * step, False, above.reliable and below.reliable)
        return found, [((1 - share) * step / fall, first), (share * step / fall, second)]
    return Crossing(None, any(rate.is_bound for rate in rates), rates[-1].reliable), []


def by_curve(curves: Curves) -> dict[tuple[str, float], list[Point]]:
    """The points of each precoder and CSI error."""
    found: dict[tuple[str, float], list[Point]] = {}
    for point in curves.points:
        found.setdefault((point.precoder, point.csi_error_std), []).append(point)
    return found
