"""A result in words: its title, its tables and its warnings."""

import re
from collections.abc import Callable, Iterable
from itertools import compress
from typing import Any

from unfolded_msm.evaluation.curves import Curves, Point, by_curve
from unfolded_msm.evaluation.migrations import corrected
from unfolded_msm.link.modulations import modulation_of_record
from unfolded_msm.link.receivers import RECEIVERS
from unfolded_msm.link.unquantized import Unquantized
from unfolded_msm.precoders.table import (
    NETWORKS,
    PRECODERS,
    Name,
    float_form,
    is_integer,
    skips_dac,
)

_TAGGED = re.compile(r"(.*?)(?: \[(.*)\])?", re.DOTALL)


def untagged(label: str) -> tuple[str, str | None]:
    """``unfolded [a model]`` as its text and its tag."""
    match = _TAGGED.fullmatch(label)
    assert match is not None
    return match[1], match[2]


def method_of(curves: Curves, label: str) -> str:
    """The precoder behind a label. Results of version 1 and 2 have only the label to go by."""
    return curves.settings.get("methods", {}).get(label, untagged(label)[0])


def curve_name(curves: Curves, point: Point) -> str:
    """What every table and legend calls a point's curve: its label, and what sets it apart."""
    return ", ".join(
        [point.precoder, *model_mark(curves, point.precoder), *marks_of(curves, point)]
    )


def marks_of(curves: Curves, point: Point, with_csi_error: bool = True) -> list[str]:
    """What a reader must know before comparing this curve with another."""
    by_name = [point.precoder] * skips_dac(PRECODERS.get(point.precoder))  # for versions 1 and 2
    is_ideal = point.precoder in curves.settings.get("ideal_dacs", by_name)
    is_ideal &= curves.settings.get("dac") != Unquantized.name  # or the title says so
    has_error = with_csi_error and point.csi_error_std > 0
    has_caveat = point.receiver in RECEIVERS and bool(RECEIVERS[point.receiver].caveat)
    marks = "ideal DACs", f"CSI error {point.csi_error_std:g}", point.receiver
    return list(compress(marks, (is_ideal, has_error, has_caveat)))


def architecture_of(curves: Curves, label: str, method: str) -> str | None:
    """Any network can run as the method ``unfolded``, so its record says which it was."""
    record = curves.settings.get("models", {}).get(label, {})
    return record.get("architecture") if method in NETWORKS and not is_integer(method) else None


def model_mark(curves: Curves, label: str) -> list[str]:
    """Names the architecture of a network that is labelled as another."""
    base = Name.of(untagged(label)[0]).base
    usual = float_form(base)
    architecture = architecture_of(curves, label, usual) or usual
    return [] if architecture == usual else [f"model {architecture.rpartition(':')[2]}"]


def microseconds(points: Iterable[Point]) -> str:
    """Their mean time for one vector."""
    seconds = [point.seconds_per_vector for point in points if point.seconds_per_vector]
    return f"{1e6 * sum(seconds) / len(seconds):,.1f}" if seconds else "n/a"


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
        "antenna_spread_db": "antennas within {:g} dB",
        "antenna_spacing": "{:g} wavelengths apart",
        "dead_antennas": "{:.0%} of antennas dead",
    }
    named = [text.format(source[name]) for name, text in words.items() if source.get(name)]
    scenarios = {"umi": ["3GPP UMi"], "uma": ["3GPP UMa"], "cell-free": ["cell-free"]}
    return scenarios.get(source["scenario"], []) + named or ["i.i.d. Rayleigh"]


def table(curves: Curves, cell: Callable[[Point], str] = str) -> list[list[str]]:
    """A header, then one row per power."""
    found = by_curve(curves)
    names = [curve_name(curves, points[0]) for points in found.values()]
    rows = zip(*found.values(), strict=True)
    return [["dB", *names], *([f"{row[0].power_db:g}", *map(cell, row)] for row in rows)]
