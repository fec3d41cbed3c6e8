import sys
from pathlib import Path

import pytest

import unfolded_msm as um
from unfolded_msm.cli.printing import progress_bar
from unfolded_msm.settings.parse import number_list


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


@pytest.mark.parametrize(
    ("steps", "checked"),
    [
        ([80, 0.01] * 100, slice(20, 180)),
        ([0.05] * 150 + [20] * 50, slice(151, 190)),
        ([60] + [0.5] * 199, slice(1, 190)),
    ],
    ids=["in bursts", "stored ones first", "the first one compiles"],
)
def test_the_time_left_follows_the_pace_of_the_steps_to_come(steps, checked, monkeypatch, capsys):
    now, ratios = 0, []
    monkeypatch.setattr("rich.console.monotonic", lambda: now)
    with progress_bar("links") as update:
        update(0, len(steps))
        for at, seconds in enumerate(steps):
            now += seconds
            update(at + 1, len(steps))
            if (line := capsys.readouterr().out) and checked.start <= at < checked.stop:
                ratios.append(int(line.split()[-3]) / sum(steps[at + 1 :]))
    assert ratios
    assert ratios == pytest.approx([1] * len(ratios), abs=0.1)  # a step in the ten timed


def test_a_range_may_start_below_zero(cli):
    cli("ber --precoders zf --channels 2 --symbols 2 --power-db -10:0:5 3 --out run")
    assert [point.power_db for point in um.BERResult.load("run").points] == [-10, -5, 0, 3]


def test_a_range_that_may_be_in_matlabs_order_keeps_its_meaning_and_warns():
    with pytest.warns(UserWarning, match="write -10:6:2"):
        assert number_list("-10:2:6") == [-10, -4, 2]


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
        ("fit --normalize user", "needs --channel-file"),
        ("precode --channel-file h --symbol-file s --model qpsk --out x.npz --users -4", "users"),
        ("ber --power-db 5:0:1", "empty"),
        ("ber --power-db nan", "not a number"),
        ("ber --power-db 999", "from -200 to 200"),
        ("ber --power-db 0:99:0.1 --csi-error-std 0:1:0.1", "20,000 points"),
        ("ber --channels -1", "channels"),
        ("ber --symbols many", "--symbols"),
        ("ber --csi-error-std -0.1", "--csi-error-std must be"),
        ("ber --seed -1", "--seed"),
        ("ber --workers 0", "workers"),
        ("ber --modulation 64apsk", "unknown modulation"),
        ("ber --modulation 128qam", "16, 64, 256"),
        ("ber --modulation 16qam --precoders nl1p", "PSK only"),
        ("ber --modulation 16qam --receiver blind --symbols 1", "16 samples"),
        ("ber --modulation 16qam --receiver blind --noise exact", "--noise count"),
        ("ber --receiver genie", "without a gain"),
        ("ber --phases 6", "--phases must be one of"),
        ("ber --phases 8 --precoders opsu", "1-bit DACs only"),
        ("ber --taps 4", "needs OFDM"),
        ("ber --subcarriers 12", "--subcarriers needs --fft-size"),
        ("ber --fft-size 16 --subcarriers 0:8", "from -8 to 7, not 8"),
        ("ber --fft-size 16 --subcarriers -2:2,1", "names 1 more than once"),
        ("ber --fft-size 16 --subcarriers 1:2:8", "FIRST:LAST:STEP"),
        ("ber --subcarrier-order fft", "needs --channel-file"),
        ("ber --fft-size 8192 --antennas 4096 --subcarriers 64 --users 2", "past the limit"),
        ("ber --fft-size 8192 --antennas 512 --subcarriers 2 --modulation 16qam", "past the limit"),
        ("ber --ldpc 0.94", "948/1024"),
        ("ber --fft-size 16 --precoders unfolded+flip", "flat channels only"),
        ("ber --fft-size 8192 --antennas 4096", "past the limit"),
        ("ber --ldpc 2", "code rate"),
        ("ber --ldpc 1/2 --symbols 4", "raise --symbols"),
        ("ber --device nowhere", "--device nowhere cannot be used"),
        ("ber --precoders msm+search0", "number of tries"),
        ("ber --architecture mine:Net", "none is given"),
        ("fit --architecture transformer", "unknown architecture"),
        ("fit --init 8psk --architecture learned-c2po", "holds the architecture unfolded"),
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
