"""The outcome of a sweep as data: its points and its curves."""

import math
from dataclasses import dataclass, field, fields
from itertools import pairwise
from typing import Any, NamedTuple

from unfolded_msm.errors import InputError, check_choice, check_number
from unfolded_msm.evaluation.metrics.shipped import SHOWN
from unfolded_msm.evaluation.metrics.spectrum import Spectrum
from unfolded_msm.evaluation.statistics import Estimate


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
    dac: str = "1bit"
    seconds_per_vector: float | None = field(default=None, compare=False)
    metrics: dict[str, Estimate] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for entry in fields(self):
            value, kind = getattr(self, entry.name), dict if entry.name == "metrics" else entry.type
            if not isinstance(value, kind) and not (type(value) is int and isinstance(0.0, kind)):  # type: ignore[arg-type]
                raise TypeError(f"{entry.name} is {value!r}")
        if not 0 < self.ber <= 1 or not math.isfinite(self.power_db):
            raise TypeError(f"ber is {self.ber} at {self.power_db} dB")

    def __str__(self) -> str:
        return str(estimate(self, "ber"))


def estimate(point: Point, measure: str) -> Estimate:
    """A point's ``ber``, or one of its metrics."""
    if measure == "ber":
        return Estimate(point.ber, point.ber_low, point.ber_high, point.upper_bound, point.reliable)
    if measure not in point.metrics:
        raise InputError(f"this run did not measure {measure}, only {['ber', *point.metrics]}")
    return point.metrics[measure]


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

        With ``measure="bler"`` or ``"coded_ber"``, that is the rate meant.
        """
        check_number("the target BER", ber, 1e-99, 1)
        check_choice("the measure", measure, [n for n in SHOWN if SHOWN[n].is_error_rate])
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

    @property
    def metrics(self) -> list[str]:
        """The names of those that some point has."""
        return list(dict.fromkeys(name for point in self.points for name in point.metrics))


def by_curve(curves: Curves) -> dict[tuple[str, float], list[Point]]:
    """The points of each precoder and CSI error."""
    found: dict[tuple[str, float], list[Point]] = {}
    for point in curves.points:
        found.setdefault((point.precoder, point.csi_error_std), []).append(point)
    return found
