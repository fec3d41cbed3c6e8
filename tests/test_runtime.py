"""Threads, forks, other processors, and what importing costs."""

import shutil

import pytest
import torch
from conftest import ROOT, draw, python

import unfolded_msm as um
from unfolded_msm.kernels.threads import run_split, torch_threads, usable_cores

PSK = um.PSK(16)


def precode_everything(_=None):
    h, s = draw(PSK, 5, 43, 75, blocks=(3,))
    return torch.stack([um.make_precoder(n, PSK)(h, s, 30.0) for n in ("unfolded+flip", "msm")])


def test_any_thread_count_gives_the_same_signs_and_is_left_as_set():
    results = []
    for count in (1, 2, 5):
        with torch_threads(count):
            results.append(precode_everything())
            assert torch.get_num_threads() == count
    assert all(torch.equal(results[0], other) for other in results[1:])


def test_kernels_run_threaded_in_a_forked_loader_worker():
    with torch_threads(2):
        expected = precode_everything()  # starts the pool whose threads a fork will lose

    def in_worker(_):
        with torch_threads(2):
            return um.make_precoder("unfolded", PSK)(*draw(PSK, 2, 8, 200)).shape

    def load(collate):
        options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 60}
        return next(iter(torch.utils.data.DataLoader([0], collate_fn=collate, **options)))

    assert torch.equal(load(precode_everything), expected)
    assert tuple(load(in_worker)) == (200, 8)


def test_importing_is_light():
    code = """
import sys
from unfolded_msm.cli.main import main
for command in ["--help"], ["fit", "--help"], ["ber", "--help"], ["speed", "--help"]:
    try:
        main(command)
    except SystemExit as done:
        assert done.code == 0
assert "torch" not in sys.modules
from unfolded_msm import *
assert not {"lightning", "matplotlib", "h5py", "distributed", "sionna"} & set(sys.modules)
"""
    assert "--power-db" in python("-c", code).stdout


@pytest.mark.slow
def test_a_read_only_install_compiles_once_and_says_so(tmp_path):
    shutil.copytree(
        ROOT / "unfolded_msm", tmp_path / "unfolded_msm", ignore=lambda *_: ["__pycache__"]
    )
    (tmp_path / "unfolded_msm/kernels/__pycache__").touch()  # unwritable even for root
    code = "import unfolded_msm as um; um.simulate_ber('zf', um.PSK(4), channels=1, symbols=1)"

    def messages(home):
        env = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
        return python("-c", code, cwd=tmp_path, env=env).stderr

    assert "only the first time" in messages(tmp_path / "home")
    assert messages(tmp_path / "home") == ""
    assert "NUMBA_CACHE_DIR" in messages(tmp_path / "unfolded_msm/py.typed/nowhere")


@pytest.mark.slow
@pytest.mark.parametrize("cpu", ["haswell", "generic"])
def test_kernels_are_right_for_other_processors(cpu):
    from unfolded_msm.kernels.lanes import WIDTH

    if cpu == "haswell" and WIDTH < 8:
        pytest.skip("this processor cannot run AVX2")
    chosen = "kernel or in_a_tile or twin_and or closed_forms or full_size_answer"
    env = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""}
    names = "network", "precoders", "solver", "statistics", "integers", "admm_kernel"
    files = [f"tests/test_{name}.py" for name in names]
    done = python("-m", "pytest", "-q", *files, "-k", chosen, cwd=ROOT, env=env)
    assert " passed" in done.stdout


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(("count", "grain"), [(1, 4), (33, 32), (1000, 32), (257, 4)])
def test_threads_cover_each_index_once(threads, count, grain):
    ranges = []
    with torch_threads(threads):
        run_split(lambda first, last: ranges.append((first, last)), count, grain)
    assert [at for first, last in sorted(ranges) for at in range(first, last)] == [*range(count)]
    assert all(first % grain == 0 for first, _ in ranges)


KERNEL = """
import resource, signal, sys, numpy as np
from unfolded_msm.kernels.checks import are_valid
if sys.argv[1:]:  # as on a full disk: small files can be written, and machine code cannot
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
print(are_valid(np.ones(2), np.array([1j], np.complex64), 1, 0.1))
"""


def test_a_failed_cache_write_never_leaves_the_old_kernel_in_use(tmp_path):
    package = tmp_path / "unfolded_msm"
    shutil.copytree(ROOT / "unfolded_msm", package, ignore=lambda *_: ["__pycache__"])
    options = {"cwd": tmp_path, "env": {"NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"}}
    assert python("-c", KERNEL, **options).stdout == "True\n"
    source = package / "kernels/checks.py"
    head, _, tail = source.read_text().rpartition("return ")
    source.write_text(f"{head}return not ({tail.strip()})\n")
    full = python("-c", KERNEL, "full", **options)
    assert (full.stdout, "could not be cached" in full.stderr) == ("False\n", True)
    assert python("-c", KERNEL, **options).stdout == "False\n"


@pytest.mark.slow
@pytest.mark.skipif(usable_cores() < 2, reason="one core compiles in turn")
def test_a_first_sweep_compiles_only_the_iteration_itself(tmp_path):
    code = """
from numba.core import event
from unfolded_msm.cli.main import main
with event.install_recorder("numba:compile") as recorder:
    assert main("ber --channels 2 --symbols 20 --out out".split()) == 0
functions = {each.data["dispatcher"] for _, each in recorder.buffer}
print("compiled", *(f.py_func.__module__ for f in functions if f.stats.cache_path))
"""
    done = python("-c", code, cwd=tmp_path, env={"NUMBA_CACHE_DIR": "cache"})
    assert done.stdout.splitlines()[-1] == "compiled unfolded_msm.kernels.iteration_kernel"
    assert len(list(tmp_path.rglob("*.nbc"))) == 4
