"""Spread a kernel over ``torch.get_num_threads()`` ordinary threads.

Numba's own pool resets torch's thread count and hangs after a fork, so it is not used.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch


def run_split(kernel: Callable[..., None], count: int, grain: int, *arguments: Any) -> None:
    """Call ``kernel(first, last, *arguments)`` on ranges that together cover ``range(count)``.

    Ranges start at multiples of ``grain``, the least work that is worth a thread.
    """
    grains = -(-count // grain)
    threads = min(torch.get_num_threads(), grains) if grains > 1 else 1
    if threads == 1:
        kernel(0, count, *arguments)
        return
    edges = [min(count, grain * (grains * part // threads)) for part in range(threads + 1)]
    pool = _pool(os.getpid())
    jobs = [pool.submit(kernel, *edges[part : part + 2], *arguments) for part in range(1, threads)]
    kernel(edges[0], edges[1], *arguments)
    for job in jobs:
        job.result()


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Run with this many threads, then put the caller's number back."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, as a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="unfolded-msm")
