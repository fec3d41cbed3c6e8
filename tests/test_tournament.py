"""The tournament on random links, and the network that has to hold there."""

import shlex
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import draw
from scipy.stats import norm

import unfolded_msm as um
from unfolded_msm.link.random_links import top_of_waterfall_db
from unfolded_msm.reports import tournament_page
from unfolded_msm.reports.matches import draw_match
from unfolded_msm.reports.tournament import PLAYERS, Outcome, play


def test_the_links_cover_what_the_study_says():
    matches = [draw_match(3, index) for index in range(1500)]
    sources = [match.environment.channels for match in matches]
    sizes = np.array([(source.antennas, source.users) for source in sources])
    assert (sizes[:, 0].min(), sizes[:, 1].min(), (sizes[:, 1] / sizes[:, 0]).max()) == (
        8,
        1,
        1 / 3,
    )
    assert 500 < sizes[:, 0].max() <= 512
    assert len({match.link.modulation.name for match in matches}) == 6
    dacs = Counter(match.link.dac.name for match in matches)
    assert dacs.keys() == {"1bit", "8phase", "16phase", "2bit", "3bit", "4bit"}
    assert np.mean([bool(match.link.ofdm) for match in matches]) == pytest.approx(0.3, abs=0.04)
    assert np.mean([m.environment.csi_error_std > 0 for m in matches]) == pytest.approx(
        0.1, abs=0.03
    )
    assert {source.scenario for source in sources} == {"rayleigh", "umi", "uma"}
    for kind in ("correlation", "rician_k", "gain_spread_db", "shadowing_db", "clustering"):
        assert sum(getattr(source, kind) > 0 for source in sources) > 200


def test_the_waterfall_starts_where_zero_forcing_has_a_margin_of_one_deviation():
    h = 3 * torch.eye(4, 20, dtype=torch.complex128)[None]
    power_db = top_of_waterfall_db(h, um.PSK(4))
    result = um.simulate_ber(
        "zf", um.PSK(4), um.load_channels(h, normalize="none"), power_db=power_db, channels=1
    )
    assert result.points[0].ber == pytest.approx(norm.sf(1))


def test_a_link_is_judged_by_its_worst_power():
    match = draw_match(7, 30)
    rivals = {"a": np.array([0.1, 1e-2, 1e-4, 0.0]), "b": np.array([0.2, 2e-2, 1e-6, 1e-6])}

    def outcome(*bers):
        return Outcome(match, {"ours": np.array(bers), **rivals})

    behind = outcome(0.01, 1e-3, 5e-6, 1e-6)
    assert behind.verdict("ours", "abc") == (
        pytest.approx(3),
        match.sweep["power_db"][2],
        5e-6,
        "b",
    )
    assert behind.result("ours", "abc") == "lost"
    assert behind.result("ours", "a") == "lost"  # twice the floor at the last power
    assert outcome(0.105, 0.0095, 1e-6, 5e-8).result("ours", "ab") == "tied"
    assert outcome(0.105, 0.008, 1e-6, 5e-8).result("ours", "ab") == "won"
    assert outcome(0.1, 1e-3, 1.2e-3, 1.4e-3).rise("ours") == pytest.approx(1.4, rel=1e-3)


def test_the_page_counts_the_links_and_lists_the_worst_first():
    def outcome(index, ours):
        bers = {name: np.full(4, 1e-2) for name in PLAYERS}
        return Outcome(draw_match(7, index), bers | {"unfolded-admm": np.full(4, ours)})

    outcomes = [outcome(12, 5e-3), outcome(16, 1e-2), outcome(30, 4e-2), outcome(20, 5e-3)]
    page = tournament_page.section(outcomes, 7)
    assert "| `unfolded-admm` | parallel | 4 | 50.0% | 25.0% | 25.0% | 4.00 | 25.0% |" in page
    assert "| `unfolded-admm+descent` | all | 4 | 0.0% | 100.0% | 0.0% | 1.00 |" in page
    assert "| OFDM | 2 | 0.50 | 1.00 | 1.00 | 1.00 |" in page
    assert "parallel rivals:\n\n- 16psk, 1bit, 10 x 1: 4.00 times `squid`" in page


def test_a_loss_is_played_again_with_more_vectors_against_those_who_won(monkeypatch, tmp_path):
    first = {"unfolded-admm": 2e-2, "unfolded-admm+descent": 1e-2, "squid": 1.9e-2, "qcm": 1e-2}
    first["unfolded-snr"], played = 3e-2, []

    def bers(match, name, output):
        played.append((name, match.sweep["symbols"]))
        return np.full(4, first[name] if match.more == 1 else {"qcm": 4e-2}.get(name, 5e-2))

    monkeypatch.setattr("unfolded_msm.reports.tournament._bers", bers)
    outcome = play(7, tmp_path, list(first), [], 60)
    assert played[5:] == [("unfolded-admm", 16 * 256), ("qcm", 16 * 256)]
    page = tournament_page.section([outcome], 7)
    assert "| `unfolded-admm` | parallel | 1 | 0.0% | 100.0% | 0.0% | 1.05 | 0.0% | 1.05 |" in page
    assert "| `unfolded-admm` | all | 1 | 0.0% | 0.0% | 100.0% | 2.00 | 100.0% | 1.25 |" in page
    assert "1.25 times `qcm`" in page and "--symbols 4096" in page
    first["unfolded-admm"] = 1e-2
    assert play(7, tmp_path, list(first), [], 60).rematch is None


def test_the_released_seeds_draw_what_they_did_and_large_links_are_not_urban():
    assert (
        draw_match(2024, 2)
        .command(["msm"])
        .startswith(
            "unfolded-msm ber --modulation 64qam --antennas 18 --users 3 --scenario uma --dac 2bit"
        )
    )
    sources = [draw_match(7, index).environment.channels for index in range(3000)]
    large = [source for source in sources if source.antennas * source.users > 2**15]
    assert {source.scenario for source in large} == {"rayleigh"}


def test_uneven_links_are_of_five_kinds_with_fewer_users_for_fewer_antennas():
    kinds = Counter()
    for source in (draw_match(3, index, True).environment.channels for index in range(1500)):
        shares = {
            "cell-free": 0.5 * (source.scenario == "cell-free"),
            "spread": 0.5 * (4 <= source.antenna_spread_db <= 20),
            "close": 2 * source.antenna_spacing * (source.antenna_spacing in (0.125, 0.25)),
            "dead": (1 - source.dead_antennas) * (0.1 <= source.dead_antennas <= 0.6),
            "alike": 0.99 <= source.clustering <= 0.9997 and source.users > 1,
        }
        ((kind, share),) = [pair for pair in shares.items() if pair[1]]
        assert source.users <= max(1, round(share * (source.antennas // 3)))
        kinds[kind] += 1
    assert min(kinds.values()) > 150
    assert len(kinds) == 5


GUESTS = """
import unfolded_msm as um

def flat_only(h, s, power):
    if h.ndim > 2:
        raise ValueError("no OFDM")
    return um.quantize(s @ h.conj())

def unrounded(h, s, power):
    return s @ h.conj()

flat_only.one_bit = True
"""


def test_a_users_precoder_meets_the_rivals_on_the_links_that_it_takes(cli, monkeypatch):
    Path("guests.py").write_text(GUESTS)
    matches = [draw_match(7, index) for index in (30, 12)]
    monkeypatch.setattr("unfolded_msm.reports.tournament.draw_match", lambda *at: matches[at[2]])
    players = "unfolded-admm", "unfolded-admm+descent", "qcm", "unfolded-snr", "qwf-equal"
    monkeypatch.setattr("unfolded_msm.reports.tournament.PLAYERS", players)
    study = "study --tournament --links 2 --workers 1 --precoders"
    page = cli(study, "guests:flat_only")
    assert "set one_bit = True" in cli(study, "guests:unrounded", status=2)
    del sys.modules["guests"]
    assert "| `guests:flat_only` | all | 1 | 0.0% | 0.0% | 100.0% |" in page
    assert "`guests:flat_only` was left out of 1 links" in page
    assert "no OFDM" in page
    assert "unknown precoder 'mine'" in cli(study, "mine+flip", status=2)
    assert "--precoders needs --tournament" in cli("study --precoders qzf", status=2)


@pytest.mark.parametrize("place", [24, 60, 7])
def test_a_links_command_repeats_its_figures(place, cli, tmp_path, no_plots):
    players = ["qzf", "gemm", "qwf-equal"][:: 1 if place == 24 else 2]
    outcome = play(7, tmp_path / "kept", players, [], place)
    assert outcome.match == draw_match(7, place // 2, place == 7)
    assert list(outcome.bers) == ["qzf", "qwf-equal"]  # gemm takes no OFDM
    cli(*shlex.split(outcome.match.command(list(outcome.bers)))[1:], "--out again")
    again = um.BERResult.load("again")
    for name, bers in outcome.bers.items():
        assert [point.ber for point in again.curve(name)] == pytest.approx(bers, rel=1e-9)


def curve(name, modulation, size, power_db, kind=(), **options):
    source = um.ChannelModel(antennas=size[0], users=size[1], **dict(kind))
    result = um.simulate_ber(name, modulation, source, power_db=power_db, **options)
    return [point.ber for point in result.points]


def test_the_ber_of_two_users_with_ofdm_falls_with_the_power():
    link = um.QAM(16), (64, 2), [4, 11, 18]
    options = {"ofdm": um.OFDM(64, 52), "channels": 6, "symbols": 8}
    ours, rival = (curve(name, *link, **options) for name in ("unfolded-snr", "squid"))
    assert ours[0] > ours[1] > ours[2]
    assert all(ber < theirs for ber, theirs in zip(ours, rival, strict=True))
    assert ours[2] < 1e-3


def test_one_user_on_a_small_array_gets_64qam():
    link, options = (um.QAM(64), (18, 1), [28]), {"phases": 8, "channels": 10, "symbols": 200}
    assert curve("unfolded-snr", *link, **options)[0] < 3e-3
    assert curve("unfolded-snr+descent", *link, **options)[0] < 1e-4


@pytest.mark.parametrize(
    ("order", "bits", "power_db", "limit"), [(64, 2, 18, 1.0e-4), (256, 3, 24, 3e-5)]
)
def test_levels_reach_their_figures_and_have_no_floor(order, bits, power_db, limit):
    options = {"dac": um.Levels(bits), "channels": 30, "symbols": 100}
    bers = curve("unfolded-snr", um.QAM(order), (128, 16), [power_db, power_db + 8], **options)
    assert bers[0] <= limit
    assert bers[1] <= 1e-7


@pytest.mark.parametrize("name", ["qpsk", "8psk", "16psk", "16qam", "64qam"])
def test_at_128_by_16_a_model_sends_what_its_predecessor_did(name):
    modulation = um.Constellation.from_name(name)
    h, s = draw(modulation, 16, 128, 30, blocks=(2,))
    now, before = (
        um.make_precoder("unfolded-snr", modulation, f"{name}-snr{version}")(h, s, 40.0)
        for version in ("", "-v1")
    )
    assert (now == before).all(-1).double().mean() > 0.95


def test_a_network_takes_the_tables_of_the_weights_that_it_loads():
    old, new = um.load_model("16qam-snr-v1"), um.load_model("16qam-snr")
    (h, s), network = draw(old.psk, 2, 12, 5), um.UnfoldedSNR(old.psk, old.layers)
    for source in (old, new, old):
        network.load_state_dict(source.state_dict())
        assert network.state_dict().keys() == source.state_dict().keys()
        assert torch.equal(network(h, s, 9.0), source(h, s, 9.0))
    assert not torch.allclose(old(h, s, 9.0), new(h, s, 9.0), atol=0.1)


def test_only_a_model_that_never_learned_levels_warns_of_them(recwarn):
    um.make_precoder("unfolded-snr", um.QAM(16), dac=um.Levels(3))
    assert not recwarn
    for modulation, model in [(um.QAM(16), "16qam-snr-v1"), (um.PSK(8), None)]:
        with pytest.warns(UserWarning, match="trained for 1bit DACs"):
            um.make_precoder("unfolded-snr", modulation, model, dac=um.Levels(3))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("layers", [20, 5])
@pytest.mark.parametrize("name", ["16qam-snr-v1", "16qam-snr"])
def test_a_network_is_saved_and_loaded_with_the_tables_that_it_has(name, layers, tmp_path):
    network = um.load_model(name)
    network = network.first(layers) if layers < network.layers else network
    um.save_model(network, tmp_path / "saved.ckpt")
    h, s = draw(network.psk, 2, 12, 5)
    assert torch.equal(um.load_model(tmp_path / "saved.ckpt")(h, s, 9.0), network(h, s, 9.0))


def test_loading_a_part_of_the_weights_drops_no_table():
    network = um.load_model("16qam-snr")
    missing = network.load_state_dict({"steps": network.steps.detach()}, strict=False).missing_keys
    assert {*missing, "steps"} == dict(network.named_parameters()).keys() > {"link_steps"}


@pytest.mark.filterwarnings("error")
def test_a_sweep_with_levels_resumes_without_a_warning(tmp_path, no_plots):
    options = {"dac": "2bit", "symbols": 20, "out": tmp_path}
    link = "unfolded-snr", um.QAM(16), (12, 2), 3
    curve(*link, channels=2, **options)
    assert curve(*link, channels=3, **options) == curve(
        *link, channels=3, **options | {"out": None}
    )
