import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import unfolded_msm as um
from unfolded_msm.cli.main import main

ROOT = Path(__file__).parent.parent
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork, fcntl or resource")


def pytest_collection_modifyitems(items):
    """The longest first, so that no process is left alone with one at the end."""
    items.sort(key=lambda item: "test_a_tutorial_runs" not in item.name)


def draw(psk, users, antennas, vectors, seed=0, blocks=(), dtype=torch.complex128):
    """A seeded Rayleigh channel and a block of symbols."""
    rng = torch.Generator().manual_seed(seed)
    h = torch.randn(*blocks, users, antennas, dtype=torch.complex128, generator=rng)
    s = psk.points[torch.randint(psk.order, (*blocks, vectors, users), generator=rng)]
    return h.to(dtype), s.to(dtype)


def worst_margin(h, s, x, psk):
    return um.margins(x @ h.mT, s, psk).flatten(-2).amin(-1)


def blocks(page, language):
    """The code examples of a page of the manual."""
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def save_manuals_modules():
    """Write the files that the manual tells its reader to save, into the working folder."""
    page = (ROOT / "docs/extending.md").read_text()
    for name, code in re.findall(r"Save this as `(.*?)`:\s+```python\n(.*?)```", page, re.DOTALL):
        Path(name).write_text(code)


def python(*arguments, env=(), **options):
    """Run a fresh interpreter, and return its output if it succeeds."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | dict(env), timeout=600, **options
    )
    assert done.returncode == 0, done.stderr
    return done


def wait_until(condition, process):
    """Poll for as long as the process lives."""
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing for TensorBoard takes longer than a short training does."""
    monkeypatch.setattr("unfolded_msm.training.figures.images", lambda *_: {})


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing a result takes longer than a short sweep does."""
    monkeypatch.setattr("unfolded_msm.plotting.plots.save", lambda *_: None)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder. Returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments, status=0):
        words = [
            word for item in arguments for word in (item.split() if type(item) is str else [item])
        ]
        capsys.readouterr()
        code = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert code == status, err
        if status:
            assert len(err.splitlines()) == 1, err
        return err if status else out

    return run


@pytest.fixture
def students_intervals(monkeypatch):
    """Without the allowance for rare channels, which earlier releases lack."""
    from unfolded_msm.evaluation.tally import Tally

    monkeypatch.setattr(Tally, "with_tail", lambda self, name, rate, trials: rate)
    monkeypatch.setattr(Tally, "skewed_mean", Tally.mean)


@pytest.fixture(autouse=True)
def no_terminal(monkeypatch):
    """Tables wrap to this, which xdist sets for its workers."""
    monkeypatch.delenv("COLUMNS", raising=False)
