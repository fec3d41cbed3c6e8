"""Tables and plots."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import ROOT

import unfolded_msm as um
from unfolded_msm.plotting import pgfplots
from unfolded_msm.plotting.looks import _LOOKS
from unfolded_msm.precoders.table import PRECODERS

V1 = ROOT / "tests/fixtures/v1"
SMALL = um.ChannelModel(antennas=16, users=3)


def test_every_precoder_has_its_own_marker_and_colour():
    looks = [_LOOKS[name] for name in PRECODERS]
    assert len({style.marker for style in looks}) == len(looks)
    assert len({style.colour for style in looks}) == len(looks)
    assert len({pgfplots._MARKS[style.marker] for style in looks}) == len(looks)


def test_a_users_label_stays_text(tmp_path):
    labels = ["=cmd()", r"_$\frac{a$ 100% & <b>"]
    result = um.simulate_ber(dict.fromkeys(labels, "qzf"), um.PSK(4), SMALL, channels=5, power_db=0)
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
    assert entries == [r"\addlegendentry{msm, old}", r"\addlegendentry{msm, new}"]
    assert "--overwrite" in cli("plot", V1 / "run", "--out both", status=2)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_greek_and_other_scripts_reach_pdflatex_as_commands(tmp_path):
    label = "\N{GREEK SMALL LETTER BETA} = 2, \N{GREEK CAPITAL LETTER DELTA}, Größe, 信"
    um.simulate_ber({label: "qzf"}, um.PSK(4), SMALL, channels=5, power_db=0).save(tmp_path)
    entry = r"{\ensuremath{\beta} = 2, \ensuremath{\Delta}, Größe, {[U+4FE1]}}"
    assert entry in (tmp_path / "ber.tex").read_text("utf-8")


def test_a_table_that_another_program_holds_open_does_not_block_the_save(tmp_path, monkeypatch):
    options = {"power_db": 0, "symbols": 5, "out": tmp_path}
    um.simulate_ber("zf", um.PSK(4), SMALL, channels=2, **options)
    replace = Path.replace

    def as_on_windows(draft, target):
        if target.name == "ber.csv":
            raise PermissionError(13, "in use")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.warns(UserWarning, match="the new one is ber-2.csv"):
        um.simulate_ber("zf", um.PSK(4), SMALL, channels=3, **options)
    with (tmp_path / "ber-2.csv").open() as file:
        assert next(csv.DictReader(file))["channels"] == "3"


def drawn(path):
    """The points of each line in a pgfplots file."""
    lines = re.findall(
        r"line width=[^]]*, forget plot\] coordinates \{(.*?)\}", Path(path).read_text()
    )
    return [np.array(re.findall(r"\((.*?),(.*?)\)", line), float) for line in lines]


def test_several_sizes_errors_and_layers_go_on_the_horizontal_axis(cli):
    command = "ber --modulation qpsk --channels 5 --symbols 8 --power-db 3 --users 2"
    cli(command, "--precoders zf --antennas 8 16 32 --csi-error-std 0 0.3 --out sizes")
    cli("plot sizes --against antennas --out a")
    bers = [[p.ber for p in um.BERResult.load(f"sizes/{n}x2").points] for n in (8, 16, 32)]
    for line, expected in zip(drawn("a/plot.tex"), np.transpose(bers), strict=True):
        assert line == pytest.approx(np.column_stack([[8, 16, 32], expected]), rel=1e-5)

    cli("plot sizes/8x2 --against csi-error-std --out c")
    assert drawn("c/plot.tex")[0] == pytest.approx(np.column_stack([[0, 0.3], bers[0]]), rel=1e-5)

    cli(
        command, "--model qpsk qpsk-lp --precoders unfolded --every-layer --antennas 8 --out layers"
    )
    cli("plot layers --against layer --out l")
    assert [line[:, 0].tolist() for line in drawn("l/plot.tex")] == [list(range(1, 21))] * 2


def test_a_genie_is_named_in_the_table_the_files_and_the_legend(cli):
    command = "ber --modulation 16qam --receiver genie --precoders zf --channels 2 --symbols 2"
    assert "zf, ideal DACs, genie" in cli(command, "--out run")
    assert {point.receiver for point in um.BERResult.load("run").points} == {"genie"}
    assert ",genie," in Path("run/ber.csv").read_text()
    assert "zf, ideal DACs, genie}" in Path("run/ber.tex").read_text()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda stored: stored.update(format_version=5), "newer than this release"),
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
