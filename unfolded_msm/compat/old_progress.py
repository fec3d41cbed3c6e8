"""Runs that earlier code began: their form today, and whether their progress can be trusted."""

import copy
import copyreg
import inspect
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations, islice, product
from types import ModuleType
from typing import Any, NamedTuple

from unfolded_msm.compat.old_results import VERSION_1, corrected, dac_name
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.lineup import Loaded
from unfolded_msm.evaluation.sweep_plan import Sweep
from unfolded_msm.io import files
from unfolded_msm.networks.checkpoint import shipped_models
from unfolded_msm.networks.own_code import copied, home_of, name_of_function
from unfolded_msm.precoders.amplified import Amplified, with_gain
from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.descent import Descended
from unfolded_msm.precoders.fingerprint import digest_of, fingerprint, own_module
from unfolded_msm.precoders.network import Network
from unfolded_msm.precoders.squid import SQUID
from unfolded_msm.precoders.table import base_precoder, refined
from unfolded_msm.settings.of_precoders import Name
from unfolded_msm.settings.of_sweeps import SweepSettings

_MOST_TRIED = 1024


class Begun(NamedTuple):
    """A stored run in today's terms.

    Attributes:
        sweep: With the precoders that the run began with. ``swapped`` says so in words.
        corrected: A figure whose definition has changed since, so that the run cannot go on.
        doubt: Why its finished blocks cannot be taken on trust.
    """

    sweep: Sweep
    swapped: list[str]
    identity: dict[str, Any]
    corrected: str | None
    doubt: str | None


def begun(stored: dict[str, Any], sweep: Sweep) -> Begun:
    """From the content of ``progress.json``, of any version."""
    version, identity, changed, doubt = stored["format_version"], stored["identity"], None, None
    sweep, swapped = as_begun(sweep, identity["weights_or_code"], version)
    if version < 3:
        changed, doubt = corrected(identity), _reason_to_repeat(identity, sweep.job)
        identity = _upgraded_identity(identity, sweep.identity(), sweep.job)
    elif version == 3:
        identity, doubt = _with_todays_digests(identity, sweep.identity(), sweep.job)
    came_later: dict[str, Any] = SweepSettings.defaults() | {"profiles": {}}
    return Begun(sweep, swapped, came_later | identity, changed, doubt)


def _upgraded_identity(stored: dict[str, Any], now: dict[str, Any], job: Job) -> dict[str, Any]:
    """In today's form. What it does not record is taken to be as it is now."""
    digests = dict(stored["weights_or_code"])
    for label, precoder in job.precoders.items():
        if own_module(precoder) or digests.get(label) == fingerprint(precoder, values_only=True):
            digests[label] = now["weights_or_code"][label]
    unrecorded = {n: now[n] for n in ("methods", "blind_window", "ldpc_frame", "constellation")}
    stored = VERSION_1 | stored | unrecorded | {"weights_or_code": digests}
    return stored | {"dac": dac_name(stored["phases"]), "own_code": {}}


def _with_todays_digests(
    stored: dict[str, Any], now: dict[str, Any], job: Job
) -> tuple[dict[str, Any], str | None]:
    """The identity in progress of version 3, and any reason not to take its blocks on trust."""
    things = {
        "weights_or_code": {label: (p, own_module(p)) for label, p in job.precoders.items()},
        "own_code": {name: (thing, home_of(thing)) for name, thing in job.own_code.items()},
    }
    upgraded = {part: dict(stored[part]) for part in things}
    for part, digests in upgraded.items():
        for name in digests.keys() & things[part].keys():
            if digests[name] == now[part][name]:
                continue
            if digests[name] in earlier_digests(*things[part][name]):
                digests[name] = now[part][name]
    # It took in a DAC's distortion, whose last bits depend on the processor and the threads.
    dac, doubt = now["own_code"].get("the DAC"), None
    if dac and upgraded["own_code"].get("the DAC", dac) != dac:
        upgraded["own_code"]["the DAC"], doubt = dac, "the code of the DAC may have changed"
    return stored | upgraded, doubt


def stored_tally(progress: dict[str, Any], sweep: Sweep) -> dict[str, Any]:
    """Before version 3 its sums had no names, and only those of the errors had squares."""
    stored, spans = progress["tally"], sweep.meters.rows
    if progress["format_version"] >= 3:
        return stored
    names = ["bit_errors", "symbol_errors", "squared_bit_errors", "power", "squared_power"]
    if sweep.job.link.ofdm:
        names += ["gap", "distortion", "antenna_bands", "user_bands"]
        names += ["antenna_spectrum", "user_spectrum"]
    named: dict[str, Any] = {"sums": {}, "pending": {}}
    for part, found in named.items():
        rows = iter(stored[part])
        for name in names:
            span = spans.get(name, slice(0, 1))
            values = [next(rows, None) for _ in range(span.start, span.stop)]
            found |= {name: values} if name in spans else {}
    return stored | named | {"squares": dict(zip(names[:2], stored["squares"], strict=True))}


def _reason_to_repeat(stored: dict[str, Any], job: Job) -> str | None:
    """Why the finished blocks cannot be taken on trust, if they cannot."""
    for label, precoder in job.precoders.items():
        if label.partition(" [")[0] != precoder.full_name:
            return f"it does not record which precoder {label} was"
        # The digest of a user's code takes in those of our objects that it holds, which change.
        if stored["weights_or_code"].get(label) != fingerprint(precoder, values_only=True):
            return f"the code of {label} may have changed"
        if job.link.options and isinstance(precoder.unrefined, Network) and own_module(precoder):
            return f"{label} may not have been told its phases"
    if job.link.ofdm and job.blocks_per_channel > 1:
        return "its EVM took a gain for each block, and not for each channel"
    return None


def with_todays_keep(plan: dict[str, Any], now: dict[str, Any], own: Any) -> dict[str, Any]:
    """A training's plan, in which release 0.2.0 may have given a user's ``keep`` another digest."""
    if not own or plan.get("keep") == now["keep"]:
        return plan
    earlier = (f"{name_of_function(own)} {d[:8]}" for d in earlier_digests(own, home_of(own)))
    return plan | {"keep": now["keep"]} if str(plan.get("keep")) in earlier else plan


def earlier_digests(thing: Any, home: ModuleType | None) -> Iterator[str]:
    """All that progress of version 3 may hold for it.

    That took in what Python caches on an object, and on a class once an instance has been copied.
    """
    classes: list[type] = []

    def members(copied: Collection[type], value: Any) -> dict[str, Any]:
        if not inspect.isclass(value):
            return dict(vars(value))
        classes.append(value)
        found = {name: member for name, member in vars(value).items() if name != "__slotnames__"}
        slots = copyreg._slotnames(value)  # type: ignore[attr-defined]
        return found | ({"__slotnames__": slots} if value in copied else {})

    digest_of(thing, home, False, partial(members, ()))
    own = list(classes)
    counts = sorted(range(len(own) + 1), key=lambda count: min(count, len(own) - count))
    subsets = (subset for count in counts for subset in combinations(own, count))
    return (
        digest_of(thing, home, False, partial(members, s)) for s in islice(subsets, _MOST_TRIED)
    )


def as_begun(sweep: Sweep, digests: dict[str, Any], version: int) -> tuple[Sweep, list[str]]:
    """The sweep with the precoders that have these digests, and what was swapped in, in words."""
    precoders, models, swapped = dict(sweep.job.precoders), dict(sweep.remarks["models"]), []
    for label, record in sweep.remarks["models"].items():
        if digests.get(label) == fingerprint(precoders[label]):
            continue
        name = Name.of(precoders[label].full_name)
        for earlier in _predecessors(record.get("sha256")):
            loaded = Loaded.of(earlier)
            then = refined(base_precoder(name, sweep.job.link, loaded.network), name)
            forms = then, *_earlier_descent(then)
            if digests.get(label) in [fingerprint(f, old) for f in forms for old in (False, True)]:
                precoders[label], models[label] = then, loaded.record_in(then)
                swapped.append(f"now called {earlier}")
    for label, (earlier_form, words) in product(precoders, _CHANGES):
        for then in earlier_form(precoders[label]):
            if version < 4 or digests.get(label) == fingerprint(then):
                precoders[label] = then
                swapped.append(words)
    if not swapped:
        return sweep, []
    remarks: dict[str, Any] = {"models": models}
    layers = {label: record["layers"] for label, record in models.items() if "layers" in record}
    remarks["iterations"] = sweep.remarks["iterations"] | layers
    if first := next((record for record in models.values() if "file" in record), None):
        remarks["model"] = {name: first[name] for name in ("file", "sha256")}
    job = replace(sweep.job, precoders=precoders)
    return replace(sweep, job=job, remarks=sweep.remarks | remarks), list(dict.fromkeys(swapped))


def _predecessors(sha256: str | None) -> list[str]:
    """The earlier versions of the shipped model that has this digest, as in ``16qam-snr-v1``."""
    versions = (re.fullmatch(r"(.*)-v\d+", name) for name in shipped_models())
    folder = files.shipped("checkpoints")
    return [
        found[0]
        for found in versions
        if found and files.sha256((folder / f"{found[1]}.ckpt").read_bytes()) == sha256
    ]


def _earlier_descent(precoder: Method) -> Iterator[Method]:
    inner = precoder.base if isinstance(precoder, Amplified) else precoder
    if isinstance(inner, Descended):
        earlier = copy.copy(inner)
        del earlier.restarts  # as release 0.2.0 had it, down to its digest
        yield with_gain(earlier)


def _earlier_squid(precoder: Method) -> Iterator[Method]:
    if isinstance(precoder.unrefined, SQUID):
        earlier = copied(precoder)
        if vars(earlier.unrefined).pop("oversampling", None):
            yield earlier


_CHANGES = (
    (_earlier_descent, "in which +descent has no restart"),
    (_earlier_squid, "in which the step of squid ignores the oversampling"),
)
