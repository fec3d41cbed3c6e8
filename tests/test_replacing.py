"""Whatever fails, a folder holds the old output or the new, whole."""

import errno
import itertools
import os
import shutil
import socket
import time
from pathlib import Path

import pytest
import torch
from conftest import ROOT, posix_only, python

import unfolded_msm as um
from unfolded_msm.cli.main import main
from unfolded_msm.io import files
from unfolded_msm.io.replacing import replacing

PSK, SMALL, V3 = um.PSK(4), um.ChannelModel(antennas=8, users=2), ROOT / "tests/fixtures/v3"
FIT = "fit --antennas 8 --users 2 --layers 2 --mix-share 0 --validation-channels 2 --out out"
BER = "ber --precoders zf --antennas 8 --users 2 --symbols 5 --power-db 0 --out out"
# The command that writes the old output, and the one that replaces it.
COMMANDS = {
    "fit": (f"{FIT} --steps 1", f"{FIT} --steps 2 --overwrite --init out/best.ckpt"),
    "ber": (f"{BER} --channels 2", f"{BER} --channels 3"),
    "plot": (
        f"plot {V3}/own-dac --table --out out",
        f"plot {V3}/levels --table --overwrite --out out",
    ),
    "export": (
        "export --model qpsk --antennas 4 --users 1 --out out",
        "export --model 8psk --antennas 5 --users 2 --overwrite --out out",
    ),
}
pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def quick_images(monkeypatch):
    """Stand-ins that differ whenever the chart does."""
    monkeypatch.setattr("unfolded_msm.plotting.plots.draw", lambda chart, *_, **__: chart)
    monkeypatch.setattr("unfolded_msm.plotting.plots.render", lambda chart, *_: repr(chart))


def held(folder="out"):
    """The files that a user sees. A sweep's progress is ahead of its results at any time."""
    found = (p for p in Path(folder).iterdir() if p.name[0] != "." and p.name != "progress.json")
    return {path.name: path.read_bytes() for path in found}


def failing_at(monkeypatch, count, error):
    """Raises on the way through that write to disk or rename. Returns whether it got there."""
    calls = itertools.count()

    def guarded(original):
        def call(*arguments):
            if next(calls) == count:
                raise error
            return original(*arguments)

        return call

    for name in ("fsync", "replace"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    return lambda: next(calls) > count


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failure_at_any_write_leaves_the_old_output_or_the_new(
    cli, monkeypatch, quick_images, command, error
):
    first, second = COMMANDS[command]
    cli(first)
    old = held()
    shutil.copytree("out", "old")
    for count in itertools.count():
        with monkeypatch.context() as patch:
            has_failed = failing_at(patch, count, error)
            status = main(second.split())
        if not has_failed():
            break
        assert status in (2, 130)
        if held() != old:  # an interrupted sweep still writes its curves
            assert (command, status, held().keys()) == ("ber", 130, old.keys())
            assert not held().items() & old.items()
        assert not list(Path("out").rglob("*.part"))
        shutil.rmtree("out")
        shutil.copytree("old", "out")
    assert status == 0 and count >= 6
    unchanged = {name for name, _ in held().items() & old.items()}
    assert unchanged <= {path.name for path in (ROOT / "unfolded_msm/integer/c").iterdir()}
    assert {path.name for path in Path("out").glob(".*")} <= {".lock"}


def test_a_saved_result_takes_the_place_of_all_the_old_ones_files(tmp_path, quick_images):
    um.BERResult.load(V3 / "levels").save(tmp_path)
    (tmp_path / "notes.tex").write_text("mine")
    assert "peak.pdf" in held(tmp_path)
    um.BERResult.load(V3 / "own-dac").save(tmp_path, overwrite=True)
    assert {Path(name).stem for name in held(tmp_path)} == {"ber", "notes"}


def test_a_table_beside_a_replaced_plot_is_kept_with_a_warning(cli, quick_images):
    Path("out").mkdir()
    Path("out/table.tex").write_text("mine")
    assert "Warning" not in cli("plot", V3 / "levels", "--out out --overwrite")
    assert "older than this plot" in cli("plot", V3 / "own-dac", "--out out --overwrite")
    assert Path("out/table.tex").read_text() == "mine"


def test_a_file_system_without_links_is_put_back_too(tmp_path, monkeypatch, quick_images):
    def no_links(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    um.BERResult.load(V3 / "own-dac").save(tmp_path)
    old = held(tmp_path)
    monkeypatch.setattr(os, "link", no_links)
    failing_at(monkeypatch, 11 + 8, OSError(errno.EIO, "broken"))  # after 8 of the 11 renames
    with pytest.raises(um.InputError, match="broken"):
        um.BERResult.load(V3 / "levels").save(tmp_path, overwrite=True)
    assert held(tmp_path) == old


def test_a_training_that_cannot_start_leaves_the_old_run(cli):
    cli(FIT, "--steps 1")
    old = held()
    assert "aclr" in cli(FIT, "--overwrite --init out/best.ckpt --keep aclr", status=2)
    with pytest.raises(um.InputError, match="ZeroDivisionError"):
        stages = [um.Stage(lambda x, batch: 1 / 0, 2)]
        um.fit(um.UnfoldedMSM(PSK, 2), PSK, SMALL, stages=stages, out="out", overwrite=True)
    assert held() == old
    assert {path.name for path in Path("out").glob(".*")} <= {".lock"}


def test_an_interrupted_replacement_resumes_and_then_replaces(tmp_path):
    def fit(seed, out, **options):
        short = {"steps": 10, "seed": seed, "validation_channels": 2, "progress": None}
        return um.fit(um.UnfoldedMSM(PSK, 2), PSK, SMALL, out=out, **short | options)

    def interrupt(line):
        if line.startswith("step 5/"):
            raise KeyboardInterrupt

    out = tmp_path / "out"
    fit(1, out, steps=1)
    old = held(out)
    with pytest.raises(KeyboardInterrupt, match="continue with") as stop:
        fit(2, out, overwrite=True, progress=interrupt)
    assert held(out) == old
    with pytest.raises(um.InputError, match="holds a run and an unfinished replacement"):
        fit(1, out, resume=True)
    run = fit(2, None, resume=str(stop.value).split('"')[1])
    assert run.folder == out and not held(out).items() & old.items()
    assert torch.equal(
        um.load_model(out / "best.ckpt").steps, fit(2, tmp_path / "whole").model.steps
    )
    assert {path.name for path in out.glob(".*")} <= {".lock"}


def test_a_passing_refusal_to_replace_a_file_does_not_end_a_sweep(tmp_path, monkeypatch, no_plots):
    def sweep(**out):
        return um.simulate_ber("zf", PSK, SMALL, channels=3, symbols=5, power_db=0, **out)

    has_failed = failing_at(monkeypatch, 1, PermissionError(errno.EACCES, "Access is denied"))
    assert sweep(out=tmp_path) == sweep() == um.BERResult.load(tmp_path)
    assert has_failed()


WITHOUT_FLOCK = """import fcntl, os, pathlib, socket, sys
def flock(*_):
    raise OSError(int(sys.argv[2]), "no flock")
fcntl.flock, socket.gethostname = flock, lambda: "another-node"
from unfolded_msm.io import files
files._LEASE_SECONDS = 1
with files.locked_folder(pathlib.Path(sys.argv[1])):
    os._exit(0)"""


@posix_only
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_killed_runs_folder_frees_itself(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, "no flock")

    python("-c", WITHOUT_FLOCK, tmp_path, code)
    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr(files, "_LEASE_SECONDS", 1)
    os.utime(tmp_path / ".lease", (time.time() + 60,) * 2)  # so that it looks alive
    with pytest.raises(um.InputError, match="if that run is dead, delete") as refusal:
        files.locked_folder(tmp_path).__enter__()
    lease, long_ago = Path(str(refusal.value).split()[-1]), time.time() - 2
    assert "another-node" in lease.read_text()
    os.utime(lease, (long_ago, long_ago))
    with files.locked_folder(tmp_path):
        assert socket.gethostname() in lease.read_text()
        with pytest.raises(um.InputError, match="another run"):
            files.locked_folder(tmp_path).__enter__()
    assert not lease.exists()


def test_an_old_file_that_cannot_be_put_back_is_kept_and_named(tmp_path, monkeypatch):
    def replace(source, target, calls=itertools.count(), works=os.replace):  # noqa: B008
        if next(calls):
            raise OSError(errno.EIO, "broken")
        works(source, target)

    for name in "ab":
        (tmp_path / name).write_text("old")
    monkeypatch.setattr(os, "replace", replace)
    with (
        pytest.warns(match="a could not be put back") as said,
        pytest.raises(um.InputError),
        replacing() as new,
    ):
        for name in "ab":
            new.write(tmp_path / name, "new")
    assert Path(str(said[0].message).split()[-1]).read_text() == "old"
