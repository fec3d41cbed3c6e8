"""Run blocks on threads of this process."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch

from unfolded_msm import twins
from unfolded_msm.evaluation.block import simulate_group
from unfolded_msm.evaluation.metrics.meters import Meters
from unfolded_msm.evaluation.reception import Group
from unfolded_msm.kernels.threads import torch_threads
from unfolded_msm.networks.own_code import copied


class Task(NamedTuple):
    """Some groups of blocks, and the points to simulate."""

    groups: list[Group]
    wanted: np.ndarray


class Pool(NamedTuple):
    """Wherever tasks run.

    Attributes:
        submit: Starts a task, and returns a function that waits for its sums.
        capacity: How many tasks can run at once just now, and how many groups each should hold.
    """

    submit: Callable[[Task], Callable[[], np.ndarray]]
    capacity: Callable[[], tuple[int, int]]


_local = threading.local()


def run_task(meters: Meters, task: Task) -> np.ndarray:
    """Each block runs on one thread, so that its roundings are the same everywhere."""
    if getattr(_local, "meters", None) is not meters:
        torch.get_num_threads()  # a thread's first torch call would undo the next line
        torch.set_num_threads(1)
        # A user's precoder may keep state, so each thread gets its own.
        _local.copy = copied(meters, "a precoder, for a worker,")
        _local.meters = meters
    with torch.no_grad(), twins.chosen(meters.job.backend == "torch"):
        return np.concatenate([simulate_group(_local.copy, g, task.wanted) for g in task.groups])


def _keep_freed_pages() -> None:
    """Spare each block the page faults on its arrays, which cost a default sweep a few percent.

    glibc returns free memory to the system once there is twice as much as the largest array that
    was ever freed (see mallopt(3)). This one is never touched, so it costs nothing.
    """
    np.empty(2**24, np.uint8)


@contextmanager
def threads(meters: Meters, count: int) -> Iterator[Pool]:
    """The kernels and torch release the GIL, so threads scale as processes would."""
    _keep_freed_pages()
    # A worker's setting also becomes the default of later threads, so it is put back afterwards.
    with torch_threads(1):
        pool = ThreadPoolExecutor(count, thread_name_prefix="sweep")
        try:
            yield Pool(lambda task: pool.submit(run_task, meters, task).result, lambda: (count, 1))
        finally:
            pool.shutdown(cancel_futures=True)
