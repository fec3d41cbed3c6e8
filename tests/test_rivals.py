"""Iterations by name, and rivals that are mended or flagged."""

import shutil
import warnings

import numpy as np
import pytest
import torch
from conftest import ROOT, draw

import unfolded_msm as um
from unfolded_msm.reports import audit
from unfolded_msm.reports.matches import draw_match
from unfolded_msm.reports.tournament import RIVALS, Outcome

QPSK, PSK8 = um.PSK(4), um.PSK(8)
USUAL = {"squid": 100, "c2po": 24, "ide2": 100, "qcm": 6, "gemm": 1000, "nl1p": 900, "mber": 250}


@pytest.mark.parametrize(("name", "usual"), USUAL.items())
def test_a_count_after_the_name_sets_the_iterations(name, usual):
    h, s = draw(QPSK, 6, 24, 30)
    plain, same, short = (
        um.make_precoder(each, QPSK)(h, s, 10.0) for each in (name, f"{name}@{usual}", f"{name}@1")
    )
    assert torch.equal(plain, same) and not torch.equal(plain, short)


@pytest.mark.parametrize("name", ["unfolded", "unfolded-snr", "unfolded-admm", "unfolded-int8"])
def test_a_network_stops_after_that_many_layers(name):
    h, s = draw(PSK8, 4, 24, 30)
    cut = um.load_model("8psk" + name.removeprefix("unfolded").removesuffix("-int8")).first(3)
    x = um.make_precoder(f"{name}@3+flip", PSK8)(h, s, 10.0)
    assert torch.equal(x, um.make_precoder(f"{name}+flip", PSK8, cut)(h, s, 10.0))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("msm@3", "no set number"),
        ("squid@0", "iterations of squid"),
        ("unfolded@99", "layers of unfolded"),
        ("squid+flip@3", "@ must follow the name"),
    ],
)
def test_a_count_that_cannot_be_is_refused(name, cause):
    with pytest.raises(um.InputError, match=cause):
        um.make_precoder(name, QPSK)


def test_squid_nears_its_optimum_with_heavy_oversampling():
    asked = {"ofdm": um.OFDM(64, 8), "power_db": 12, "channels": 3, "symbols": 12}
    source = um.ChannelModel(antennas=32, users=2, taps=4)
    usual, long = um.simulate_ber(["squid", "squid@300"], um.PSK(16), source, **asked).points
    assert usual.ber == pytest.approx(long.ber, rel=0.25)


def test_an_older_run_goes_on_with_the_squid_that_it_began_with(tmp_path, no_plots):
    stored = ROOT / "tests/fixtures/v3/squid"
    shutil.copytree(stored / "stopped", tmp_path / "run")
    asked = {"ofdm": um.OFDM(32, 4), "power_db": 12, "channels": 4, "symbols": 6}
    source, names = um.ChannelModel(antennas=12, users=2, taps=2), ["squid", "squid+descent"]
    with pytest.warns() as caught:
        resumed = um.simulate_ber(names, PSK8, source, out=tmp_path / "run", **asked)
    assert "squid ignores the oversampling" in str(caught[0].message)
    whole = um.BERResult.load(stored)
    assert [p.ber for p in resumed.points] == pytest.approx([p.ber for p in whole.points], 1e-3)


def warned(names, modulation, antennas, users, **options):
    source = um.ChannelModel(antennas=antennas, users=users)
    with warnings.catch_warnings(action="ignore"):
        result = um.simulate_ber(names, modulation, source, channels=1, symbols=1, **options)
    return " ".join(result.settings["warnings"])


def test_learned_c2po_warns_away_from_the_link_that_trained_it():
    assert warned("learned-c2po", PSK8, 128, 16) == ""
    assert "settings (antennas, users), and can" in warned("learned-c2po+flip", PSK8, 32, 4)
    assert "(phases, ofdm)" in warned("learned-c2po", PSK8, 128, 16, phases=8, ofdm=um.OFDM(2, 2))
    assert warned({"untrained": um.LearnedC2PO(PSK8), "other": "unfolded"}, PSK8, 32, 4) == ""
    with pytest.warns(match=r"learned-c2po was trained with other settings \(users\)"):
        um.make_precoder("learned-c2po", PSK8)(*draw(PSK8, 4, 128, 1))


def test_rivals_that_waste_the_inner_levels_are_flagged():
    names = ["msm", "squid@5", "c2po", "linf", "c2po+descent", "msm-unrounded", "qcm"]
    assert "used by msm, squid@5, c2po, linf, whose" in warned(names, um.QAM(16), 8, 2, dac="2bit")
    assert warned(names, um.QAM(16), 8, 2, dac="8phase") == ""
    assert warned("msm", um.QAM(16), 8, 2, dac="2bit") == ""


def test_rivals_are_flagged_where_the_audit_found_them_behind():
    assert "nl1p@2+flip can be many times worse than msm" in warned("nl1p@2+flip", PSK8, 8, 2)
    assert "ide2@2 can be many times worse than qwf" in warned("ide2@2", PSK8, 8, 2, dac="3bit")
    assert warned("nl1p@2", PSK8, 8, 3) == warned("ide2@2", PSK8, 8, 2, dac="2bit") == ""


def test_the_audit_counts_the_links_on_which_a_rival_is_behind():
    def outcome(**changed):
        bers = dict.fromkeys(["unfolded-admm", "unfolded-admm+descent", "squid twice"], 1e-2)
        bers |= dict.fromkeys(["qzf", "qwf-equal", "squid"], 1e-2) | changed
        return Outcome(draw_match(7, 1), {name: np.array([0.1, ber]) for name, ber in bers.items()})

    links = [outcome(), outcome(squid=3e-2), outcome(**{"squid twice": 6e-3}), outcome(squid=1e-3)]
    page = audit.section(links)
    assert "| `squid` | phases | 4 | `qwf-equal` | 25% | 3.0 | 25% | 3.0 |" in page
    assert "| `qwf-equal` | phases | 4 | `qzf` | 0% | 1.0 | | |" in page
    assert "`unfolded-admm` loses 50.0% of these links in place of 25.0%" in page
    assert set(RIVALS) - audit.PLAINER.keys() == {"unfolded-snr"}
