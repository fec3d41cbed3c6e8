"""Cell-free channels and unequal, close or dead antennas; and the precoders that meet them."""

import copy
import warnings

import numpy as np
import pytest
import torch
from conftest import draw
from test_admm import ber, drawn
from test_descent import dense

import unfolded_msm as um
from unfolded_msm.link.evenness import are_uneven, unevenness
from unfolded_msm.link.link import Link
from unfolded_msm.precoders.descent import OrderedTrials
from unfolded_msm.precoders.trials import Plan

PSK, QAM = um.PSK(8), um.QAM(16)
SIZE = {"channels": 3, "symbols": 4, "power_db": 10}


def correlation(**kind):
    h = um.ChannelModel(antennas=6, users=100, **kind).draw(300).flatten(0, 1)
    return (h.mH @ h / len(h)).numpy()


@pytest.mark.parametrize("spacing", [0.125, 0.3, 0.5, 0.8])
def test_close_antennas_are_correlated_by_their_distance(spacing):
    distance = spacing * abs(np.arange(6)[:, None] - np.arange(6))
    assert correlation(antenna_spacing=spacing) == pytest.approx(np.sinc(2 * distance), abs=0.03)
    found = correlation(antenna_spacing=spacing, correlation=0.7)
    assert found == pytest.approx(0.7 ** (2 * distance), abs=0.03)


def test_a_direct_path_turns_by_the_spacing():
    wide, close = (
        um.ChannelModel(antennas=4, users=9, rician_k=1e6, antenna_spacing=spacing).draw(1)[0]
        for spacing in (0.5, 0.125)
    )
    turns = [(h[:, 1] / h[:, 0]).angle() for h in (wide, close)]
    torch.testing.assert_close(turns[0] / 4, turns[1], atol=5e-3, rtol=0)


def test_antenna_gains_span_the_spread_and_all_users_share_them():
    even, spread = (um.ChannelModel(antennas=2000, users=2, antenna_spread_db=db) for db in (0, 8))
    gain = (spread.draw(1)[0] / even.draw(1)[0]).abs().square()
    torch.testing.assert_close(gain[0], gain[1])
    assert 10 * (gain.max() / gain.min()).log10() == pytest.approx(16, abs=0.1)
    assert gain.mean() == pytest.approx(1, abs=0.06)


def test_dead_antennas_are_drawn_anew_and_the_rest_make_up_their_power():
    even, dead = (um.ChannelModel(antennas=10, users=2, dead_antennas=w).draw(2) for w in (0, 0.6))
    gain = (dead / even).abs().square()[:, 0]
    assert gain.sort().values.flatten().tolist() == pytest.approx(([0] * 6 + [2.5] * 4) * 2)
    assert not torch.equal(gain[0] > 0, gain[1] > 0)


def test_the_least_share_of_dead_antennas_is_one_antenna():
    h = um.ChannelModel(antennas=16, users=1, dead_antennas=0.02).draw(3)
    assert (h == 0).sum(-1).flatten().tolist() == [1, 1, 1]


def test_cell_free_gains_follow_the_path_loss_between_random_places():
    from scipy.stats import ks_2samp

    size = {"antennas": 50, "users": 1, "taps": 2}
    plain, free = (
        um.ChannelModel(scenario=scenario, **size).draw(1500, ofdm=um.OFDM(2, 2))[:, :, 0]
        for scenario in ("rayleigh", "cell-free")
    )
    gain = (free / plain).abs().square()
    torch.testing.assert_close(gain[:, 0], gain[:, 1])
    assert gain.mean(-1).flatten().tolist() == pytest.approx([1] * 3000)
    user, points = np.split(np.random.default_rng(0).random((1500, 51, 2)) @ [1, 1j], [1], axis=1)
    expected = (abs(user - points) ** 2 + 0.03**2) ** (-3.67 / 2)
    expected /= expected.mean(1, keepdims=True)
    for statistic in (np.max, np.median):
        assert ks_2samp(statistic(gain[:, 0].numpy(), 1), statistic(expected, 1)).pvalue > 0.01


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ({"scenario": "cell-free", "rician_k": 3}, "stand apart"),
        ({"scenario": "cell-free", "clustering": 0.3}, "stand apart"),
        ({"scenario": "cell-free", "antenna_spacing": 0.25}, "stand apart"),
        ({"scenario": "cell-free", "spacing_khz": 15}, "needs a 3GPP"),
        ({"dead_antennas": 0.999}, "leaves none of the 128"),
        ({"antenna_spacing": 0}, "antenna_spacing"),
    ],
)
def test_arrays_that_cannot_be_are_refused(kind, cause):
    with pytest.raises(um.InputError, match=cause):
        um.ChannelModel(**kind)


def test_the_flags_reach_the_channels_and_their_caption(cli, no_plots):
    ber = "ber --precoders zf --antennas 8 --users 2 --channels 2 --symbols 2 --power-db 0"
    said = cli(ber, "--scenario cell-free --antenna-spread-db 8 --dead-antennas 0.25")
    assert "cell-free, antennas within 8 dB, 25% of antennas dead" in " ".join(said.split())
    assert "0.125 wavelengths apart" in cli(ber, "--antenna-spacing 0.125")


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ({"users": 1}, 1),
        ({"users": 8, "clustering": 0.99, "shadowing_db": 8}, 1),
        ({"users": 3, "dead_antennas": 0.5}, 2),
        ({"users": 5, "antenna_spread_db": 8}, 1.842 / np.tanh(1.842)),
    ],
)
def test_unevenness_is_the_mean_squared_gain_of_the_antennas(kind, expected):
    h = um.ChannelModel(antennas=1000, **kind).draw(20)[:, None]
    assert unevenness(h)[0].mean() == pytest.approx(expected, rel=0.03)
    assert are_uneven(h) == (expected > 1)


def test_fading_alone_is_not_taken_for_an_uneven_array():
    for antennas, users in [(4, 1), (8, 2), (16, 1), (64, 1), (128, 16)]:
        h = um.ChannelModel(antennas=antennas, users=users, correlation=0.7).draw(200)
        assert not any(are_uneven(each[None, None]) for each in h)


@pytest.mark.parametrize("kind", [{}, {"rician_k": 1000}, {"correlation": 0.98}])
def test_close_antennas_are_told_from_correlated_ones(kind):
    def is_noticed(spacing):
        source = um.ChannelModel(antennas=24, users=1, antenna_spacing=spacing, **kind)
        return are_uneven(source.draw(8)[:, None] * 1e-6)

    assert not is_noticed(0.5)
    assert is_noticed(0.25) == is_noticed(0.125) == ("correlation" not in kind)


@pytest.mark.parametrize(
    "kind",
    [
        {"antenna_spread_db": 4, "rician_k": 100},
        {"scenario": "cell-free"},
        {"antenna_spacing": 0.25},
        {"dead_antennas": 0.05},
    ],
)
def test_a_sweep_says_which_precoders_do_not_hold_on_its_array(kind):
    names = ["unfolded", "unfolded-snr+flip", "unfolded-snr+descent", "unfolded-admm", "msm"]
    source = um.ChannelModel(antennas=40, users=4, **kind)
    with pytest.warns(match=r"BER of unfolded, unfolded-snr\+flip can be .* unfolded-admm holds"):
        um.simulate_ber(names, PSK, source, **SIZE)


@pytest.mark.parametrize(
    ("name", "modulation", "options"),
    [("unfolded", PSK, {}), ("unfolded-snr+flip", QAM, {}), ("unfolded-snr", QAM, {"dac": "2bit"})],
)
def test_a_precoder_warns_of_an_uneven_array_on_its_first_call(name, modulation, options):
    (h, s), precoder = draw(modulation, 4, 64, 2), um.make_precoder(name, modulation, **options)
    weak = h * torch.where(torch.arange(64) < 32, 1, 0.03)
    with pytest.warns(match="unfolded-admm holds") as caught:
        precoder(weak, s, 9.0)
        precoder(weak, s, 9.0)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        um.make_precoder(name, modulation, **options)(h, s, 9.0)


@pytest.mark.parametrize("ofdm", [None, um.OFDM(4, 3)])
@pytest.mark.parametrize("dac", [um.Phases(4), um.Levels(2)])
def test_ordered_rounding_is_its_formula(dac, ofdm):
    (h, s), samples = drawn(QAM, 7, 2, 3, ofdm, channels=1), ofdm.fft_size if ofdm else 1
    h = h / h.abs().square().mean().sqrt()
    trials = OrderedTrials(Link.of(QAM, ofdm=ofdm, dac=dac), h, 30.0, 1.0)
    problem = trials.targets(s.flatten(2))
    found = trials.first_x(Plan(None, torch.tensor(0.8), None), problem).reshape(3, samples, 7)

    a, noise = dense(h[0], ofdm).reshape(-1, samples, 7), 2 / 30 * (0.75 if ofdm else 1)
    order, residual = np.argsort(-(abs(a) ** 2).sum((0, 1))), (0.8 * problem.gain * problem.s)[0].T
    for at, n in enumerate(order):
        later = a[..., order[at + 1 :]].reshape(len(a), -1)
        w = np.linalg.solve(later @ later.conj().T + noise * np.eye(len(a)), a[..., n]).conj().T
        curvature = np.trace(w @ a[..., n]).real / samples + dac.needs_gain
        x = dac.round(torch.from_numpy(w) @ residual / curvature)
        residual = residual - torch.from_numpy(a[..., n]) @ x
        torch.testing.assert_close(found[..., n], x.T)


@pytest.mark.parametrize("base", ["unfolded-snr", "qzf", "c2po"])
def test_descent_does_not_collapse_for_one_user_among_many_access_points(base):
    link = um.QAM(64), um.ChannelModel(antennas=128, users=1, scenario="cell-free"), 15
    best = ber("unfolded-admm", *link, dac="2bit", channels=8)
    assert ber(f"{base}+descent", *link, dac="2bit", channels=8) < 1.5 * best < 1e-4


def test_a_run_that_began_without_the_restart_goes_on_without_it(tmp_path, no_plots):
    source = um.ChannelModel(antennas=64, users=1, scenario="cell-free")
    options = {"dac": um.Levels(2), "power_db": 15, "symbols": 20}
    now = um.make_precoder("unfolded-snr+descent", um.QAM(64), dac=options["dac"])
    before = copy.deepcopy(now)
    del before.base.restarts

    def sweep(precoder, channels, out=None):
        precoders = {"it": precoder}
        return um.simulate_ber(precoders, um.QAM(64), source, channels=channels, out=out, **options)

    sweep(before, 2, tmp_path)
    with pytest.warns(match="descent has no restart"):
        resumed = sweep(now, 6, tmp_path).points[0].ber
    assert resumed == pytest.approx(sweep(before, 6).points[0].ber)
    assert resumed > 10 * sweep(now, 6).points[0].ber
