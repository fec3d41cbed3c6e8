"""Run a sweep: hand out blocks, add them up in order, and save as it goes."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch

from unfolded_msm import files
from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.evaluation.block import BlockSums
from unfolded_msm.evaluation.cluster import cluster
from unfolded_msm.evaluation.result import BERResult
from unfolded_msm.evaluation.store import Store
from unfolded_msm.evaluation.sweep import Precoders, Sweep, plan_sweep
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.evaluation.workers import MAX_WORKERS, Task, Workers, threads
from unfolded_msm.link.channels import ChannelModel, ChannelSource
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.seeds import MAX_SEED
from unfolded_msm.precoders.guest import Guest
from unfolded_msm.precoders.table import Model

Progress = Callable[[int, int], None]

_SAVE_SECONDS = 1.0


def simulate_ber(
    precoders: Precoders,
    psk: PSK,
    source: ChannelSource | None = None,
    *,
    model: Model | None = None,
    power_db: float | Iterable[float] = range(0, 25, 2),
    channels: int = 100,
    symbols: int = 1000,
    csi_error_std: float | Iterable[float] = 0.0,
    noise: str = "exact",
    precision: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    out: files.PathLike | None = None,
    progress: Progress | None = None,
) -> BERResult:
    """BER against transmit power, with every precoder on the same channels, symbols and noise.

    Users receive ``sqrt(P/N) h x + CN(0, 1)``. The result does not depend on the workers.

    Args:
        precoders: Names; or a dict from labels to names, precoders or functions ``f(h, s, power)``.
        psk: The modulation.
        source: A :class:`ChannelModel` or the result of :func:`load_channels`. By default i.i.d.
            Rayleigh fading with 128 antennas and 16 users.
        model: For ``unfolded``, as in :func:`make_precoder`.
        power_db: The values of P, in dB.
        channels: How many to draw; with ``precision``, the cap. A file may have fewer.
        symbols: Symbol vectors per channel.
        csi_error_std: Precoders see ``h + std * CN(0, 1)``. Each value gives its own curves.
        noise: ``"exact"`` averages the noise out analytically; ``"count"`` draws it.
        precision: Stop each point once its interval is within this fraction of its BER.
        seed: From 0 to 2^32 - 1.
        workers: Threads; by default ``torch.get_num_threads()``.
        scheduler: The address of a Dask scheduler, in place of ``workers``.
        out: A folder for the result files. The run is saved there as it goes, and the same call
            resumes it.
        progress: Called with the blocks done and the blocks in all.

    >>> result = simulate_ber(["zf"], PSK(4), ChannelModel(antennas=8, users=2), power_db=0)
    >>> round(result.curve("zf")[0].ber, 2)
    0.04
    """
    check_integer("the seed", seed, 0, MAX_SEED)
    sweep = plan_sweep(
        precoders,
        psk,
        ChannelModel() if source is None else source,
        model=model,
        power_db=power_db,
        channels=channels,
        symbols=symbols,
        csi_error_std=csi_error_std,
        noise=noise,
        precision=precision,
        seed=seed,
    )
    folder = None if out is None else files.as_path(out)
    return run_sweep(sweep, workers, scheduler, folder, progress)


def run_sweep(
    sweep: Sweep,
    workers: int | None = None,
    scheduler: str | None = None,
    out: Path | None = None,
    progress: Progress | None = None,
    say: Callable[[str], None] | None = None,
) -> BERResult:
    """Run to the end. On an interrupt, write the curves so far to ``out`` and pass it on."""
    if workers is not None and scheduler is not None:
        raise InputError("give either workers or a scheduler, not both")
    workers = torch.get_num_threads() if workers is None else workers
    check_integer("the number of workers", workers, 1, MAX_WORKERS)
    pool = threads(sweep.job, workers) if scheduler is None else cluster(sweep.job, scheduler)
    with ExitStack() as stack:
        store = None if out is None else Store(stack.enter_context(files.locked_folder(out)), sweep)
        tally = store.restore() if store else Tally.empty(sweep.job.shape)
        if say and tally.blocks:
            say(f"Resuming: {tally.blocks} of {sweep.blocks} blocks are already in {out}.")
        if store and store.warning:
            (say or warnings.warn)(store.warning)
        saved_at = -_SAVE_SECONDS
        try:
            for tally in _tallies(sweep, tally, stack.enter_context(pool)):  # noqa: B020
                # Nothing is saved before a block has worked, so a mistake leaves the folder free.
                if store and tally.blocks and time.monotonic() - saved_at >= _SAVE_SECONDS:
                    store.save(tally)
                    saved_at = time.monotonic()
                if progress:
                    progress(tally.blocks, sweep.blocks)
        except KeyboardInterrupt:
            _finish(sweep, tally, store)
            raise
        result = _finish(sweep, tally, store)
    assert result is not None
    return result


def _finish(sweep: Sweep, tally: Tally, store: Store | None) -> BERResult | None:
    result = sweep.result(tally) if tally.channels.all() else None
    if store and tally.blocks:
        store.save(tally)
        if result:
            result._write(store.folder)
    return result


def _tallies(sweep: Sweep, tally: Tally, workers: Workers) -> Iterator[Tally]:
    """The tally now, and after each further block."""
    yield tally
    job, running = sweep.job, deque[Callable[[], list[BlockSums]]]()
    channel = lru_cache(maxsize=1)(lambda index: sweep.channel(index).numpy())
    submitted = tally.blocks
    while not sweep.is_finished(tally):
        # Running a little ahead keeps workers busy, and bounds both memory and lost work.
        at_once, size = workers.capacity()
        while len(running) <= 2 * at_once and submitted < sweep.blocks:
            blocks = range(submitted, min(submitted + size, sweep.blocks))
            channels = {block: channel(block // job.blocks_per_channel) for block in blocks}
            running.append(workers.submit(Task(channels, ~tally.precise)))
            submitted = blocks.stop
        for sums in running.popleft()():
            tally = tally.add(sums, job, sweep.source.users, sweep.precision)
            _check_power(sweep, tally)
            yield tally
            if sweep.is_finished(tally):
                return


def _check_power(sweep: Sweep, tally: Tally) -> None:
    """A linear precoder's power varies with the symbols, so only its mean can be held to one."""
    if tally.blocks % sweep.job.blocks_per_channel:
        return
    for column, (name, precoder) in enumerate(sweep.job.precoders.items()):
        if not isinstance(precoder, Guest):
            continue
        vectors = tally.channels[:, column] * sweep.job.symbols
        mean, mean_square = tally.sums[3:, :, column] / vectors
        chance = 6 * np.sqrt((mean_square - mean**2).clip(min=0) / vectors)
        few = vectors < 100
        # `||T s||^2 <= M ||T||_F^2` bounds even a single vector.
        wrong = np.where(few, mean > 1.01 * sweep.source.users, abs(mean - 1) > 0.01 + chance)
        if wrong.any():
            raise InputError(
                f"precoder {name} sends a mean |x_n|^2 of {mean[wrong][0]:.4g}; it must be 1 "
                "on every channel, because the channel applies sqrt(P/N) itself"
            )
