"""Run a sweep: hand out blocks, add them up in order, and save as it goes."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.runs.cluster import cluster
from unfolded_msm.evaluation.runs.store import Store
from unfolded_msm.evaluation.runs.workers import Pool, Task, threads
from unfolded_msm.evaluation.sweep_plan import Sweep
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.io import files
from unfolded_msm.results.curves import Curves

Progress = Callable[[int, int], None]

_SAVE_SECONDS = 1.0
_SLOW_BLOCK = 2**22  # entries of x


class Output(NamedTuple):
    """A folder for the progress, and what writes the curves into it while it is locked."""

    folder: Path
    write: Callable[[Curves, Path], None]


def run_sweep(
    sweep: Sweep,
    out: Output | None = None,
    progress: Progress | None = None,
    say: Callable[[str], None] | None = None,
) -> Curves:
    """Run to the end. On an interrupt, write the curves so far to ``out`` and pass it on."""
    workers, scheduler = sweep.job.workers, sweep.job.scheduler
    if workers is not None and scheduler is not None:
        raise InputError("give either `workers` or a `scheduler`, not both")
    workers = workers or torch.get_num_threads()
    sweep.identity()  # before any block runs
    with ExitStack() as stack:
        store = Store(stack.enter_context(files.locked_folder(out.folder)), sweep) if out else None
        tally = store.restore() if store else sweep.meters.empty()
        if store and store.earlier_models:
            sweep = store.sweep
            (say or warnings.warn)(
                f"Warning: the run in {store.folder} goes on with the precoder that it began with, "
                f"{' and '.join(store.earlier_models)}. For today's, choose another `out`."
            )
        pool = (
            threads(sweep.meters, workers) if scheduler is None else cluster(sweep.job, scheduler)
        )
        if say and store and tally.blocks:
            say(f"Resuming: {tally.blocks} of {sweep.blocks} blocks are already in {store.folder}.")
        if store and store.warning:
            (say or warnings.warn)(store.warning)
        if (samples := sweep.job.samples_per_block) > _SLOW_BLOCK:
            (say or warnings.warn)(
                f"Each of the {sweep.blocks:,} blocks has {samples:,} samples x antennas. "
                "One may take minutes, and progress shows only between them."
            )

        def finish() -> Curves | None:
            result = sweep.result(tally) if tally.channels.all() else None
            if out and store and store.may_save(tally):
                store.save(tally)
                if result:
                    out.write(result, out.folder)
            return result

        saved_at = -_SAVE_SECONDS
        try:
            for tally in _tallies(sweep, tally, stack.enter_context(pool)):  # noqa: B020
                # Nothing is saved before a block has worked, so a mistake leaves the folder free.
                if store and store.may_save(tally) and time.monotonic() - saved_at >= _SAVE_SECONDS:
                    store.save(tally)
                    saved_at = time.monotonic()
                if progress:
                    progress(tally.blocks, sweep.blocks)
        except KeyboardInterrupt:
            finish()
            raise
        result = finish()
    assert result is not None
    return result


def _tallies(sweep: Sweep, tally: Tally, workers: Pool) -> Iterator[Tally]:
    """The tally now, and after each further block."""
    yield tally
    job, running = sweep.job, deque[Callable[[], np.ndarray]]()
    groups, known = sweep.groups(tally.blocks), tally.blocks % job.group_size
    while not sweep.is_finished(tally):
        # Running a little ahead keeps workers busy, and bounds both memory and lost work.
        at_once, size = workers.capacity()
        while len(running) <= 2 * at_once and (task := list(islice(groups, size))):
            running.append(workers.submit(Task(task, ~tally.precise)))
        for sums in running.popleft()()[known:]:  # a resumed run may start inside a group
            tally, known = sweep.meters.add(tally, sums), 0
            yield tally
            if sweep.is_finished(tally):
                return
