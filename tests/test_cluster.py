"""A real Dask scheduler and workers, on loopback."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, wait_until
from test_amplifiers import turning
from test_dacs import Ternary
from test_extras import assert_each_met_its_own, tagged_sweep
from test_metrics import noisy, peak
from test_profiles import EACH
from test_sweeps import LONG, MATCHED_FILTER, QPSK, SMALL, TINY, blocks_saved, rows, run, start

import unfolded_msm as um

pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(tmp_path):
    """Starts a scheduler, and a worker in each folder. The scheduler cannot import the package."""
    contact, processes = tmp_path / "scheduler.json", []
    (tmp_path / "bare").mkdir()
    (tmp_path / "bare/unfolded_msm.py").write_text("raise ImportError('not installed here')")

    def launch(folder, *words):
        words += ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        command = [sys.executable, "-m", "dask", *words, "--scheduler-file", str(contact)]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        environment = os.environ | {"PYTHONPATH": str(folder)}
        processes.append(subprocess.Popen(command, cwd=folder, env=environment, **quiet))

    def with_workers(*folders):
        launch(tmp_path / "bare", "scheduler", "--port", "0")
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"), processes[0])
        for folder in folders:
            launch(folder, "worker", "--nthreads", "1", "--no-nanny")
        return json.loads(contact.read_text())["address"], processes[1:]

    yield with_workers
    for process in processes:
        process.kill()
        process.wait()


def test_a_cluster_that_loses_a_worker_gives_the_same_figures(cluster, cli, tmp_path):
    address, workers = cluster(ROOT, ROOT)
    out = tmp_path / "run"
    process = start(LONG, out, "--scheduler", address)
    wait_until(lambda: blocks_saved(out) > 1, process)
    workers[0].kill()
    assert blocks_saved(out) < 120
    assert process.wait() == 0, process.stderr.read()
    cli(LONG, "--out unbroken")
    assert rows(out) == rows("unbroken")


def test_a_users_code_model_and_channels_travel_with_the_job(cluster, cli):
    address, _ = cluster(ROOT)
    Path("travelling.py").write_text(MATCHED_FILTER)
    Path("model.ckpt").write_bytes((ROOT / "checkpoints/qpsk.ckpt").read_bytes())
    np.save("h.npy", SMALL.draw(5).numpy())
    command = "ber --model model.ckpt --channel-file h.npy --precoders unfolded travelling:Matched"
    cli(command, "--out here")
    cli(command, "--out there --scheduler", address)
    assert rows("here") == rows("there")
    bound = {"partial": partial(sys.modules["travelling"].Matched(QPSK).precode)}
    assert run(bound, scheduler=address).points == run(bound).points
    wideband = {"ofdm": um.OFDM(16, 12), "symbols": 2, "gmi": True}
    assert run("squid", scheduler=address, **wideband) == run("squid", **wideband)


def test_own_metrics_estimators_dacs_and_points_travel_with_the_job(cluster):
    address, _ = cluster(ROOT)
    own = um.Constellation([-3, -1, 1, 3], [0, 1, 3, 2])
    options = {"dac": Ternary(), "estimator": noisy, "channels": 3, "symbols": 20}
    options["metrics"] = {"peak": peak, "size": lambda block: block.y.abs(), "evm": "evm"}
    there = um.simulate_ber("qzf", own, SMALL, scheduler=address, **options)
    assert there == um.simulate_ber("qzf", own, SMALL, **options)
    assert there.points[0].seconds_per_vector > 0


@pytest.mark.parametrize("folder", ["edited", "bare"])
def test_a_worker_with_other_code_or_none_is_refused_in_one_line(cluster, cli, tmp_path, folder):
    package = tmp_path / "edited/unfolded_msm"
    shutil.copytree(ROOT / "unfolded_msm", package)
    linear = package / "precoders/linear.py"
    linear.write_text(linear.read_text().replace("return at_unit_power(", "return -at_unit_power("))
    address, _ = cluster(tmp_path / folder)
    assert "its code differs" in cli(TINY, "--precoders zf --scheduler", address, status=2)


def test_on_a_cluster_each_channel_meets_its_own_extras(cluster):
    address, _ = cluster(ROOT, ROOT)
    for symbols in (5, 1200):
        assert_each_met_its_own(tagged_sweep(symbols=symbols, scheduler=address))
    options = {"amplifier": turning, "metrics": [EACH, "papr"], "channels": 5, "symbols": 1200}
    here, there = (
        um.simulate_ber("zf", QPSK, um.ChannelModel(antennas=8, users=3), **options | more).points
        for more in ({}, {"scheduler": address})
    )
    assert here == there
