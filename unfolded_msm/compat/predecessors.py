"""A run goes on with the shipped models and methods that it began with."""

import copy
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

from unfolded_msm.evaluation.lineup import Loaded
from unfolded_msm.evaluation.sweep_plan import Sweep
from unfolded_msm.io import files
from unfolded_msm.networks.checkpoint import shipped_models
from unfolded_msm.networks.own_code import copied
from unfolded_msm.precoders.amplified import Amplified, with_gain
from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.descent import Descended
from unfolded_msm.precoders.fingerprint import fingerprint
from unfolded_msm.precoders.squid import SQUID
from unfolded_msm.precoders.table import base_precoder, refined
from unfolded_msm.settings.of_precoders import Name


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
