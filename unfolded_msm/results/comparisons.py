"""Compare two curves on the channels that they share.

A bad channel is bad for both, so most of their spread cancels. Each figure is taken to first order
in the batches' errors, which gives Student's interval. That is stretched as the curves' own are,
for the bad channels that have not come up.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from unfolded_msm.errors import InputError, check_choice
from unfolded_msm.results.captions import as_html, as_text, curve_name
from unfolded_msm.results.curves import Curves, Point, by_curve, crossing, estimate
from unfolded_msm.results.measures import ERROR_RATES
from unfolded_msm.results.statistics import BATCHES, Estimate, batch_sizes, paired_half_width

# A difference leans on the worst channels more than the rates do. Set on resampled long runs.
_STRETCH_POWER = 1.5


class Row(NamedTuple):
    """``ratio`` is the error rate over the reference's, so below one is better."""

    power_db: float
    csi_error_std: float
    ratio: Estimate


@dataclass(frozen=True, repr=False)
class Comparison(Sequence[Row]):
    """A row for each CSI error and power. Printed, or in a notebook, it shows as a table."""

    curves: Curves
    precoder: str
    reference: str
    measure: str
    target_ber: float

    def __post_init__(self) -> None:
        check_choice("`measure`", self.measure, ERROR_RATES)
        for label in (self.precoder, self.reference):
            check_reference(label, [point.precoder for point in self.curves.points])
        for point in self._points(self.precoder) + self._points(self.reference):
            estimate(point, self.measure)
            if self.measure not in point.batches:
                raise InputError(
                    "this run began in an earlier release, and lacks the sums that a paired "
                    "comparison needs; simulate it again, with another `out`"
                )
        self.gain_db(csi_error_std=self.curves.points[0].csi_error_std)  # checks the target

    def __len__(self) -> int:
        return len(self._points(self.precoder))

    def __getitem__(self, index: Any) -> Any:
        return list(self)[index]

    def __iter__(self) -> Any:
        pairs = zip(self._points(self.precoder), self._points(self.reference), strict=True)
        return (Row(a.power_db, a.csi_error_std, self._ratio(a, b)) for a, b in pairs)

    def gain_db(
        self, ber: float | None = None, csi_error_std: float | None = None
    ) -> Estimate | None:
        """How much less power it needs than the reference, by default for ``target_ber``.

        None unless both curves cross that rate between two of their powers. The interval leaves
        out the error of interpolating between those.
        """
        ber = self.target_ber if ber is None else ber
        gain, terms = 0.0, []
        for sign, label in [(-1, self.precoder), (1, self.reference)]:
            found, slopes = crossing(self.curves.curve(label, csi_error_std), ber, self.measure)
            if found.power_db is None or not slopes:
                return None
            gain += sign * found.power_db
            terms += [(sign * slope, point) for slope, point in slopes]
        half, reliable = self._half_width(terms)
        return Estimate(gain, gain - half, gain + half, False, reliable)

    def _points(self, label: str) -> list[Point]:
        return [point for point in self.curves.points if point.precoder == label]

    def _ratio(self, ours: Point, theirs: Point) -> Estimate:
        a, b = estimate(ours, self.measure), estimate(theirs, self.measure)
        ratio = a.value / b.value
        if a.is_bound or b.is_bound:
            high = a.high / b.low if b.low else math.inf
            return Estimate(ratio, a.low / b.high, high, not b.is_bound, False)
        half, reliable = self._half_width([(1, ours), (-1, theirs)])
        return Estimate(ratio, ratio * math.exp(-half), ratio * math.exp(half), False, reliable)

    def _half_width(self, terms: list[tuple[float, Point]]) -> tuple[float, bool]:
        """For a weighted sum of the logarithms of some points' rates."""
        together, stretch, apart = np.zeros(BATCHES), 1.0, 0.0
        for weight, point in terms:
            errors, rate = np.array(point.batches[self.measure]), estimate(point, self.measure)
            shares = -batch_sizes(point.channels) / point.channels
            shares[: len(errors)] += errors / errors.sum()
            own = math.log(max(rate.high / rate.value, rate.value / (rate.low or rate.value)))
            stretch = max(stretch, own / (paired_half_width(shares, point.channels) or math.inf))
            together, apart = together + weight * shares, apart + abs(weight) * own
        half = paired_half_width(together, min(point.channels for _, point in terms))
        reliable = all(estimate(point, self.measure).reliable for _, point in terms)
        return max(half, min(half * stretch**_STRETCH_POWER, apart)), reliable

    def __repr__(self) -> str:
        return as_text(title(self), table([self], [self.target_ber]))

    def _repr_html_(self) -> str:
        return as_html(title(self), table([self], [self.target_ber]))


def title(paired: Comparison) -> str:
    point = next(p for p in paired.curves.points if p.precoder == paired.reference)
    name = curve_name(paired.curves, replace(point, csi_error_std=0.0))
    return f"{paired.measure.upper()} ratio and gain against {name}, with paired 95% intervals"


def check_reference(label: Any, labels: Sequence[str]) -> None:
    if label not in labels:
        raise InputError(
            f"no curve is called {label!r}; there are {', '.join(dict.fromkeys(labels))}"
        )


def table(comparisons: Sequence[Comparison], targets: Sequence[float]) -> list[list[str]]:
    """A header, a row for each power, and one for the gain at each target."""
    columns = []
    for each in comparisons:
        for (label, std), points in by_curve(each.curves).items():
            if label == each.precoder:
                ratios = [row.ratio for row in each if row.csi_error_std == std]
                gains = [each.gain_db(target, std) for target in targets]
                name = curve_name(each.curves, points[0])
                columns.append([name, *map(ratio_in_words, ratios), *map(gain_in_words, gains)])
    powers = dict.fromkeys(f"{row.power_db:g}" for row in comparisons[0])
    first = ["dB", *powers, *(f"gain at {target:g}" for target in targets)]
    return [list(row) for row in zip(first, *columns, strict=True)]


def ratio_in_words(ratio: Estimate) -> str:
    if math.isinf(ratio.high):
        return "unresolved"
    if ratio.is_bound:
        return f"<{ratio.high:.3g}?"
    return "{:.3g} ({:.3g} to {:.3g})".format(*ratio[:3]) + "?" * (not ratio.reliable)


def gain_in_words(gain: Estimate | None) -> str:
    if gain is None:
        return "unresolved"
    return "{:.2f} dB ({:.2f} to {:.2f})".format(*gain[:3]) + "?" * (not gain.reliable)
