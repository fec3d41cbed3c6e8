"""A checked description of a sweep: what to simulate, on which channels, and for how long."""

import platform
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from importlib import metadata
from typing import Any

import numpy as np
import torch

from unfolded_msm import __version__
from unfolded_msm.compat.requests import unmet_requests
from unfolded_msm.errors import InputError, first_line
from unfolded_msm.evaluation import complexity, summary
from unfolded_msm.evaluation.impairments import amplifier_name, estimated, impairments_of
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.lineup import Precoders, line_up
from unfolded_msm.evaluation.metric_names import named_metrics
from unfolded_msm.evaluation.metrics.contract import FEW_VECTORS, PowerRule, check_short_run
from unfolded_msm.evaluation.metrics.meters import Meters, with_needs
from unfolded_msm.evaluation.metrics.shared_gain import foreseen_doubts
from unfolded_msm.evaluation.metrics.spectrum import GuardBand
from unfolded_msm.evaluation.reception import Group
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.io.channel_files import doubts
from unfolded_msm.link.channel_set import ChannelSet
from unfolded_msm.link.evenness import are_uneven
from unfolded_msm.link.extras import Extras
from unfolded_msm.link.link import Link, check_size
from unfolded_msm.link.sources import Channels, Known, Sequence, stacked
from unfolded_msm.networks.own_code import home_of, name_of_function
from unfolded_msm.precoders.base import CHANNELS_LOOKED_AT, Method, uneven_array_doubt
from unfolded_msm.precoders.bound import LowerBound
from unfolded_msm.precoders.fingerprint import digest_of, fingerprint
from unfolded_msm.precoders.table import Model, skips_dac
from unfolded_msm.results.curves import Curves
from unfolded_msm.results.measures import COUNTS
from unfolded_msm.settings.of_links import ChannelKind
from unfolded_msm.settings.of_precoders import Name
from unfolded_msm.settings.of_sweeps import SweepSettings, own_coordinates

MAX_POINTS, MAX_PLACED = 20_000, 200_000
MAX_BLOCK_SAMPLES = 2**27
"""Entries of x: 2 GB in double precision."""
_LEAST_BLIND_SAMPLES = 16
_HARMLESS_SPREAD_DB = 3  # between the antennas


@dataclass(frozen=True)
class Sweep:
    """Built by :func:`plan_sweep`. ``remarks`` are settings to record that decide no figure."""

    job: Job
    sequence: Sequence
    channels: int
    remarks: dict[str, Any]

    @cached_property
    def meters(self) -> Meters:
        return Meters(self.job)

    @property
    def blocks(self) -> int:
        return self.channels * self.job.blocks_per_channel

    def identity(self) -> dict[str, Any]:
        """Everything that must stay the same for a run to be continued.

        It is as at the first call, since a user's code may fill caches of its own as it runs.
        """
        return self._identity

    @cached_property
    def _identity(self) -> dict[str, Any]:
        job = self.job
        identity = SweepSettings.identity_of(job) | job.link.record
        identity |= {
            "precoders": list(job.precoders),
            "channel": self.sequence.description,
            "blind_window": job.blind_window,
            "ldpc_frame": None,
            "metrics": list(job.metrics),
            "estimator": None if job.estimator is None else name_of_function(job.estimator),
            "amplifier": amplifier_name(job.amplifier),
            "profiles": {n: {"axis": p.axis, "label": p.label} for n, p in job.profiles.items()},
            "own_code": {name: digest_of(f, home_of(f)) for name, f in job.own_code.items()},
            "methods": {label: p.full_name for label, p in job.precoders.items()},
            "weights_or_code": {name: fingerprint(p) for name, p in job.precoders.items()},
        }
        return identity | {
            name: value for m in self.meters.metrics for name, value in m.record.items()
        }

    def groups(self, first_block: int) -> Iterator[Group]:
        """The work from the group that holds this block on. Each channel is drawn once."""
        job, size = self.job, self.job.group_size

        @lru_cache(maxsize=1)
        def drawn(channels: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | None, Extras]:
            draws = [self.sequence.channel(channel) for channel in channels]
            guards = [draw.guard().numpy() for draw in draws if draw.guard]
            h, extras = stacked(draws)
            return h.numpy(), np.stack(guards) if guards else None, extras

        for first in range(first_block - first_block % size, self.blocks, size):
            blocks = range(first, min(first + size, self.blocks))
            yield Group(blocks, *drawn(tuple(block // job.blocks_per_channel for block in blocks)))

    def unmet_requests(self) -> Iterator[str]:
        self.identity()  # before a user's estimator runs
        job, first = self.job, partial(self.sequence.channel, 0)
        own = {f"precoder {label}": p.unrefined.written for label, p in job.precoders.items()}
        metrics = {who: code for who, code in job.own_code.items() if who.startswith("the metric")}
        return unmet_requests(own, metrics, job, first)

    def is_finished(self, tally: Tally) -> bool:
        return tally.blocks >= self.blocks or bool(tally.precise.all())

    def result(self, tally: Tally) -> Curves:
        """The curves so far. At least one channel must be complete."""
        check_short_run(tally, self.sequence)
        if not self.is_finished(tally):
            stopped = "interrupted"
        elif self.channels < self.job.channels:
            stopped = "file exhausted"
        else:
            stopped = "channels" if self.job.precision is None else "cap"
        settings = {**self.identity(), "channels": self.channels, **self.remarks}
        metrics = self.meters.metrics
        counts, unknown = dict[str, Any](), list[str]()
        if complexity.is_asked(self.job) and stopped != "interrupted":
            counts, unknown = complexity.count_all(self.job, self.sequence.channel, self.channels)
        points = summary.points(self.meters, tally, stopped, counts)
        found = {"ser", *COUNTS, *(name for p in points for name in p.metrics | p.profiles)}
        missing = [name for name in self.job.metrics if name not in found]
        settings["warnings"] = [
            *settings["warnings"],
            *(note for metric in metrics for note in metric.notes(tally)),
            *(
                f"Warning: {name} is not defined for this link and these precoders."
                for name in missing
            ),
            *unknown,
            *_about_intervals(tally),
        ]
        spectra = [s for m in metrics if isinstance(m, GuardBand) for s in m.spectra(tally)]
        return Curves(points, settings, dict(versions()), tuple(spectra))


def _about_intervals(tally: Tally) -> Iterator[str]:
    if tally.batches is None:
        yield (
            "This run began in an earlier release, so it has no paired comparisons, and its "
            "intervals are not checked for rare bad channels."
        )
    elif tally.channels.max() < tally.job.least_channels:
        yield (
            "Users on nearly one line of sight can decide the BER, and come up rarely here. So all "
            f"points are marked until there are {tally.job.least_channels:,} `channels`."
        )


@cache
def versions() -> dict[str, str]:
    """Of this package and those it computes with."""
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "scipy", "numba")}
    return {"unfolded_msm": __version__, "python": platform.python_version(), **libraries}


def plan_sweep(
    precoders: Precoders,
    link: Link,
    source: Channels,
    asked: SweepSettings,
    model: Model | None = None,
    seed: int | None = None,
) -> Sweep:
    """Check all that the settings cannot, before any long work. ``seed`` may be any size."""
    subcarriers, seed = link.waveform.subcarriers, asked.seed if seed is None else seed
    check_size(source.antennas, source.users, subcarriers, link.waveform.fft_size)
    channels = asked.channels or (20 if subcarriers > 1 else 100)
    can_average = link.modulation.has_exact_errors and not link.receiver.is_blind
    impairments = impairments_of(asked)
    settings: dict[str, Any] = SweepSettings.among(vars(asked)) | {
        "antennas": source.antennas,
        "users": source.users,
        "seed": seed,
        "channels": channels,
        "symbols": asked.symbols or -(-1000 // subcarriers),
        "noise": asked.noise or ("exact" if can_average else "count"),
        "power_db": sorted(set(asked.power_db)),
        "csi_error_std": sorted(set(asked.csi_error_std)),
        "metrics": named_metrics(asked.metrics),
        "at": own_coordinates(asked.at),
        **impairments,
        "device": _checked_device(asked.device),
    }
    sequence = source.sequence(seed, channels, link.ofdm)

    def probe(in_full: bool) -> Known:
        first = stacked([sequence.channel(0)])
        return estimated(settings["estimator"], *first, seed, [(0,)]) if in_full else first

    built, models = line_up(precoders, link, model, probe)
    settings["least_channels"] = sequence.least_channels
    job = with_needs(Job(link=link, precoders=built, **settings))
    _check_receiver(job)
    if job.lower_bounds and (impairments or any(job.csi_error_std)):
        raise InputError(
            f"{LowerBound.name} is defined for perfect channel knowledge and no amplifier; leave "
            "out `csi_error_std`, `estimator` and `amplifier`"
        )
    if np.prod(job.shape) * sum(len(each.axis) for each in job.profiles.values()) > MAX_PLACED:
        raise InputError(f"points times the places of profiles is past the limit of {MAX_PLACED:,}")
    if np.prod(job.shape) > MAX_POINTS:
        raise InputError(f"curves times powers is past the limit of {MAX_POINTS:,} points")
    if job.samples_per_block > MAX_BLOCK_SAMPLES:
        raise InputError(
            f"a block with its pilots would have {job.samples_per_block:,} samples x antennas, "
            f"past the limit of {MAX_BLOCK_SAMPLES:,}; raise `subcarriers` or lower `fft_size`"
        )
    files = [{"file": m["file"], "sha256": m["sha256"]} for m in models.values() if "file" in m]
    available = int(min(channels, sequence.length))
    warnings = doubts(source, link.ofdm) + foreseen_doubts(job, sequence, available)
    warnings += _seen_in_training(built, source) + _uneven_array(job, sequence, available)
    warnings += _weak_rivals(job)
    if job.power_rule == "at-most" and job.symbols < FEW_VECTORS and PowerRule.is_part_of(job):
        warnings += [f"Warning: with under {FEW_VECTORS} symbols, some channels may exceed P."]
    remarks: dict[str, Any] = {
        "model": files[0] if files else None,
        "models": models,
        "warnings": warnings,
        "lower_bounds": job.lower_bounds,
    }
    remarks["ideal_dacs"] = [label for label, each in built.items() if skips_dac(each)]
    iterations = {label: precoder.unrefined.iterations for label, precoder in built.items()}
    remarks["iterations"] = {label: count for label, count in iterations.items() if count}
    return Sweep(job, sequence, available, remarks)


def _seen_in_training(precoders: dict[str, Method], source: Channels) -> list[str]:
    if not isinstance(source, ChannelSet) or source.split == "validation":
        return []
    seen = [label for label, p in precoders.items() if p.unrefined.trained_on == source.sha256]
    doubt = (
        f"Warning: these channels trained {', '.join(seen)}, so its figures may be too good. To "
        'score only the part that was kept back, load them with `split="validation"`.'
    )
    return [doubt] if seen else []


def _weak_rivals(job: Job) -> list[str]:
    doubts = {label: p.doubt(job.users, job.antennas) for label, p in job.precoders.items()}
    notes = [f"Warning: {label} {doubt}" for label, doubt in doubts.items() if doubt]
    cornered = [
        label
        for label, p in job.precoders.items()
        if p.unrefined.keeps_to_corners and p.one_bit and not Name.of(p.full_name).suffix
    ]
    if cornered and job.link.dac.needs_gain and len(job.precoders) > 1:
        notes.append(
            f"Warning: the DAC's inner levels are little used by {', '.join(cornered)}, whose BER "
            "can be many times that of qwf. With levels, qcm is a strong rival."
        )
    return notes


def _uneven_array(job: Job, sequence: Sequence, channels: int) -> list[str]:
    if not (doubted := [label for label, p in job.precoders.items() if p.needs_even_array]):
        return []
    first = [sequence.channel(at).h for at in range(min(channels, CHANNELS_LOOKED_AT))]
    kind = ChannelKind.defaults() | sequence.description
    is_unequal = kind["scenario"] == "cell-free" or kind["antenna_spread_db"] > _HARMLESS_SPREAD_DB
    if (
        is_unequal
        or kind["antenna_spacing"] < 0.5
        or are_uneven(torch.stack([h.reshape(-1, *h.shape[-2:])[:1] for h in first]))
    ):
        return [f"Warning: {uneven_array_doubt(doubted)}"]
    return []


def _check_receiver(job: Job) -> None:
    link = job.link
    if job.receiver != SweepSettings.receiver and not (link.modulation.needs_gain or job.is_soft):
        raise InputError(f"{link.modulation.name} is detected without a gain; leave out `receiver`")
    if job.noise == "exact" and not link.modulation.has_exact_errors:
        raise InputError(f'{link.modulation.name} has no exact error rate; use `noise="count"`')
    if job.blind_window is None:
        return
    if job.noise != "count":
        raise InputError(
            'the blind receiver learns its gain from the noise drawn; use `noise="count"`'
        )
    if job.blind_window < _LEAST_BLIND_SAMPLES:
        setting = "subcarriers" if link.waveform.subcarriers > 1 else "symbols"
        raise InputError(
            f"the blind receiver needs {_LEAST_BLIND_SAMPLES} samples for a gain, and would get "
            f"{job.blind_window}; raise `{setting}`"
        )


def _checked_device(device: str | torch.device) -> str:
    try:
        torch.zeros(1, dtype=torch.complex128, device=device).cpu()
    except Exception as error:  # each backend has its own way to be missing
        raise InputError(f"`device` {device} cannot be used: {first_line(error)}") from error
    return str(device)
