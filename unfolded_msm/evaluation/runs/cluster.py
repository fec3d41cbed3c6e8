"""Run blocks on a Dask cluster."""

import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from unfolded_msm import twins
from unfolded_msm.errors import ConvergenceError, InputError, first_line, import_extra
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.meters import Meters
from unfolded_msm.evaluation.runs.store import SOURCE_SHA256
from unfolded_msm.evaluation.runs.workers import Pool, Task, run_task
from unfolded_msm.networks.own_code import home_of, pickled
from unfolded_msm.precoders.fingerprint import own_module

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 3600
# A task costs this process milliseconds, so tasks of one group would starve a large cluster.
_TASK_SECONDS = 1.0
_MOST_GROUPS = 16


@contextmanager
def cluster(job: Job, address: str) -> Iterator[Pool]:
    """Connect to a scheduler, and wait for its first worker."""
    distributed = import_extra("distributed", "cluster", "`scheduler`")
    twins.refuse_patches("the cluster")
    own = [*job.own_code.values(), job.link.modulation]
    homes = [*map(own_module, job.precoders.values()), *map(home_of, own)]
    packed = pickled(Meters(replace(job, scheduler=None)), homes, "the cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {first_line(error)}") from error
    groups_per_task, most = 1, 1 if job.link.ofdm else _MOST_GROUPS

    # Being local, this travels as code and takes only bytes, so the scheduler needs no package.
    def on_worker(source_sha256: str, job: bytes, task: bytes) -> bytes | None:
        try:
            from unfolded_msm.evaluation.runs import cluster
        except ImportError:
            return None
        return cluster.timed_task(job, task) if source_sha256 == cluster.SOURCE_SHA256 else None

    def wait(future: Any, groups: int) -> np.ndarray:
        nonlocal groups_per_task
        if (answer := future.result()) is None:
            raise InputError(
                "a worker lacks unfolded-msm, or its code differs from this one's; install the "
                "same everywhere and restart the workers, and the same command resumes"
            )
        sums, seconds = pickle.loads(answer)
        if isinstance(sums, Exception):
            raise sums
        groups_per_task = min(max(int(_TASK_SECONDS * groups / seconds), 1), most)
        return sums

    def submit(task: Task) -> Callable[[], np.ndarray]:
        future = client.submit(on_worker, SOURCE_SHA256, shared, pickle.dumps(task), pure=False)
        return lambda: wait(future, len(task.groups))

    def capacity() -> tuple[int, int]:
        return max(1, sum(client.nthreads().values())), groups_per_task

    with client:
        try:
            if not client.nthreads():
                print(f"Waiting for a worker to join {address}.", flush=True)
                client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            # A task, unlike scattered data, is run again if the workers that hold it are lost.
            shared = client.submit(bytes, packed, pure=False)
            yield Pool(submit, capacity)
        except (distributed.KilledWorker, CancelledError, OSError, ImportError) as error:
            reason = first_line(error)
            raise InputError(f"the cluster failed: {reason}; the same command resumes") from error


def timed_task(job: bytes, task: bytes) -> bytes:
    """A task's sums, or one of our own errors, and the seconds that it took."""
    began = time.perf_counter()
    try:
        answer: Any = run_task(_unpacked(job), pickle.loads(task))
    except (InputError, ConvergenceError) as error:
        answer = type(error)(str(error))
    return pickle.dumps((answer, time.perf_counter() - began))


@lru_cache(maxsize=1)
def _unpacked(job: bytes) -> Meters:
    return pickle.loads(job)
