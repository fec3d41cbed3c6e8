"""Results and progress of earlier versions: their form today, and what no longer holds."""

from typing import Any

from unfolded_msm.evaluation.job import FRAME, Job, block_size
from unfolded_msm.evaluation.metrics.coded import LEAST_BLOCK_ERRORS
from unfolded_msm.evaluation.metrics.shipped import SHOWN
from unfolded_msm.evaluation.statistics import UNSEEN
from unfolded_msm.link.dacs import chosen_dac
from unfolded_msm.networks.own_code import home_of
from unfolded_msm.precoders.fingerprint import earlier_digests, fingerprint, own_module
from unfolded_msm.precoders.network import Network

_VERSION_1: dict[str, Any] = {
    "phases": 4,
    "receiver": "block",
    "ofdm": None,
    "gmi": False,
    "ldpc": None,
}
"""The settings that it did not store, because it had no others."""


def upgraded_result(stored: dict[str, Any]) -> dict[str, Any]:
    """The content of ``ber.json``."""
    if stored["format_version"] == 1:
        stored |= {"settings": _VERSION_1 | stored["settings"], "spectra": []}
        for point in stored["points"]:
            has_dac = point["one_bit"] or point["precoder"] in ("qwf", "msm-unrounded")
            point["phases"] = 4 if has_dac else None
    for point in stored["points"]:
        point.setdefault("dac", chosen_dac(point["phases"]).name if point["phases"] else "ideal")
        measured = [name for name in SHOWN if name != "ber" and point.get(name) is not None]
        point.setdefault("metrics", {name: _estimate(point, name) for name in measured})
    return stored


def _estimate(point: dict[str, Any], name: str) -> dict[str, Any]:
    found = {end: point[f"{name}_{end}"] for end in ("low", "high") if f"{name}_{end}" in point}
    found |= {"value": point[name], "reliable": bool(found)}
    if not SHOWN[name].is_error_rate:
        return found
    if point["block_errors"]:
        enough = point["block_errors"] >= LEAST_BLOCK_ERRORS and point["channels"] > 1
        return found | {"reliable": enough}
    bound = min(UNSEEN / point["channels"], 1.0)
    return {"value": bound, "low": 0.0, "high": bound, "is_bound": True, "reliable": False}


def corrected(settings: dict[str, Any]) -> str | None:
    """What an older run with these settings measured in a way that no longer holds, if anything."""
    if settings.get("gmi") or settings.get("ldpc"):
        return "the demapper behind the GMI and the coded errors"
    ofdm = settings.get("ofdm") or {"fft_size": 1, "subcarriers": 1}
    if settings.get("receiver") == "blind" and ofdm["subcarriers"] == 1:
        symbols = settings["symbols"]
        window = block_size(settings["channel"]["antennas"], ofdm["fft_size"])
        if symbols > window and (window != FRAME or symbols % window):
            return "the window of the blind receiver"
    return None


def upgraded_identity(stored: dict[str, Any], now: dict[str, Any], job: Job) -> dict[str, Any]:
    """In today's form. What it does not record is taken to be as it is now."""
    digests = dict(stored["weights_or_code"])
    for label, precoder in job.precoders.items():
        if own_module(precoder) or digests.get(label) == fingerprint(precoder, values_only=True):
            digests[label] = now["weights_or_code"][label]
    unrecorded = {n: now[n] for n in ("methods", "blind_window", "ldpc_frame", "constellation")}
    stored = _VERSION_1 | stored | unrecorded | {"weights_or_code": digests}
    return stored | {"dac": chosen_dac(stored["phases"]).name, "own_code": {}}


def with_todays_digests(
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


def upgraded_tally(stored: dict[str, Any], job: Job) -> dict[str, Any]:
    """Its sums had no names, and only those of the errors had squares."""
    names = ["bit_errors", "symbol_errors", "squared_bit_errors", "power", "squared_power"]
    if job.link.ofdm:
        names += ["gap", "distortion", "antenna_bands", "user_bands"]
        names += ["antenna_spectrum", "user_spectrum"]
    named: dict[str, Any] = {"sums": {}, "pending": {}}
    for part, found in named.items():
        rows = iter(stored[part])
        for name in names:
            span = job.rows.get(name, slice(0, 1))
            values = [next(rows, None) for _ in range(span.start, span.stop)]
            found |= {name: values} if name in job.rows else {}
    return stored | named | {"squares": dict(zip(names[:2], stored["squares"], strict=True))}


def reason_to_repeat(stored: dict[str, Any], job: Job) -> str | None:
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
