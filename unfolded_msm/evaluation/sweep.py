"""A checked description of a sweep: what to simulate, on which channels, and for how long."""

import platform
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_msm import __version__
from unfolded_msm.errors import InputError, check_integer, check_number
from unfolded_msm.evaluation.block import Job, block_size
from unfolded_msm.evaluation.result import BERResult, Point
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.link.channel_files import ChannelSet
from unfolded_msm.link.channels import ChannelModel, ChannelSource
from unfolded_msm.link.psk import PSK, check_psk
from unfolded_msm.precoders.base import Precoder
from unfolded_msm.precoders.fingerprint import fingerprint
from unfolded_msm.precoders.flip import Flipped
from unfolded_msm.precoders.table import FLIP, Model, adopt, make_precoder
from unfolded_msm.unfolded.checkpoint import read_checkpoint, shipped_models
from unfolded_msm.unfolded.network import UnfoldedMSM

MAX_POWERS = 1000
MAX_POINTS = 20_000
MAX_COUNT = 10**9

Precoders = str | Iterable[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Sweep:
    """Built by :func:`plan_sweep`. ``channel(index)`` gives each of the ``channels`` in turn."""

    job: Job
    source: ChannelSource
    channel: Callable[[int], Tensor]
    channels: int
    channels_asked: int
    precision: float | None
    model: dict[str, str] | None

    @property
    def blocks(self) -> int:
        return self.channels * self.job.blocks_per_channel

    def identity(self) -> dict[str, Any]:
        """Everything that must stay the same for a run to be continued."""
        job = self.job
        return {
            "modulation": job.psk.name,
            "precoders": list(job.precoders),
            "power_db": list(job.power_db),
            "csi_error_std": list(job.csi_error_std),
            "channel": self.source._describe(),
            "symbols": job.symbols,
            "seed": job.seed,
            "noise": job.noise,
            "precision": self.precision,
            "weights_or_code": {name: fingerprint(p) for name, p in job.precoders.items()},
        }

    def is_finished(self, tally: Tally) -> bool:
        return tally.blocks >= self.blocks or bool(tally.precise.all())

    def result(self, tally: Tally) -> BERResult:
        """The curves so far. At least one channel must be complete."""
        job, users = self.job, self.source.users
        ber, ser = tally.rates(job, users)
        if not self.is_finished(tally):
            reason = "interrupted"
        elif self.channels < self.channels_asked:
            reason = "file exhausted"
        else:
            reason = "channels" if self.precision is None else "cap"
        names, effective_vectors, points = list(job.precoders), tally.effective_vectors, []
        for at in np.ndindex(job.shape):
            name, channels = names[at[1]], int(tally.channels[at])
            points.append(
                Point(
                    precoder=name,
                    modulation=job.psk.name,
                    csi_error_std=job.csi_error_std[at[0]],
                    power_db=job.power_db[at[2]],
                    ber=float(ber.value[at]),
                    ber_low=float(ber.low[at]),
                    ber_high=float(ber.high[at]),
                    bit_errors=float(tally.sums[0][at]),
                    bits=channels * job.symbols * users * job.psk.bits,
                    ser=float(ser.value[at]),
                    ser_low=float(ser.low[at]),
                    ser_high=float(ser.high[at]),
                    channels=channels,
                    effective_vectors=float(effective_vectors[at]),
                    upper_bound=bool(ber.is_bound[at]),
                    reliable=bool(ber.reliable[at]),
                    one_bit=job.precoders[name].one_bit,
                    stopped="precision" if tally.precise[at] else reason,
                )
            )
        settings = {**self.identity(), "channels": self.channels, "model": self.model}
        return BERResult(tuple(points), settings, versions())


@cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "scipy", "numba")}
    return {"unfolded_msm": __version__, "python": platform.python_version(), **libraries}


def versions() -> dict[str, str]:
    """Of this package and those it computes with."""
    return dict(_versions())


def plan_sweep(
    precoders: Precoders,
    psk: PSK,
    source: ChannelSource,
    *,
    power_db: float | Iterable[float],
    channels: int,
    symbols: int,
    seed: int,
    model: Model | None = None,
    csi_error_std: float | Iterable[float] = 0.0,
    noise: str = "exact",
    precision: float | None = None,
) -> Sweep:
    """Check the arguments of :func:`simulate_ber`, before any long work."""
    check_psk(psk)
    if not isinstance(source, ChannelModel | ChannelSet):
        raise InputError("source must be a ChannelModel, or load_channels(FILE_OR_ARRAY)")
    check_integer("the number of channels", channels, 1, MAX_COUNT)
    check_integer("the number of symbol vectors", symbols, 1, MAX_COUNT)
    if noise not in ("exact", "count"):
        raise InputError(f"noise must be 'exact' or 'count', not {noise!r}")
    if precision is not None:
        check_number("the relative precision", precision, 1e-6, 1)
    built, model_record = _build(precoders, psk, model)
    job = Job(
        psk=psk,
        precoders=built,
        power_db=_grid("a power in dB", power_db, -200, 200),
        csi_error_std=_grid("a CSI error deviation", csi_error_std, 0, 1e6),
        symbols=int(symbols),
        block_size=block_size(source.antennas),
        seed=int(seed),
        noise=noise,
    )
    if np.prod(job.shape) > MAX_POINTS:
        raise InputError(f"curves times powers is past the limit of {MAX_POINTS:,} points")
    channel, available = source._sequence(seed)
    precision = None if precision is None else float(precision)
    return Sweep(
        job, source, channel, int(min(channels, available)), int(channels), precision, model_record
    )


def _grid(name: str, values: Any, low: float, high: float) -> tuple[float, ...]:
    values = values.tolist() if isinstance(values, Tensor | np.ndarray) else values
    listed = list(islice(values, MAX_POWERS + 1)) if isinstance(values, Iterable) else [values]
    if not 1 <= len(listed) <= MAX_POWERS:
        raise InputError(f"give from 1 to {MAX_POWERS:,} values for {name}")
    for value in listed:
        check_number(name, value, low, high)
    return tuple(sorted({float(value) + 0.0 for value in listed}))


def _build(
    precoders: Precoders, psk: PSK, model: Model | None
) -> tuple[dict[str, Precoder], dict[str, str] | None]:
    if isinstance(precoders, str):
        precoders = [precoders]
    if not isinstance(precoders, Iterable):
        raise InputError("precoders must be names, or a dict from labels to names or callables")
    pairs = (
        list(precoders.items()) if isinstance(precoders, Mapping) else [(n, n) for n in precoders]
    )
    if not pairs or not all(
        isinstance(label, str) and label.isprintable() and label for label, _ in pairs
    ):
        raise InputError("precoders must be names, or a dict from labels to names or callables")

    record = None
    if any(
        choice in ("unfolded", "unfolded" + FLIP) for _, choice in pairs if isinstance(choice, str)
    ):
        if model is None and psk.name in shipped_models():
            model = psk.name
        if model is not None and not isinstance(model, UnfoldedMSM):
            checkpoint = read_checkpoint(model)
            model, record = (
                checkpoint.network,
                {"file": checkpoint.path.name, "sha256": checkpoint.sha256},
            )

    built = {
        label: make_precoder(choice, psk, model)
        if isinstance(choice, str)
        else adopt(choice, label, psk)
        for label, choice in pairs
    }
    # One shared base is solved once for `name` and `name+flip`.
    by_name = {choice: built[label] for label, choice in pairs if isinstance(choice, str)}
    for name, precoder in by_name.items():
        if isinstance(precoder, Flipped):
            precoder.base = by_name.get(name.removesuffix(FLIP), precoder.base)
    return built, record
