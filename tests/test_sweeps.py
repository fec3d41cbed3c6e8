import csv
import errno
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import ROOT, wait_until

import unfolded_msm as um
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.runs import store
from unfolded_msm.io import files

QPSK, SMALL = um.PSK(4), um.ChannelModel(antennas=16, users=3)
TINY = "ber --modulation qpsk --antennas 16 --users 3 --symbols 20 --power-db 0,6"
LONG = "ber --modulation 16psk --precoders msm unfolded+flip qwf"
LONG += " --channels 60 --symbols 1500 --power-db 8,20"
MATCHED_FILTER = """
import unfolded_msm as um

class Matched(um.Precoder):
    one_bit = True
    uses_power = False

    def precode(self, h, s, power):
        return um.quantize(s @ h.conj())
"""


def run(precoders, **options):
    defaults = {"power_db": [0, 6], "channels": 6, "symbols": 50}
    return um.simulate_ber(precoders, QPSK, SMALL, **defaults | options)


def rows(folder):
    """Without the times, which no two runs share."""
    with Path(folder, "ber.csv").open(newline="") as file:
        return [row | {"seconds_per_vector": None} for row in csv.DictReader(file)]


def start(command, out, *more):
    words = [sys.executable, "-m", "unfolded_msm", *command.split(), "--out", str(out), *more]
    return subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def blocks_saved(out):
    progress = out / "progress.json"
    return json.loads(progress.read_text())["tally"]["blocks"] if progress.exists() else 0


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    assert start(LONG, out, "--workers", "1").wait() == 0
    return rows(out)


def test_the_command_writes_every_file(cli):
    printed = cli(TINY, "--channels 6 --check 8 --csi-error-std 0 0.1 --out run")
    assert "Check against scipy on 8 vectors" in printed
    table = rows("run")
    assert len(table) == 2 * 3 * 2
    for row in table:
        assert float(row["ber_low"]) < float(row["ber"]) < float(row["ber_high"])
        assert float(row["ber"]) == pytest.approx(float(row["bit_errors"]) / int(row["bits"]))
        assert (row["modulation"], row["bits"]) == ("qpsk", str(6 * 20 * 3 * 2))
    settings = json.loads(Path("run/ber.json").read_text())["settings"]
    assert settings["model"]["sha256"] == files.sha256(
        (ROOT / "checkpoints/qpsk.ckpt").read_bytes()
    )
    assert Path("run/ber.png").read_bytes().startswith(b"\x89PNG")
    assert Path("run/ber.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("noise", ["exact", "count"])
def test_a_curve_depends_on_neither_its_company_nor_the_workers(noise):
    names = ["qwf", "msm+flip", "msm", "unfolded"]
    together = run(names, noise=noise, workers=3, csi_error_std=[0, 0.2], symbols=1100)
    for name in names:
        alone = run(name, noise=noise, workers=1, csi_error_std=0.2, power_db=6, symbols=1100)
        assert alone.points[0] == together.curve(name, 0.2)[1]
    assert run("qwf", noise=noise, seed=1).points != run("qwf", noise=noise).points


@pytest.mark.parametrize("modulation", [um.PSK(8), um.QAM(16)])
def test_a_curve_does_not_depend_on_how_many_channels_share_a_call(modulation, monkeypatch):
    def bers():
        names = ["msm", "unfolded-snr+flip", "qwf", "wf"]
        result = um.simulate_ber(names, modulation, SMALL, channels=70, symbols=1, power_db=[0, 9])
        return [point.ber for point in result.points]

    grouped = bers()
    monkeypatch.setattr(Job, "group_size", 1)
    assert bers() == pytest.approx(grouped, rel=1e-12)


def test_the_precoder_sees_the_estimate_and_the_signal_crosses_the_true_channel():
    seen = []

    def spy(h, s, power):
        seen.append(h)
        return um.make_precoder("msm", QPSK)(h, s)

    spy.uses_power = False
    result = run({"spy": spy}, csi_error_std=[0, 0.5], workers=1, channels=20)
    true, estimate = torch.stack(seen[:20]), torch.stack(seen[20:])
    assert torch.equal(true, SMALL.draw(20))  # once per channel, for both powers
    assert (estimate - true).abs().square().mean() == pytest.approx(0.25, rel=0.1)
    assert result.curve("spy", 0.5)[1].ber > 1.5 * result.curve("spy", 0)[1].ber


def test_a_sweep_leaves_global_state_alone():
    before = torch.get_num_threads(), torch.get_rng_state().tolist(), random.getstate()
    run(["unfolded", "wf"], workers=2).plot()
    assert (torch.get_num_threads(), torch.get_rng_state().tolist(), random.getstate()) == before


def test_more_channels_extend_a_run_without_repeating_it(tmp_path):
    run("msm", channels=4, out=tmp_path)
    done = []
    extended = run("msm", channels=9, out=tmp_path, progress=lambda at, total: done.append(at))
    assert done == [4, 5, 6, 7, 8, 9]
    assert extended.points == run("msm", channels=9).points == um.BERResult.load(tmp_path).points


def test_other_settings_are_refused_by_name(cli):
    h = SMALL.draw(8).numpy()
    np.save("h.npy", h)
    contents = torch.load(ROOT / "checkpoints/qpsk.ckpt", weights_only=True)
    torch.save(contents, "model.ckpt")
    command = "ber --model model.ckpt --channel-file h.npy --symbols 10 --power-db 0 --out run"
    cli(command)
    before = Path("run/ber.csv").read_text()
    assert "seed was 0 and is now 1" in cli(command, "--seed 1", status=2)
    assert "normalize was matrix and is now user" in cli(command, "--normalize user", status=2)
    assert "already holds 8 channels" in cli(command, "--channels 5", status=2)
    np.save("h.npy", h.conj())
    contents["model"]["weights"]["start"] += 0.1
    torch.save(contents, "model.ckpt")
    refusal = cli(command, status=2)
    assert "channel file has changed" in refusal
    assert "model or code of unfolded has changed" in refusal
    Path("run/progress.json").unlink()
    assert "already holds other results" in cli(command, status=2)
    assert Path("run/ber.csv").read_text() == before


def test_the_default_folder_follows_the_source_code_and_takes_fewer_channels(cli, monkeypatch):
    assert "Resuming" not in cli(TINY, "--channels 6")
    assert "Resuming: 6 of 8" in cli(TINY, "--channels 8")
    assert "Resuming" not in cli(TINY, "--channels 4")
    monkeypatch.setattr(store, "SOURCE_SHA256", "edited")
    assert "Resuming" not in cli(TINY, "--channels 8")
    assert len(list(Path("results").iterdir())) == 3


def test_a_run_begun_by_other_source_code_always_warns(tmp_path, monkeypatch):
    run("zf", out=tmp_path)
    monkeypatch.setattr(store, "SOURCE_SHA256", "edited")
    for channels in (7, 8):
        with pytest.warns(UserWarning, match="edited or upgraded"):
            run("zf", out=tmp_path, channels=channels)


def test_numpy_integers_and_a_home_folder_are_understood(tmp_path, monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", SMALL.draw(4).numpy())
    two, options = np.int8(2), {"channels": np.int64(2), "symbols": np.int8(99), "power_db": 0}
    sources = um.ChannelModel(antennas=np.int8(99), users=two), um.load_channels("h.npy", users=two)
    for name, source in zip("ab", sources, strict=True):
        result = um.simulate_ber("zf", QPSK, source, out=f"~/{name}", **options)
        assert result.points[0].bits == 2 * 99 * 2 * 2
        assert um.BERResult.load(f"~/{name}") == um.BERResult.load(tmp_path / name) == result


def test_two_runs_cannot_share_a_folder(tmp_path):
    with files.locked_folder(tmp_path), pytest.raises(um.InputError, match="another run"):
        run("zf", out=tmp_path)


def test_a_full_disk_leaves_earlier_results_readable(cli, monkeypatch):
    cli(TINY, "--channels 4 --out run")
    before = {path.name: path.read_bytes() for path in Path("run").iterdir()}

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left on device" in cli(TINY, "--channels 9 --out run", status=2)
    assert {path.name: path.read_bytes() for path in Path("run").iterdir()} == before
    assert "cannot write to" in cli(TINY, "--out run/ber.csv/inside", status=2)


@pytest.mark.slow
def test_kills_and_resumes_on_any_workers_change_no_figure(tmp_path, unbroken):
    rng = random.Random(0)
    for workers in ("2", "1"):
        before, process = blocks_saved(tmp_path), start(LONG, tmp_path, "--workers", workers)
        wait_until(lambda before=before: blocks_saved(tmp_path) > before, process)
        time.sleep(rng.uniform(0, 0.3))
        process.kill()
        process.wait()
    assert not (tmp_path / "ber.csv").exists()

    before, process = blocks_saved(tmp_path), start(LONG, tmp_path, "--workers", "1")
    wait_until(lambda: blocks_saved(tmp_path) > before, process)
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 130
    assert "the same command resumes" in process.stderr.read()
    assert {row["stopped"] for row in rows(tmp_path)} == {"interrupted"}
    assert not um.BERResult.load(tmp_path).complete

    assert start(LONG, tmp_path, "--workers", "2").wait() == 0
    assert rows(tmp_path) == unbroken
