"""How often do the intervals cover? `python tests/intervals.py` prints it for each link.

A long sweep is the reference. Short runs are drawn from its channels, and go through the same sums
and statistics as any sweep.
"""

import warnings
from collections import defaultdict
from dataclasses import replace
from unittest import mock

import numpy as np

import unfolded_msm as um
from unfolded_msm.evaluation import summary
from unfolded_msm.evaluation.metrics.meters import Meters

LEAST_UNMARKED, RUNS = 50, 1000


def model(antennas, users, **kind):
    return um.ChannelModel(antennas=antennas, users=users, **kind)


def outage(block):
    """A metric of rare events."""
    return block.bit_errors.flatten(1).mean(1) > 0.02


# Two precoders, the modulation, the channels, how many, the powers, and other settings.
LINKS = {
    "6 x 1": (["zf", "qzf"], um.PSK(4), model(6, 1), 20000, range(-4, 17, 4), {}),
    "8 x 4": (["zf", "wf"], um.PSK(4), model(8, 4), 20000, range(2, 19, 2), {}),
    "8 x 2, counted": (
        ["zf", "msm"], um.PSK(4), model(8, 2), 10000, range(0, 17, 4), {"noise": "count"}
    ),
    "12 x 3, 16QAM": (["zf", "wf"], um.QAM(16), model(12, 3), 10000, range(6, 22, 3), {}),
    "16 x 4": (["zf", "wf"], um.PSK(4), model(16, 4), 20000, range(0, 15, 2), {}),
    "16 x 2, Rician": (
        ["msm", "unfolded"], um.PSK(8), model(16, 2, rician_k=5), 6000, range(0, 25, 4), {}
    ),
    "64 x 4, Rician": (
        ["zf", "qwf"], um.PSK(4), model(64, 4, rician_k=5), 8000, range(-4, 13, 4), {}
    ),
    "64 x 8, Rician": (
        ["zf", "qwf"], um.PSK(4), model(64, 8, rician_k=5), 6000, range(-4, 13, 4), {}
    ),
    "24 x 3, counted": (
        ["msm", "unfolded"], um.PSK(8), model(24, 3), 6000, range(0, 21, 4), {"noise": "count"}
    ),
    "32 x 4": (["unfolded", "unfolded-snr"], um.PSK(8), model(32, 4), 6000, range(0, 19, 2), {}),
    "32 x 4, shadowed": (
        ["zf", "qwf"], um.PSK(4), model(32, 4, shadowing_db=8), 20000, range(0, 29, 4), {}
    ),
    "48 x 6, correlated": (
        ["zf", "qwf"], um.PSK(8), model(48, 6, correlation=0.9), 6000, range(4, 21, 4), {}
    ),
    "64 x 8, shadowed": (
        ["wf", "unfolded"], um.PSK(8), model(64, 8, shadowing_db=4), 5000, range(4, 25, 4), {}
    ),
    "128 x 16": (["zf", "qwf"], um.PSK(4), model(128, 16), 4000, range(0, 15, 2), {}),
    "128 x 16, 16PSK": (
        ["unfolded", "unfolded-snr"], um.PSK(16), model(128, 16), 4000, range(0, 25, 4), {}
    ),
}  # fmt: skip


def reference(link):
    """The long sweep, its job, and the sums of each of its channels."""
    names, modulation, source, channels, power_db, options = LINKS[link]
    asked = {"power_db": power_db, "channels": channels, "symbols": 100, "seed": 31, **options}
    with mock.patch.object(Meters, "add", autospec=True, side_effect=Meters.add) as add:
        long_run = um.simulate_ber(names, modulation, source, metrics={"outage": outage}, **asked)
    return long_run, add.call_args[0][0].job, np.array([c[0][2] for c in add.call_args_list])


def short_runs(job, sums, channels, **settings):
    """One result, in which each run takes the place of a CSI error."""
    rng = np.random.default_rng(channels)
    meters = Meters(replace(job, csi_error_std=list(range(RUNS)), **settings))
    tally = meters.empty()
    for _ in range(channels):
        tally = meters.add(tally, sums[rng.integers(len(sums), size=RUNS), :, 0].swapaxes(0, 1))
    runs = defaultdict(list)
    for point in summary.points(meters, tally, "channels", {}):
        runs[point.csi_error_std].append(point)
    return [um.BERResult(tuple(points), {}, {}) for points in runs.values()]


def figures(result, paired):
    """Estimates by their kind and place."""
    found = {}
    for p in result.points:
        found["BER", p.precoder, p.power_db] = p.ber, p.ber_low, p.ber_high, p.reliable
        outages = p.metrics["outage"]
        found["metric", p.precoder, p.power_db] = *outages[:3], outages.reliable
    if paired:
        comparison = result.compare(result.points[0].precoder, result.points[-1].precoder)
        pairs = [("ratio", row.power_db, row.ratio) for row in comparison]
        pairs += [("gain", ber, comparison.gain_db(ber)) for ber in (1e-1, 1e-2, 1e-3)]
        found |= {(kind, at): (*each[:3], each.reliable) for kind, at, each in pairs if each}
    return found


def coverage(long_run, job, sums):
    """For each kind of figure: the share of unmarked intervals that cover, and their number."""
    truth, found = figures(long_run, True), defaultdict(dict)
    for channels, settings in [(20, {}), (100, {}), (150, {"precision": 0.2})]:
        hits = defaultdict(list)
        for run in short_runs(job, sums, channels, **settings):
            for key, (_, low, high, reliable) in figures(run, not settings).items():
                if reliable and key in truth and (key[0] == "BER" or not settings):
                    hits[key].append(low * (1 - 1e-9) <= truth[key][0] <= high * (1 + 1e-9))
        for (kind, *place), each in hits.items():
            if len(each) >= LEAST_UNMARKED:
                found["precision" if settings else kind][channels, *place] = (
                    np.mean(each),
                    len(each),
                )
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for link in LINKS:
        for kind, cases in coverage(*reference(link)).items():
            shares = [share for share, _ in cases.values()]
            print(f"{link}, {kind}: {len(shares)} cases, {min(shares):.1%} to {max(shares):.1%}")
