"""A result in words: its title, its tables and its warnings."""

from collections.abc import Callable
from typing import Any

from unfolded_msm.evaluation.curves import Curves, Point, by_curve
from unfolded_msm.evaluation.migrations import corrected
from unfolded_msm.link.modulations import modulation_of_record
from unfolded_msm.link.receivers import RECEIVERS


def marks_of(point: Point) -> list[str]:
    """A receiver with a caveat is named beside each of its curves."""
    has_caveat = point.receiver in RECEIVERS and RECEIVERS[point.receiver].caveat
    return [point.receiver] if has_caveat else []


def warnings_of(curves: Curves) -> list[str]:
    """Those that were stored, and one for an older result that would come out differently now."""
    warnings = list(curves.settings.get("warnings", ()))
    if "methods" not in curves.settings and (figure := corrected(curves.settings)):
        warnings.append(f"Warning: {figure} has been corrected since this run; simulate it again.")
    return warnings


def title(curves: Curves, without: tuple[str, ...] = ()) -> str:
    """The link and the channels in a few words, ``without`` some of the parts."""
    text = ", ".join(words for part, words in title_parts(curves).items() if part not in without)
    return text if curves.complete else f"{text} (partial run)"


def title_parts(curves: Curves) -> dict[str, str]:
    """The parts of the title, by name."""
    settings, source = curves.settings, curves.settings["channel"]
    parts = {
        "modulation": curves.points[0].modulation.upper(),
        "antennas": f"{source['antennas']} antennas",
        "users": f"{source['users']} users",
        "kind": ", ".join(_kind(source)),
    }
    if ofdm := settings["ofdm"]:
        parts["ofdm"] = f"{ofdm['subcarriers']} of {ofdm['fft_size']} subcarriers"
    if (phases := settings["phases"]) != 4:
        parts["dac"] = f"{phases} phases" if phases else f"{settings['dac']} DACs"
    if settings.get("estimator"):
        parts["estimator"] = "estimated channels"
    if settings["receiver"] != "block" or modulation_of_record(settings).needs_gain:
        parts["receiver"] = f"{settings['receiver']} receiver"
    return parts


def _kind(source: dict[str, Any]) -> list[str]:
    if "file_sha256" in source:
        return ["own channels"]
    if "source" in source:
        return [f"channels from {source['source']}"]
    words = {
        "correlation": "correlation {:g}",
        "rician_k": "Rician K = {:g}",
        "gain_spread_db": "gains within {:g} dB",
        "shadowing_db": "shadowing of {:g} dB",
        "clustering": "clustering {:g}",
        "taps": "{} taps",
        "delay_decay": "decay {:g}",
    }
    named = [text.format(source[name]) for name, text in words.items() if source.get(name)]
    scenario = {"umi": ["3GPP UMi"], "uma": ["3GPP UMa"]}.get(source["scenario"], [])
    return scenario + named or ["i.i.d. Rayleigh"]


def table(curves: Curves, cell: Callable[[Point], str] = str) -> list[list[str]]:
    """A header, then one row per power."""
    found, marks = by_curve(curves), marks_of(curves.points[0])
    names = [", ".join([f"{name}, CSI {std:g}" if std else name, *marks]) for name, std in found]
    rows = zip(*found.values(), strict=True)
    return [["dB", *names], *([f"{row[0].power_db:g}", *map(cell, row)] for row in rows)]
