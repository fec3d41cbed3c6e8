"""Run blocks on a Dask cluster."""

import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from unfolded_msm import __version__
from unfolded_msm.errors import InputError, first_line, import_extra
from unfolded_msm.evaluation.block import BlockSums, Job
from unfolded_msm.evaluation.workers import Task, Workers, run_task
from unfolded_msm.precoders.guest import Guest

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 3600
# A task costs this process milliseconds, so tasks of one block would starve a large cluster.
_TASK_SECONDS = 1.0
_MOST_BLOCKS = 16


@contextmanager
def cluster(job: Job, address: str) -> Iterator[Workers]:
    """Connect to a scheduler, and wait for its first worker."""
    distributed = import_extra("distributed", "cluster", "--scheduler")
    packed = _pack(job)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {first_line(error)}") from error
    blocks_per_task = 1

    def wait(future: Any) -> list[BlockSums]:
        nonlocal blocks_per_task
        sums, seconds = future.result()
        blocks_per_task = min(max(int(_TASK_SECONDS * len(sums) / seconds), 1), _MOST_BLOCKS)
        return sums

    def submit(task: Task) -> Callable[[], list[BlockSums]]:
        future = client.submit(_timed_task, shared, pickle.dumps(task), pure=False)
        return lambda: wait(future)

    def capacity() -> tuple[int, int]:
        return max(1, sum(client.nthreads().values())), blocks_per_task

    with client:
        try:
            if not client.nthreads():
                print(f"Waiting for a worker to join {address}.", flush=True)
                client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            # A task, unlike scattered data, is run again if the workers that hold it are lost.
            shared = client.submit(_unpack, packed, __version__, pure=False)
            yield Workers(submit, capacity)
        except (distributed.KilledWorker, CancelledError, OSError, ImportError) as error:
            reason = first_line(error)
            raise InputError(f"the cluster failed: {reason}; the same command resumes") from error


def _pack(job: Job) -> bytes:
    """Pickle a job, with the code of any user's module, which workers may not have."""
    import cloudpickle

    bases = [getattr(precoder, "base", precoder) for precoder in job.precoders.values()]
    homes = {base.home for base in bases if isinstance(base, Guest)}
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for module in homes
        if module
        and module.__name__ not in registered
        and module.__name__.partition(".")[0] not in ("torch", "unfolded_msm")
    ]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(job)
    except (TypeError, pickle.PicklingError) as error:
        reason = first_line(error)
        raise InputError(f"a precoder cannot be sent to the cluster: {reason}") from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _unpack(packed: bytes, version: str) -> Job:
    if version != __version__:
        raise InputError(f"a worker has unfolded-msm {__version__}, but this is {version}")
    return pickle.loads(packed)


def _timed_task(job: Job, task: bytes) -> tuple[list[BlockSums], float]:
    """The task comes as bytes, because Dask would search its containers for keys of its own."""
    began = time.perf_counter()
    return run_task(job, pickle.loads(task)), time.perf_counter() - began
