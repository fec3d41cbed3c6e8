"""Where blocks run: on threads of this process, or on a Dask cluster."""

import copy
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm import __version__
from unfolded_msm.errors import InputError, check_integer, first_line, import_extra
from unfolded_msm.evaluation.block import BlockSums, Job, simulate_block
from unfolded_msm.kernels.threads import torch_threads
from unfolded_msm.precoders.guest import Guest

MAX_WORKERS = 1024
_CONNECT_SECONDS = 10
_WORKER_SECONDS = 600


@dataclass(frozen=True)
class Workers:
    """``submit(block, h, wanted)`` starts a block and returns a function that waits for it."""

    submit: Callable[[int, Tensor, np.ndarray], Callable[[], BlockSums]]
    count: Callable[[], int]


def usable_cores() -> int:
    """The cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_workers(
    job: Job, workers: int | None, scheduler: str | None
) -> AbstractContextManager[Workers]:
    """By default as many threads as torch is set to use."""
    if scheduler is not None:
        if workers is not None:
            raise InputError("give either workers or a scheduler, not both")
        return _cluster(job, scheduler)
    workers = torch.get_num_threads() if workers is None else workers
    check_integer("the number of workers", workers, 1, MAX_WORKERS)
    return _threads(job, workers)


_local = threading.local()


def _run_block(job: Job, block: int, h: Tensor, wanted: np.ndarray) -> BlockSums:
    """Each block runs on one thread, so that its roundings are the same everywhere."""
    if getattr(_local, "job", None) is not job:
        torch.get_num_threads()  # a thread's first torch call would undo the next line
        torch.set_num_threads(1)
        try:  # a user's precoder may keep state, so each thread gets its own
            _local.copy = copy.deepcopy(job)
        except Exception as error:
            raise InputError(
                f"a precoder cannot be copied for a worker: {first_line(error)}"
            ) from error
        _local.job = job
    with torch.no_grad():
        return simulate_block(_local.copy, block, h, wanted)


@contextmanager
def _threads(job: Job, count: int) -> Iterator[Workers]:
    # A worker's setting also becomes the default of later threads, so it is put back afterwards.
    with torch_threads(1):
        pool = ThreadPoolExecutor(count, thread_name_prefix="sweep")
        try:
            yield Workers(lambda *task: pool.submit(_run_block, job, *task).result, lambda: count)
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(job: Job, address: str) -> Iterator[Workers]:
    distributed = import_extra("distributed", "cluster", "--scheduler")
    packed = _pack(job)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {first_line(error)}") from error

    def wait(future: Any) -> BlockSums:
        try:
            return future.result()
        except (distributed.KilledWorker, CancelledError, OSError, ImportError) as error:
            raise InputError(
                f"the cluster failed: {first_line(error)}; run again to resume"
            ) from error

    def submit(block: int, h: Tensor, wanted: np.ndarray) -> Callable[[], BlockSums]:
        future = client.submit(_run_remote_block, shared, block, h.numpy(), wanted, pure=False)
        return lambda: wait(future)

    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise InputError(f"no worker joined {address} in {_WORKER_SECONDS} s") from error
        # A task, unlike scattered data, is run again if the workers that hold it are lost.
        shared = client.submit(_unpack, packed, __version__, pure=False)
        yield Workers(submit, lambda: max(1, client.scheduler_info(n_workers=0)["total_threads"]))


def _pack(job: Job) -> bytes:
    """Pickle a job, with the source of any user's module, which workers may not have."""
    import cloudpickle

    guests = [getattr(p, "base", p) for p in job.precoders.values()]
    names = {
        getattr(guest.function, "__module__", "") for guest in guests if isinstance(guest, Guest)
    }
    names -= cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in names if name in sys.modules]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(job)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"a precoder cannot be sent to the cluster: {first_line(error)}"
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _unpack(packed: bytes, version: str) -> Job:
    if version != __version__:
        raise InputError(f"a worker has unfolded-msm {__version__}, but this is {version}")
    return pickle.loads(packed)


def _run_remote_block(job: Job, block: int, h: np.ndarray, wanted: np.ndarray) -> BlockSums:
    return _run_block(job, block, torch.tensor(h), wanted)
