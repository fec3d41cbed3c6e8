"""Spread a kernel over ``torch.get_num_threads()`` ordinary threads.

Numba's own pool resets torch's thread count and hangs after a fork, so it is not used.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any


def usable_cores() -> int:
    """The cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_split(kernel: Callable[..., None], count: int, grain: int, *arguments: Any) -> None:
    """Call ``kernel(first, last, *arguments)`` on ranges that together cover ``range(count)``.

    Ranges start at multiples of ``grain``, the least work that is worth a thread. Threads take
    them from a queue, longest first, so one that wakes late or runs slowly holds nobody up.
    """
    import torch  # not at the top, as the process of `ahead.py` does without it

    grains = -(-count // grain)
    threads = min(torch.get_num_threads(), grains) if grains > 1 else 1
    if threads == 1:
        kernel(0, count, *arguments)
        return
    edges = [0]
    while edges[-1] < count:
        share = -(-(count - edges[-1]) // (grain * (threads + 1)))
        edges.append(min(count, edges[-1] + grain * share))
    queue = deque(pairwise(edges))

    def work() -> None:
        while True:
            try:
                first, last = queue.popleft()
            except IndexError:
                return
            kernel(first, last, *arguments)

    jobs = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        queue.clear()  # after Ctrl-C, the other threads stop too
    for job in jobs:
        job.result()


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Run with this many threads, then put the caller's number back."""
    import torch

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
