"""Paired comparisons, and intervals where few channels decide."""

import math
import shutil
import warnings

import intervals
import numpy as np
import pytest
from conftest import ROOT
from scipy import stats

import unfolded_msm as um

QPSK, SMALL = um.PSK(4), um.ChannelModel(antennas=24, users=4)


def sweep(precoders=("wf", "qzf"), **options):
    asked = {"power_db": [0, 4, 8], "channels": 30, "symbols": 40}
    return um.simulate_ber(precoders, QPSK, SMALL, **asked | options)


def by_channel(name, channels):
    """``[channels, powers]``: the BERs, from a metric that keeps them."""
    kept = {}

    def keep(block):
        bers = block.bit_errors.flatten(1).mean(1) / 2
        kept.setdefault(block.power, []).extend(bers.tolist())
        return bers

    sweep(name, metrics={"kept": keep}, workers=1, channels=channels)
    return np.array([kept[power] for power in sorted(kept)]).T


def jackknifed(figure, *samples):
    """Half the width of Student's interval."""
    count = len(samples[0])
    left_out = [figure(*(np.delete(s, at, 0).mean(0) for s in samples)) for at in range(count)]
    return stats.t.ppf(0.975, count - 1) * np.std(left_out, axis=0) * (count - 1) ** 0.5


@pytest.mark.parametrize("channels", [60, 200])
def test_the_ratio_and_the_gain_agree_with_a_jackknife(channels):
    """Stretched as the curves' own intervals are. Past 100 channels, some share a batch."""

    def gain(ours, theirs):
        at = (np.interp(-math.log(0.009), -np.log(bers), [0, 4, 8]) for bers in (ours, theirs))
        return -next(at) + next(at)

    names, batches, tolerance = ("qwf", "qzf"), min(channels, 100), 0.05
    ours, theirs = (by_channel(n, channels).reshape(-1, batches, 3).mean(0) for n in names)
    result = sweep(names, channels=channels)
    paired = result.compare(*names, target_ber=0.009)
    own = np.log([[p.ber_high / p.ber for p in result.curve(name)] for name in names])
    plain = [jackknifed(lambda mean: mean, bers) / bers.mean(0) for bers in (ours, theirs)]
    stretch = (own / plain) ** 1.5
    halves = jackknifed(lambda a, b: np.log(a / b), ours, theirs) * stretch.max(0)
    assert [row.power_db for row in paired] == [0, 4, 8]
    for row, ratio, half in zip(paired[:2], ours.mean(0) / theirs.mean(0), halves, strict=False):
        assert row.ratio.value == pytest.approx(ratio, rel=1e-6)
        assert math.log(row.ratio.high / ratio) == pytest.approx(half, rel=tolerance)
        assert math.log(ratio / row.ratio.low) == pytest.approx(half, rel=tolerance)
    value, low, high, _, reliable = paired.gain_db()
    assert reliable and value == pytest.approx(gain(ours.mean(0), theirs.mean(0)), rel=1e-6)
    assert [value - low, high - value] == pytest.approx(
        [jackknifed(gain, ours, theirs) * stretch[:, 1:].max()] * 2, rel=tolerance
    )


@pytest.mark.parametrize(("channels", "deviation"), [(40, 0.8), (100, 1.4), (100, 1.6), (8, 0.2)])
def test_log_normal_channels_count_as_fewer(channels, deviation):
    """Their BERs lie on Blom's quantiles, so the fit finds that deviation. The best has none."""
    logs = deviation * stats.norm.ppf((np.arange(channels) + 0.625) / (channels + 0.25))
    h = stats.norm.isf(1e-3 * np.exp(logs)).reshape(-1, 1, 1) * np.exp(0.3j)
    h[0] = 100
    with warnings.catch_warnings(action="ignore"):
        source = um.load_channels(h, axes="draws,users,antennas", normalize="none")
        (point,) = um.simulate_ber("zf", QPSK, source, power_db=0, channels=channels).points
    seen = np.exp(logs[1:]).sum() ** 2 / np.exp(2 * logs[1:]).sum()
    count, least = min(seen, channels * math.exp(-(deviation**2))), min(10, 0.8 * channels)
    uneven = 1 - count / channels
    stretch = 1 + uneven**0.5 / (max(count / least, 1) - 0.7)
    half = stats.t.ppf(0.975, channels - 1) * (uneven / count) ** 0.5 * stretch
    assert np.log([point.ber / point.ber_low, point.ber_high / point.ber]) == pytest.approx(
        [half, half], rel=1e-3
    )
    assert point.reliable == (count >= least)


def test_a_metric_that_comes_near_zero_is_not_taken_for_a_heavy_tail():
    metrics = {"gain": lambda block: block.h[:, 0, 0].abs() ** 2}
    gain = sweep("zf", power_db=0, channels=100, metrics=metrics).points[0].metrics["gain"]
    assert gain.reliable and 0.7 * gain.value < gain.low < 1 < gain.high < 1.4 * gain.value


def test_pairing_is_never_wider_than_both_curves_at_their_ends():
    result = sweep(channels=60, power_db=8)
    ours, theirs = (p.ber_high / p.ber for p in result.points)
    ratio = result.compare("wf", "qzf")[0].ratio
    assert not ratio.reliable and ratio.high / ratio.value <= ours * theirs * 1.000001


def test_a_curve_equals_itself_exactly():
    paired = sweep({"a": "qzf", "b": "qzf"}).compare("a", "b", target_ber=0.05, measure="ser")
    assert [row.ratio[:3] for row in paired] == [(1, 1, 1)] * 3
    assert paired.gain_db()[:3] == pytest.approx((0, 0, 0), abs=1e-9)
    assert paired.gain_db(1e-30) is None and paired.gain_db(0.9) is None


def test_pairing_at_least_halves_the_interval_of_a_small_gain():
    names, source = ["unfolded-snr", "unfolded"], um.ChannelModel(antennas=32, users=4)
    result = um.simulate_ber(names, um.PSK(8), source, power_db=[4, 6, 8], symbols=100)
    gain = result.compare(*names).gain_db(1e-2)

    def width(name):
        logs = (
            -np.log([getattr(p, e) for p in result.curve(name)]) for e in ("ber_high", "ber_low")
        )
        late, early = (np.interp(-math.log(1e-2), each, [4, 6, 8]) for each in logs)
        return late - early

    assert 0 < gain.low < gain.high < gain.low + math.hypot(*map(width, names)) / 2


def test_comparisons_survive_resuming_and_saving(tmp_path, no_plots):
    sweep(channels=7, out=tmp_path)
    resumed = sweep(channels=110, out=tmp_path, workers=2)
    whole = list(sweep(channels=110, workers=1).compare("wf", "qzf"))
    assert list(resumed.compare("wf", "qzf")) == whole
    assert list(um.BERResult.load(tmp_path).compare("wf", "qzf")) == whole


def test_points_that_stop_apart_are_compared_on_all_they_have():
    result = sweep(precision=0.1, channels=80, power_db=2)
    ours, theirs = result.points
    ratio = result.compare("wf", "qzf")[0].ratio
    assert theirs.channels < ours.channels and ratio.value == ours.ber / theirs.ber
    long_run = sweep(channels=1500, seed=1, power_db=2).compare("wf", "qzf")[0].ratio
    assert 0.8 * ratio.value < ratio.low < long_run.value < ratio.high < 1.2 * ratio.value


def test_no_errors_bound_a_ratio_on_one_side():
    result = sweep(["zf", "qzf"], power_db=30, noise="count")
    (below,), (above,) = result.compare("zf", "qzf"), result.compare("qzf", "zf")
    assert below.ratio.is_bound and below.ratio.low == 0 and not below.ratio.reliable
    assert above.ratio.high == math.inf and above.ratio.low == pytest.approx(1 / below.ratio.high)
    assert "<" in repr(result.compare("zf", "qzf"))


def test_an_older_run_says_that_it_lacks_the_sums(cli):
    shutil.copytree(ROOT / "tests/fixtures/v1/run", "run")
    older = um.BERResult.load("run")
    with pytest.raises(um.InputError, match="earlier release, and lacks the sums"):
        older.compare(older.points[0].precoder, older.points[-1].precoder)


def test_the_command_and_the_table_show_the_same_comparison(cli, no_plots):
    ber = "ber --modulation qpsk --antennas 24 --users 4 --symbols 40 --channels 30"
    ber += " --power-db 0 4 8 --precoders wf qzf --target-ber 0.009 --out run --reference"
    printed, result = cli(ber, "qzf"), sweep()
    paired = result.compare("wf", "qzf", target_ber=0.009)
    ratio, gain = paired[1].ratio, paired.gain_db()
    assert f"{ratio.value:.3g} ({ratio.low:.3g} to {ratio.high:.3g})" in printed
    assert f"{gain.value:.2f} dB ({gain.low:.2f} to {gain.high:.2f})" in printed
    table = result.latex(reference="qzf", target_ber=0.009)
    assert f"${{{ratio.value:.3g}}}_{{{ratio.low:.3g}}}^{{{ratio.high:.3g}}}$" in table
    assert f"${{{gain.value:.2f}}}_{{{gain.low:.2f}}}^{{{gain.high:.2f}}}$" in table
    assert table.count("quad ratio") == 1
    assert repr(paired).splitlines()[1].endswith("wf, ideal DACs")
    assert "against wf, ideal DACs," in repr(result.compare("qzf", "wf"))
    assert "no curve is called 'msm'; there are wf, qzf" in cli(ber, "msm", status=2)


@pytest.mark.parametrize(("antennas", "power_db", "channels"), [(8, 14, 100), (16, 10, 20)])
def test_runs_that_miss_the_bad_channels_are_marked(antennas, power_db, channels):
    source = um.ChannelModel(antennas=antennas, users=4)
    asked = {"power_db": [0, power_db], "channels": channels, "symbols": 30}
    runs = [um.simulate_ber("zf", QPSK, source, seed=seed, **asked).points for seed in range(20)]
    assert all(even.reliable and not rare.reliable for even, rare in runs)


def test_a_rate_that_one_more_vector_could_outweigh_is_marked():
    enough, faint = um.simulate_ber("unfolded", um.PSK(8), power_db=[14, 16]).points
    assert faint.bit_errors < 3 < enough.bit_errors and faint.ber_high > 100 * faint.ber
    assert enough.reliable and not faint.reliable


def test_a_metric_of_rare_events_is_marked_and_keeps_its_sign():
    def first_only(block):
        return block.h[:, 0, 0] == SMALL.draw(1, 0)[0, 0, 0]

    metrics = {"none": lambda block: block.h.real > 99, "one": first_only}
    metrics |= {"loss": lambda block: -1.0 * first_only(block), "even": lambda block: block.h.abs()}
    metrics |= {"all": lambda block: block.h.real < 99, "half": lambda block: first_only(block) / 2}
    found = sweep("zf", power_db=0, metrics=metrics).points[0].metrics
    for name, events in [("none", 0), ("all", 30)]:
        exact = stats.binomtest(events, 30).proportion_ci()
        assert found[name][:3] == pytest.approx((events / 30, *exact))
    assert 0 <= found["one"].low < 1e-3
    assert found["one"].high == pytest.approx(stats.binomtest(1, 30).proportion_ci().high)
    assert found["loss"][:3] == (-1 / 30, -found["one"].high, -found["one"].low)
    assert 0 == found["half"].low < found["half"].value == 1 / 60 < 0.1 < found["half"].high
    assert [name for name, each in found.items() if each.reliable] == ["even", "all"]


@pytest.mark.parametrize(
    ("kind", "least"), [({"rician_k": 3}, 34), ({"scenario": "umi", "antenna_spacing": 0.25}, 17)]
)
def test_a_run_too_short_to_meet_users_in_one_beam_is_marked(kind, least):
    source = um.ChannelModel(antennas=16, users=4, **kind)
    asked = {"power_db": -15, "symbols": 30, "metrics": {"even": lambda block: block.h.abs()}}
    short, enough = (
        um.simulate_ber("qzf", QPSK, source, channels=n, **asked) for n in (least - 1, least)
    )
    for result, is_enough in [(short, False), (enough, True)]:
        assert result.points[0].reliable == result.points[0].metrics["even"].reliable == is_enough
        assert (f"marked until there are {least} " not in repr(result)) == is_enough


def test_users_share_a_beam_as_often_as_that_rule_takes():
    h = um.ChannelModel(antennas=64, users=40, rician_k=1e4).draw(60).numpy()
    likeness = abs(h @ h.conj().swapaxes(1, 2))[:, *np.triu_indices(40, 1)] / 64
    least = um.ChannelModel(antennas=64, users=2, rician_k=2).sequence(0, 1, None).least_channels
    assert least * np.mean(likeness > 2 / math.pi) == pytest.approx(15, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["8 x 4", "64 x 8, Rician", "32 x 4"])
def test_unmarked_intervals_cover_a_long_run(link):
    with warnings.catch_warnings(action="ignore"):
        found = intervals.coverage(*intervals.reference(link))
    assert {"BER", "ratio", "precision"} <= found.keys()
    assert [(k, at) for k in found for at, (share, _) in found[k].items() if share < 0.92] == []
