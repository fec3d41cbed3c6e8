"""Plots, and the stored formats that every later release must open."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
from conftest import ROOT

import unfolded_msm as um
from unfolded_msm.plotting import pgfplots
from unfolded_msm.plotting.chart import STYLES
from unfolded_msm.precoders.table import PRECODERS
from unfolded_msm.training.config import Config, read_settings

V1 = ROOT / "tests/fixtures/v1"
SMALL = um.ChannelModel(antennas=16, users=3)


def test_every_precoder_has_its_own_marker_and_colour():
    assert STYLES.keys() == PRECODERS.keys()
    assert len({style.marker for style in STYLES.values()}) == len(STYLES)
    assert len({style.colour for style in STYLES.values()}) == len(STYLES)
    assert len({pgfplots._MARKS[style.marker] for style in STYLES.values()}) == len(STYLES)


def test_a_users_label_stays_text(tmp_path):
    labels = ["=cmd()", r"_$\frac{a$ 100% & <b>"]
    result = um.simulate_ber(dict.fromkeys(labels, "zf"), um.PSK(4), SMALL, channels=5, power_db=0)
    result.save(tmp_path)
    with (tmp_path / "ber.csv").open() as file:
        assert [row["precoder"] for row in csv.DictReader(file)] == ["'=cmd()", labels[1]]
    escaped = r"\_\$\textbackslash{}frac\{a\$ 100\% \& \textless{}b\textgreater{}"
    assert escaped in (tmp_path / "ber.tex").read_text()
    assert "&lt;b&gt;" in result._repr_html_()
    assert [text.get_text() for text in result.plot().axes[0].get_legend().get_texts()][
        :2
    ] == labels
    with pytest.raises(um.InputError, match="overwrite=True"):
        result.save(tmp_path)


def test_the_legend_is_clear_of_the_data_and_bounds_are_not_joined_to_the_curve():
    options = {"channels": 5, "symbols": 50, "noise": "count", "power_db": [0, 30]}
    figure = um.simulate_ber(["zf", "qwf"], um.PSK(4), SMALL, **options).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    (axes,) = figure.axes
    assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())
    assert torch.tensor(axes.lines[0].get_ydata()).isnan().tolist() == [False, True]


def test_saved_runs_overlay_without_simulating(cli):
    cli("plot", V1 / "run", V1 / "run/ber.json", "--labels old new --precoders msm --out both")
    entries = [
        line for line in Path("both/plot.tex").read_text().splitlines() if "legendentry" in line
    ]
    assert entries == [r"\addlegendentry{MSM, old}", r"\addlegendentry{MSM, new}"]
    assert "--overwrite" in cli("plot", V1 / "run", "--out both", status=2)


def test_version_1_results_open_whole(tmp_path):
    um.BERResult.load(V1 / "run").save(tmp_path)
    for name in ("ber.json", "ber.csv"):
        assert (tmp_path / name).read_text() == (V1 / "run" / name).read_text()


def test_version_1_progress_resumes_on_the_same_draws(cli):
    shutil.copytree(V1 / "run", "run")
    command = "--precoders msm unfolded --channels 8 --symbols 20 --power-db 0,6 --out"
    printed = cli("ber --model", V1 / "model.ckpt", command, "run")
    assert "Resuming: 5 of 8 blocks" in printed
    assert "edited or upgraded" in printed
    cli("ber --model", V1 / "model.ckpt", command, "fresh")
    resumed, fresh = ([p.ber for p in um.BERResult.load(f).points] for f in ("run", "fresh"))
    assert resumed == pytest.approx(fresh, rel=1e-6)


def test_a_version_1_checkpoint_computes_what_it_did_and_resumes(cli):
    stored = torch.load(V1 / "outputs.pt", weights_only=True)
    x = um.load_model(V1 / "model.ckpt")(stored["h"], stored["s"])
    torch.testing.assert_close(x, stored["x"])
    assert "step 31/31" in cli("fit --resume", V1 / "model.ckpt", "--steps 31 --out more")


def test_a_version_1_config_keeps_its_meaning():
    config = Config(**read_settings(str(V1 / "config.yaml")))
    assert (config.modulation, config.antennas, config.users, config.layers) == ("qpsk", 16, 3, 4)
    assert config.stage_lengths() == {"imitate": 10, "tune": 10, "polish": 10}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda stored: stored.update(format_version=2), "newer than this release"),
        (lambda stored: stored.update(format="other"), "not an unfolded-msm result"),
        (lambda stored: stored["points"][0].update(ber="low"), "damaged"),
        (lambda stored: stored.update(points=[]), "damaged"),
        (lambda stored: stored["points"][0].update(ber_high=float("nan")), "it holds NaN"),
        (lambda stored: stored["points"][0].update(ser=float("inf")), "it holds Infinity"),
    ],
)
def test_a_newer_or_damaged_result_is_refused(cli, change, cause):
    stored = json.loads((V1 / "run/ber.json").read_text())
    change(stored)
    Path("ber.json").write_text(json.dumps(stored))
    assert cause in cli("plot ber.json", status=2)
