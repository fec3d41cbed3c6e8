"""Threads, forks and other processors."""

import pytest
import torch
from conftest import ROOT, draw, posix_only, python

import unfolded_msm as um
from unfolded_msm.kernels.threads import run_split, torch_threads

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


@posix_only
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


@pytest.mark.slow
@pytest.mark.parametrize(("cpu", "width"), [("haswell", 8), ("generic", 4)])
def test_kernels_are_right_for_narrower_processors(cpu, width):
    """The other tests hold each kernel at this processor's width, and in all of its forms."""
    from unfolded_msm.kernels.lanes import WIDTH

    if width >= WIDTH:
        pytest.skip("this processor is no wider")
    chosen = "(kernel or in_a_tile or twin_and or closed_forms or full_size_answer) and not "
    chosen += "(modulation1-1bit or modulation2-1bit or a_shipped_model or unstable or the_search)"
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
