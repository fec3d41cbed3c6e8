"""What release 0.1 stored and promised. Its own code wrote the fixtures; they never change."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
from conftest import ROOT

import unfolded_msm as um
from unfolded_msm.settings.of_training import Config
from unfolded_msm.training.config_files import read_settings

V1 = ROOT / "tests/fixtures/v1"


def test_results_open_whole_as_what_they_were(tmp_path):
    result = um.BERResult.load(V1 / "run")
    result.save(tmp_path)
    stored = json.loads((V1 / "run/ber.json").read_text())
    assert stored["settings"].items() <= result.settings.items()
    for before, point in zip(stored["points"], result.points, strict=True):
        assert before.items() <= vars(point).items()
        assert (point.phases, point.receiver, point.gmi) == (4, "block", None)
    old, new = (
        csv.reader((f / "ber.csv").read_text().splitlines()) for f in (V1 / "run", tmp_path)
    )
    assert all(b[: len(a) - 1] == a[:-1] for a, b in zip(old, new, strict=True))


def test_a_finished_sweep_extends_on_the_same_draws(cli):
    shutil.copytree(V1 / "run", "run")
    command = "--precoders msm unfolded --channels 8 --symbols 20 --power-db 0,6 --out"
    printed = cli("ber --model", V1 / "model.ckpt", command, "run")
    assert "Resuming: 5 of 8 blocks" in printed
    assert "edited or upgraded" in printed
    cli("ber --model", V1 / "model.ckpt", command, "fresh")
    resumed, fresh = ([p.ber for p in um.BERResult.load(f).points] for f in ("run", "fresh"))
    assert resumed == pytest.approx(fresh, rel=1e-6)


def test_a_half_finished_sweep_ends_on_the_figures_of_the_unbroken_one(cli):
    shutil.copytree(V1 / "half-sweep", "run")
    shutil.copy(V1 / "matched.txt", "matched.py")
    printed = cli(
        "ber --precoders msm unfolded+flip qwf matched:Matched --antennas 16 --users 3",
        "--correlation 0.5 --channels 4 --symbols 1100 --power-db 4,12 --csi-error-std 0,0.1",
        "--seed 3 --out run",
    )
    assert "Resuming" in printed
    whole, resumed = (um.BERResult.load(f).points for f in (V1 / "whole-sweep.json", "run"))
    assert [p.ber for p in resumed] == pytest.approx([p.ber for p in whole], rel=1e-4)


def test_a_checkpoint_computes_what_it_did_and_trains_on(cli, no_figures):
    stored = torch.load(V1 / "outputs.pt", weights_only=True)
    x = um.load_model(V1 / "model.ckpt")(stored["h"], stored["s"])
    torch.testing.assert_close(x, stored["x"])
    assert "step 31/31" in cli("fit --resume", V1 / "model.ckpt", "--steps 31 --out more")


def test_a_half_finished_training_ends_near_the_unbroken_one(cli, no_figures):
    shutil.copytree(V1 / "half-training", "run")
    assert "step 20/20" in cli("fit --resume run/last.ckpt")
    half, whole, resumed = (
        um.load_model(path).steps.detach()
        for path in (V1 / "half-training/last.ckpt", V1 / "whole-training.ckpt", "run/last.ckpt")
    )
    assert (resumed - whole).norm() < 0.1 * (half - whole).norm()


@pytest.mark.parametrize("name", ["qpsk", "8psk", "16psk"])
def test_precoders_send_the_same_signs(name):
    psk, rng = um.PSK.from_name(name), torch.Generator().manual_seed(1)
    h = um.ChannelModel(antennas=64, users=8).draw(2, seed=5)
    s = psk.points[torch.randint(psk.order, (2, 40, 8), generator=rng)]
    for precoder, signs in torch.load(V1 / "signs.pt", weights_only=True)[name].items():
        x = um.make_precoder(precoder, psk=psk)(h, s, 20.0)
        assert torch.equal(torch.view_as_real(x) > 0, signs), precoder


def test_a_seed_draws_the_same_channels():
    source = um.ChannelModel(antennas=4, users=2, correlation=0.5, rician_k=2, gain_spread_db=3)
    stored = torch.load(V1 / "signs.pt", weights_only=True)["channels"]
    torch.testing.assert_close(source.draw(3, seed=7), stored, rtol=1e-14, atol=0)


def test_a_config_keeps_its_meaning():
    config = Config.of(um.UnfoldedMSM, read_settings(str(V1 / "config.yaml"))[0])
    assert (config.modulation, config.antennas, config.users, config.layers) == ("qpsk", 16, 3, 4)
    assert config.stage_lengths() == {"imitate": 10, "tune": 10, "polish": 10}


def test_every_call_still_takes_the_keyword_psk():
    psk = um.PSK(4)
    h, s = um.ChannelModel(antennas=4, users=2).draw(1)[0], psk.points[:2]
    exact = um.solve_msm(h, s, psk=psk)
    assert um.solve_msm_reference(h, s, psk=psk).margin == pytest.approx(exact.margin)
    assert um.margins(h @ exact.x, s, psk=psk).min() == pytest.approx(exact.margin)
    built = um.MSMLayer(psk=psk), um.UnfoldedMSM(psk=psk), um.UnfoldedMSM.plain(psk=psk, layers=2)
    assert all(module.psk == psk for module in built)
    assert um.simulate_ber("zf", psk=psk, channels=1, symbols=1).points[0].modulation == "qpsk"


def test_a_precoded_file_keeps_its_arrays(cli):
    Path("h.csv").write_text("1+2i,3-1i,2+2i\n1-1i,2+0.5i,-1+1i\n")
    Path("s.csv").write_text("3,1\n")
    cli("precode --channel-file h.csv --symbol-file s.csv --modulation qpsk --out x.csv")
    header = Path("x.csv").read_text().splitlines()[0]
    assert header == "draw,vector,margin,x0_re,x0_im,x1_re,x1_im,x2_re,x2_im,format_version"
