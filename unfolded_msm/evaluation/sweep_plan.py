"""A checked description of a sweep: what to simulate, on which channels, and for how long."""

import platform
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from functools import cache, lru_cache
from importlib import metadata
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm import __version__
from unfolded_msm.errors import InputError, check_choice, check_integer, check_number, first_line
from unfolded_msm.evaluation import genie, summary
from unfolded_msm.evaluation.block import Group
from unfolded_msm.evaluation.coding import Code
from unfolded_msm.evaluation.job import Job, frame_size
from unfolded_msm.evaluation.lineup import Precoders, line_up
from unfolded_msm.evaluation.curves import Curves
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.io.channel_files import as_channels, doubts
from unfolded_msm.link.link import Link, check_size
from unfolded_msm.link.receivers import LEAST_BLIND_SAMPLES
from unfolded_msm.link.sources import Sequence
from unfolded_msm.link.waveform import ofdm_record
from unfolded_msm.precoders.fingerprint import fingerprint
from unfolded_msm.precoders.table import Model

MAX_POWERS = 1000
MAX_POINTS = 20_000
MAX_COUNT = 10**9
MAX_BLOCK_SAMPLES = 2**27
"""Entries of x: 2 GB in double precision."""


@dataclass(frozen=True)
class Sweep:
    """Built by :func:`plan_sweep`. ``remarks`` are settings to record that decide no figure."""

    job: Job
    sequence: Sequence
    channels: int
    channels_asked: int
    precision: float | None
    remarks: dict[str, Any]

    @property
    def blocks(self) -> int:
        return self.channels * self.job.blocks_per_channel

    def identity(self) -> dict[str, Any]:
        """Everything that must stay the same for a run to be continued."""
        job, link = self.job, self.job.link
        return {
            "modulation": link.modulation.name,
            "precoders": list(job.precoders),
            "power_db": list(job.power_db),
            "csi_error_std": list(job.csi_error_std),
            "channel": self.sequence.description,
            "symbols": job.symbols,
            "seed": job.seed,
            "noise": job.noise,
            "precision": self.precision,
            "phases": link.dac.phases,
            "receiver": link.receiver,
            "blind_window": job.blind_window,
            "ofdm": ofdm_record(link.ofdm),
            "gmi": job.gmi,
            "ldpc": asdict(job.code) if job.code else None,
            "ldpc_frame": job.block_size * link.waveform.subcarriers if job.code else None,
            "methods": {label: p.full_name for label, p in job.precoders.items()},
            "weights_or_code": {name: fingerprint(p) for name, p in job.precoders.items()},
        }

    def groups(self, first_block: int) -> Iterator[Group]:
        """The work from the group that holds this block on. Each channel is drawn once."""
        job, size = self.job, self.job.group_size

        @lru_cache(maxsize=1)
        def drawn(channels: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | None]:
            draws = [self.sequence.channel(channel) for channel in channels]
            guards = [draw.guard().numpy() for draw in draws if draw.guard]
            h = np.stack([draw.h.numpy() for draw in draws])
            return h, np.stack(guards) if guards else None

        for first in range(first_block - first_block % size, self.blocks, size):
            blocks = range(first, min(first + size, self.blocks))
            yield Group(blocks, *drawn(tuple(block // job.blocks_per_channel for block in blocks)))

    def is_finished(self, tally: Tally) -> bool:
        return tally.blocks >= self.blocks or bool(tally.precise.all())

    def result(self, tally: Tally) -> Curves:
        """The curves so far. At least one channel must be complete."""
        if not self.is_finished(tally):
            stopped = "interrupted"
        elif self.channels < self.channels_asked:
            stopped = "file exhausted"
        else:
            stopped = "channels" if self.precision is None else "cap"
        settings = {**self.identity(), "channels": self.channels, **self.remarks}
        settings["warnings"] = [*settings["warnings"], *genie.measured_doubts(self.job, tally)]
        points = summary.points(self.job, tally, stopped)
        return Curves(points, settings, versions(), summary.spectra(self.job, tally))


@cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "scipy", "numba")}
    return {"unfolded_msm": __version__, "python": platform.python_version(), **libraries}


def versions() -> dict[str, str]:
    """Of this package and those it computes with."""
    return dict(_versions())


def plan_sweep(
    precoders: Precoders,
    link: Link,
    source: Any,
    *,
    power_db: float | Iterable[float],
    seed: int,
    channels: int | None = None,
    symbols: int | None = None,
    model: Model | None = None,
    csi_error_std: float | Iterable[float] = 0.0,
    noise: str | None = None,
    precision: float | None = None,
    gmi: bool = False,
    ldpc: float | None = None,
    device: str | torch.device = "cpu",
) -> Sweep:
    """Check the arguments of :func:`simulate_ber`, before any long work."""
    source, waveform = as_channels(source, link.ofdm), link.waveform
    check_size(source.antennas, source.users, waveform.subcarriers, waveform.fft_size)
    is_wideband = waveform.subcarriers > 1
    channels = (20 if is_wideband else 100) if channels is None else channels
    symbols = -(-1000 // waveform.subcarriers) if symbols is None else symbols
    check_integer("the number of channels", channels, 1, MAX_COUNT)
    check_integer("the number of symbol vectors", symbols, 1, MAX_COUNT)
    noise = ("count" if link.receiver == "blind" else "exact") if noise is None else noise
    check_choice("`noise`", noise, ("exact", "count"))
    if precision is not None:
        check_number("the relative precision", precision, 1e-6, 1)
    frame = frame_size(int(symbols), waveform.subcarriers) * waveform.subcarriers

    sequence = source.sequence(seed, int(channels), link.ofdm)
    built, models = line_up(precoders, link, model, lambda: sequence.channel(0).h)
    job = Job(
        link=link,
        precoders=built,
        antennas=source.antennas,
        users=source.users,
        power_db=_grid("a power in dB", power_db, -200, 200),
        csi_error_std=_grid("a CSI error deviation", csi_error_std, 0, 1e6),
        symbols=int(symbols),
        seed=int(seed),
        noise=noise,
        gmi=bool(gmi),
        code=None if ldpc is None else Code.of(ldpc, frame * link.modulation.bits),
        device=_checked_device(device),
    )
    _check_receiver(job)
    if np.prod(job.shape) > MAX_POINTS:
        raise InputError(f"curves times powers is past the limit of {MAX_POINTS:,} points")
    if job.samples_per_block > MAX_BLOCK_SAMPLES:
        raise InputError(
            f"a block with its pilots would have {job.samples_per_block:,} samples x antennas, "
            f"past the limit of {MAX_BLOCK_SAMPLES:,}; raise `subcarriers` or lower `fft_size`"
        )
    files = [{"file": m["file"], "sha256": m["sha256"]} for m in models.values() if "file" in m]
    available = int(min(channels, sequence.length))
    warnings = doubts(source, link.ofdm) + genie.foreseen_doubts(job, sequence, available)
    remarks = {"model": files[0] if files else None, "models": models, "warnings": warnings}
    precision = None if precision is None else float(precision)
    return Sweep(job, sequence, available, int(channels), precision, remarks)


def _check_receiver(job: Job) -> None:
    link = job.link
    if link.receiver != "block" and not (link.modulation.needs_gain or job.is_soft):
        raise InputError(f"{link.modulation.name} is detected without a gain; leave out `receiver`")
    if job.blind_window is None:
        return
    if job.noise != "count":
        raise InputError(
            'the blind receiver learns its gain from the noise drawn; use `noise="count"`'
        )
    if job.blind_window < LEAST_BLIND_SAMPLES:
        setting = "subcarriers" if link.waveform.subcarriers > 1 else "symbols"
        raise InputError(
            f"the blind receiver needs {LEAST_BLIND_SAMPLES} samples for a gain, and would get "
            f"{job.blind_window}; raise `{setting}`"
        )


def _checked_device(device: str | torch.device) -> str:
    try:
        torch.zeros(1, dtype=torch.complex128, device=device).cpu()
    except Exception as error:  # each backend has its own way to be missing
        raise InputError(f"`device` {device} cannot be used: {first_line(error)}") from error
    return str(device)


def _grid(name: str, values: Any, low: float, high: float) -> tuple[float, ...]:
    values = values.tolist() if isinstance(values, Tensor | np.ndarray) else values
    listed = list(islice(values, MAX_POWERS + 1)) if isinstance(values, Iterable) else [values]
    if not 1 <= len(listed) <= MAX_POWERS:
        raise InputError(f"give from 1 to {MAX_POWERS:,} values for {name}")
    for value in listed:
        check_number(name, value, low, high)
    return tuple(sorted({float(value) + 0.0 for value in listed}))
