"""From a sweep's sums to the points of its result."""

from typing import Any

import numpy as np

from unfolded_msm.evaluation.metrics.contract import sent_only_points
from unfolded_msm.evaluation.metrics.meters import Meters
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.link.levels import Unquantized
from unfolded_msm.link.needs import ONE_BIT
from unfolded_msm.results.curves import COLUMNS, Point, columns
from unfolded_msm.results.measures import ERROR_RATES
from unfolded_msm.results.statistics import Estimate


def points(
    meters: Meters, tally: Tally, stopped: str, counts: dict[str, Estimate]
) -> tuple[Point, ...]:
    """One for each point of the grid. ``counts`` join the metrics."""
    job, link, labels = tally.job, tally.job.link, list(tally.job.precoders)
    ber, ser = tally.rate("bit_errors", link.modulation.bits), tally.rate("symbol_errors", 1)
    arrays = {
        "ber": ber.value,
        "ber_low": ber.low,
        "ber_high": ber.high,
        "bit_errors": tally.total("bit_errors"),
        "ser": ser.value,
        "ser_low": ser.low,
        "ser_high": ser.high,
        "channels": tally.channels,
        "effective_vectors": tally.effective_vectors,
        "upper_bound": ber.is_bound,
        "reliable": ber.reliable,
    }
    seconds, timed = tally.total("time", slice(None))
    with_kernel, without = tally.total("compiled", slice(None))
    measured = {name: each for m in meters.metrics for name, each in m.estimates(tally).items()}
    totals = {name: each for m in meters.metrics for name, each in m.counts(tally).items()}
    estimates = {name: np.broadcast_arrays(*each) for name, each in (measured | counts).items()}
    profiles = {name: estimates.pop(name) for name in job.profiles}
    rows = {name: row for name, row in tally.batched.items() if name in ERROR_RATES}
    batches = {
        n: np.moveaxis(tally.by_batch(row), 0, -1) for n, row in rows.items() if tally.batches
    }
    named = [name for name in COLUMNS if hasattr(Point, name)]
    on_points = sent_only_points(tally)

    def point(at: tuple[int, ...]) -> Point:
        precoder = job.precoders[labels[at[1]]]
        sends = labels[at[1]] not in job.lower_bounds  # without an x, nothing else is measured
        metrics = {
            name: Estimate(*(part[at].item() for part in parts))
            for name, parts in estimates.items()
            if sends and not np.isnan(parts[0][at])
        }
        fields = arrays | totals if sends else arrays
        values: dict[str, Any] = {name: array[at].item() for name, array in fields.items()}
        # Some metrics are fields of their own as well.
        values |= {name: value for name, value in columns(metrics).items() if name in named}
        sends_points = precoder.one_bit or bool(on_points[at])
        has_dac = sends_points or precoder.is_rounded
        return Point(
            precoder=labels[at[1]],
            modulation=link.modulation.name,
            csi_error_std=job.csi_error_std[at[0]],
            power_db=job.power_db[at[2]],
            bits=values["channels"] * job.symbols * job.streams * link.modulation.bits,
            one_bit=sends_points and ONE_BIT.is_met(link),
            stopped="precision" if tally.precise[at] else stopped,
            phases=link.record["phases"] if has_dac else None,
            receiver=job.receiver,
            dac=link.dac.name if has_dac else Unquantized.name,
            seconds_per_vector=float(seconds[at] / timed[at]) if timed[at] else None,
            metrics=metrics,
            compiled=bool(with_kernel[at]) if with_kernel[at] or without[at] else None,
            batches={
                name: sums[at][: values["channels"]].tolist() for name, sums in batches.items()
            },
            profiles={
                name: Estimate(*(part.T[at[::-1]].tolist() for part in parts))
                for name, parts in profiles.items()
                if sends
            },
            **values,
        )

    return tuple(map(point, np.ndindex(job.shape)))
