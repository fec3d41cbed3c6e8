"""Results of versions 1 to 3: their form today, and what no longer holds."""

from typing import Any

from unfolded_msm.results.measures import SHOWN
from unfolded_msm.results.statistics import LEAST_BLOCK_ERRORS, UNSEEN

VERSION_1: dict[str, Any] = {
    "phases": 4,
    "receiver": "block",
    "ofdm": None,
    "gmi": False,
    "ldpc": None,
}
"""The settings that it did not store, because it had no others."""
IDEAL_BY_NAME = "zf", "wf", "ci", "msm-unrounded"
"""The curves with ideal DACs, in a result that does not list them."""


def upgraded_result(stored: dict[str, Any]) -> dict[str, Any]:
    """The content of ``ber.json``."""
    if stored["format_version"] == 1:
        stored |= {"settings": VERSION_1 | stored["settings"], "spectra": []}
        for point in stored["points"]:
            has_dac = point["one_bit"] or point["precoder"] in ("qwf", "msm-unrounded")
            point["phases"] = 4 if has_dac else None
    for point in stored["points"]:
        point.setdefault("dac", dac_name(point["phases"]))
        measured = [name for name in SHOWN if name != "ber" and point.get(name) is not None]
        point.setdefault("metrics", {name: _estimate(point, name) for name in measured})
    return stored


def dac_name(phases: int | None) -> str:
    """Versions 1 and 2 stored only the phases."""
    return {None: "ideal", 4: "1bit"}.get(phases, f"{phases}phase")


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
        antennas = settings["channel"]["antennas"]
        window = min(1000, 2**18 // antennas, max(1, 2**19 // (antennas * ofdm["fft_size"])))
        if symbols > window and (window != 1000 or symbols % window):
            return "the window of the blind receiver"
    return None
