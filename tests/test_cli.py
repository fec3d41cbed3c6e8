import sys
from pathlib import Path

import pytest

from unfolded_msm.cli.arguments import number_list
from unfolded_msm.evaluation.result import BERResult
from unfolded_msm.reports import paper, speed
from unfolded_msm.reports.published import CURVES


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0:6:2", [0, 2, 4, 6]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("-2:0,5", [-2, -1, 0, 5]),
        ("4:0:-4", [4, 0]),
        ("0:5:2", [0, 2, 4]),
    ],
)
def test_ranges_include_their_end(text, values):
    assert number_list(text) == values


def test_a_range_may_start_below_zero(cli):
    cli("ber --precoders zf --channels 2 --symbols 2 --power-db -10:0:5 3 --out run")
    assert [point.power_db for point in BERResult.load("run").points] == [-10, -5, 0, 3]


def test_the_output_names_the_channels_and_an_unused_model(cli):
    command = "ber --model qpsk --precoders zf --channels 2 --symbols 2 --power-db 0"
    printed = cli(command, "--correlation 0.9 --rician-k 3")
    assert "16 users, correlation 0.9, Rician K = 3\n" in printed
    assert "No curve uses --model" in printed
    printed = cli(command, "--precoders unfolded")
    assert "16 users, i.i.d. Rayleigh\n" in printed
    assert "No curve" not in printed


def test_a_target_missed_by_a_short_sweep_is_explained(cli):
    command = "ber --precoders zf --modulation qpsk --channels 2 --symbols 2 --power-db"
    assert "never: at none of the powers swept" in cli(command, "-4,0")
    assert "never" not in cli(command, "-4,0,4")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("ber --antennas 1000000", "antennas"),
        ("ber --users 0", "users"),
        ("ber --power-db 0:1000000:1", "limit of 1,000"),
        ("ber --power-db 0:2:24", "FIRST:LAST:STEP"),
        ("ber --power-db -10:2:10", "FIRST:LAST:STEP"),
        ("ber --power-db -10:5:15", "FIRST:LAST:STEP"),
        ("ber --channel-file ~nobody-at-all/h.npy", "does not exist"),
        ("plot ~nobody-at-all", "does not exist"),
        ("fit --normalize user", "need --channel-file"),
        ("precode --channel-file h --symbol-file s --model qpsk --out x.npz --users -4", "users"),
        ("ber --power-db 5:0:1", "empty"),
        ("ber --power-db nan", "not a number"),
        ("ber --power-db 999", "from -200 to 200"),
        ("ber --power-db 0:99:0.1 --csi-error-std 0:1:0.1", "20,000 points"),
        ("ber --channels -1", "channels"),
        ("ber --symbols many", "--symbols"),
        ("ber --csi-error-std -0.1", "CSI error"),
        ("ber --seed -1", "--seed"),
        ("ber --workers 0", "workers"),
        ("ber --modulation 16qam", "unknown modulation"),
        ("ber --model qpsk --modulation 8psk", "trained for qpsk"),
        ("ber --precoders msm mmse", "unknown precoder"),
        ("ber --precoders optimum", "stops at 12"),
        ("ber --correlation 1.5", "correlation"),
        ("ber --channel-axes users,antennas", "needs --channel-file"),
        ("ber --scheduler nonsense://127.0.0.1:1", "no Dask scheduler"),
        ("ber --frobnicate", "unrecognized"),
        ("fit --antennas 1000000", "antennas"),
        ("fit --layers 0", "layers"),
        ("fit --resume nothing.ckpt", "neither a checkpoint"),
        ("fit --config nothing.yaml", "does not exist"),
        ("plot nothing", "does not exist"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(cli, command, cause):
    assert cause in cli(command, status=2)


@pytest.mark.parametrize(
    ("module", "flags", "extra"),
    [
        ("distributed", "--scheduler tcp://127.0.0.1:1", "cluster"),
        ("sionna.phy", "--scenario umi", "sionna"),
        ("h5py", "--channel-file h.h5", "hdf5"),
    ],
)
def test_a_missing_extra_names_its_command(cli, monkeypatch, module, flags, extra):
    Path("h.h5").write_text("anything")
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in cli("ber", flags, status=2)


def test_the_quick_paper_run_matches_the_published_curves(cli):
    assert "FAIL" not in cli("paper --quick --out paper")
    assert len(list(Path("paper").glob("figure-*.pdf"))) == 4
    losses = [line.split(",") for line in Path("paper/losses.csv").read_text().splitlines()[1:]]
    assert all(abs(float(row[2]) - float(row[3])) < 0.3 for row in losses)


def test_the_paper_check_can_fail_and_excuses_only_a_lower_msm_floor():
    def verdicts(precoder, factor):
        key = ("16psk", precoder, 0.0)
        return [row.verdict for row in paper.judge(key, [factor * ber for ber in CURVES[key]])]

    assert set(verdicts("msm", 1.07)) == {"ok"}
    assert set(verdicts("msm", 1.09)) == set(verdicts("linf", 0.9)) == {"FAIL"}
    assert verdicts("msm", 0.9) == ["FAIL"] * 8 + ["lower in floor"] * 5


def test_the_benchmark_times_every_peer_and_draws():
    rows = speed.against_linprog(rounds=1, seed=0)
    assert {"linprog", "highspy", "msm", "unfolded+flip", "torch.mm floor"} <= {
        r["name"] for r in rows
    }
    figure = speed.figure({"against_linprog": rows, "hardware": "any"})
    assert len(figure.axes[0].patches) == len(rows)
