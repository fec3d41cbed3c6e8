"""Data-parallel training in processes that end with the one that started them.

Lightning's own launcher leaves its processes running after a signal, trusts a cluster's variables
in the environment, and listens on every interface. These meet through a file, and talk on loopback.
"""

import json
import os
import pickle
import queue
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from unfolded_msm import twins
from unfolded_msm.errors import ConvergenceError, InputError, first_line
from unfolded_msm.link.sources import OwnSource
from unfolded_msm.networks.own_code import home_of, pickled
from unfolded_msm.training.module import TrainingModule
from unfolded_msm.training.trainer import Records, train

_CLUSTER_VARIABLES = ("SLURM_", "MASTER_", "TORCHELASTIC_", "LSB_", "JSM_", "OMPI_", "PMI_")
_RANK_VARIABLES = (
    "RANK",
    "LOCAL_RANK",
    "NODE_RANK",
    "GROUP_RANK",
    "WORLD_SIZE",
    "LOCAL_WORLD_SIZE",
)
_GRACE_SECONDS = 1.0


def train_in_processes(
    module: TrainingModule, records: Records, say: Callable[[str], None]
) -> None:
    """Returns or raises only once every process has ended."""
    twins.refuse_patches("the other `devices`")
    source, count = module.data.channels, records.settings.devices
    own = [module.model, *(stage.loss for stage in module.data.stages)]
    own += [module.data.settings.estimator, records.settings.keep, *vars(module.data.link).values()]
    own += [source.source] if isinstance(source, OwnSource) else []
    # A script's or notebook's code travels by value. Other modules are imported, as here.
    content = pickled(
        (module, records),
        [home for home in map(home_of, own) if _is_fileless(home)],
        "other processes",
    )
    messages = queue.SimpleQueue[tuple[int, str | None]]()
    processes: list[subprocess.Popen[str]] = []
    with tempfile.TemporaryDirectory(prefix="unfolded-msm-") as folder:
        Path(folder, "job").write_bytes(content)
        try:
            for rank in range(count):
                processes.append(_start([folder, str(rank)], count))
                reading = rank, processes[-1].stdout, messages
                threading.Thread(target=_forward, args=reading, daemon=True).start()
            _supervise(processes, messages, say)
        finally:
            for process in processes:
                process.kill()
            for process in processes:
                process.wait()
                process.stdin.close()  # type: ignore[union-attr]


def _is_fileless(module: Any) -> bool:
    return module is not None and getattr(module, "__spec__", None) is None


def _start(arguments: list[str], count: int) -> subprocess.Popen[str]:
    environment = {
        name: value
        for name, value in os.environ.items()
        if name not in _RANK_VARIABLES and not name.startswith(_CLUSTER_VARIABLES)
    }
    environment["PYTHONPATH"] = os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)
    environment["OMP_NUM_THREADS"] = str(max(1, torch.get_num_threads() // count))
    for loopback in {"lo", "lo0"} & {name for _, name in socket.if_nameindex()}:
        environment |= dict.fromkeys(("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"), loopback)
    command = [sys.executable, "-m", __name__, *arguments]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)


def _forward(
    rank: int, lines: IO[str], messages: queue.SimpleQueue[tuple[int, str | None]]
) -> None:
    with lines:
        for line in lines:
            messages.put((rank, line))
    messages.put((rank, None))


def _supervise(
    processes: list[subprocess.Popen[str]],
    messages: queue.SimpleQueue[tuple[int, str | None]],
    say: Callable[[str], None],
) -> None:
    """Pass progress on, until all have finished or one has failed."""
    failures: list[tuple[str, str]] = []
    running = len(processes)
    while running:
        try:  # one failure brings the others down, so wait a moment for the first cause
            rank, line = messages.get(timeout=_GRACE_SECONDS)
        except queue.Empty:
            if failures or any(process.poll() for process in processes):
                break
            continue
        running -= line is None
        if line is not None:
            kind, text = json.loads(line)
            say(text) if kind == "progress" else failures.append((kind, text))
        elif processes[rank].wait() < 0:
            break
    for process in processes:
        if (process.poll() or 0) < 0:
            name = signal.Signals(-process.returncode).name
            hint = ", as happens when memory runs out" if name == "SIGKILL" else ""
            raise ProcessFailure(f"a training process was ended by {name}{hint}")
    for kind, text in sorted(failures, key=lambda failure: failure[0] == "other"):
        raise {"input": InputError, "diverged": ConvergenceError}.get(kind, ProcessFailure)(text)
    if any(process.poll() for process in processes):
        raise ProcessFailure("a training process failed")


class ProcessFailure(ConvergenceError):
    """A training process ended for another reason than divergence."""


class _Launched(LightningEnvironment):
    """Tells Lightning that the processes are there already."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._rank


def _work(folder: str, rank: int) -> None:
    """The body of one process. Its standard output carries messages, and anything else goes by."""
    channel = os.fdopen(os.dup(sys.stdout.fileno()), "w", buffering=1)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to act on
    threading.Thread(target=_end_with_parent, daemon=True).start()

    def send(kind: str, text: str) -> None:
        channel.write(json.dumps([kind, text]) + "\n")

    status = 1
    try:
        module, records = pickle.loads(Path(folder, "job").read_bytes())
        accelerator, count = records.settings.accelerator, records.settings.devices
        backend = "nccl" if accelerator == "cuda" else "gloo"
        store = torch.distributed.FileStore(str(Path(folder, "meeting")), count)
        torch.distributed.init_process_group(backend, store=store, rank=rank, world_size=count)
        strategy = DDPStrategy(cluster_environment=_Launched(rank), process_group_backend=backend)
        where = {
            "accelerator": accelerator,
            "devices": count,
            "strategy": strategy,
            "plugins": None,
        }
        train(module, None if rank else records, lambda text: send("progress", text), **where)
        status = 0
    except InputError as error:
        send("input", str(error))
    except ConvergenceError as error:
        send("diverged", str(error))
    except BaseException as error:
        send("other", f"a training process failed: {type(error).__name__}: {first_line(error)}")
    sys.stdout.flush()
    os._exit(status)  # without waiting for a peer that may be gone


def _end_with_parent() -> None:
    """The parent holds this pipe open for as long as it lives, however it dies."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    _work(sys.argv[1], int(sys.argv[2]))
