"""A result in words: its title, its tables and its warnings."""

import html
import re
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import compress
from typing import Any

from unfolded_msm.compat.old_results import IDEAL_BY_NAME, corrected
from unfolded_msm.results.curves import Curves, Point, by_curve, measures
from unfolded_msm.results.measures import COUNTS, Shown, shown_as
from unfolded_msm.settings.of_precoders import NETWORKS, Name, float_form, is_integer

UNKNOWN = "unknown"
TIME_NOTES = {
    "*": "by a compiled kernel, and not in torch",
    "(?)": "an older run, which may have used a compiled kernel",
}
CAVEATS = {
    "genie": "all users share a gain for each vector. No receiver has it, and it is no bound."
}
"""The receivers whose name stands beside every figure."""
_PSK = re.compile(r"(b|q|\d+)psk")  # which needs no gain, and so no receiver
_TAGGED = re.compile(r"(.*?)(?: \[(.*)\])?", re.DOTALL)
Rows = Sequence[Sequence[str]]

_GAP, _WIDTH_OF_A_LOG = 2, 160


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


def marks_of(curves: Curves, point: Point, against: str = "") -> list[str]:
    """What a reader must know before comparing this curve with another, and the axis omits."""
    is_ideal = point.precoder in curves.settings.get("ideal_dacs", IDEAL_BY_NAME)
    is_ideal &= against == "dac" or curves.settings.get("dac") != "ideal"  # as its title
    has_error = against != "csi_error_std" and point.csi_error_std > 0
    has_caveat = against != "receiver" and point.receiver in CAVEATS
    marks = "lower limit", "ideal DACs", f"CSI error {point.csi_error_std:g}", point.receiver
    is_limit = is_lower_bound(curves, point.precoder)
    return list(compress(marks, (is_limit, is_ideal, has_error, has_caveat)))


def is_lower_bound(curves: Curves, label: str) -> bool:
    return label in curves.settings.get("lower_bounds", ())


def shown_in(runs: Iterable[Curves], name: str) -> Shown:
    """A user's metric may be called like one of ours, such as ``time``."""
    is_own = any(f"the metric {name}" in run.settings.get("own_code", ()) for run in runs)
    return Shown(name) if is_own else shown_as(name)


def counted(curves: Curves) -> list[str]:
    """The counts of operations, if the run asked for ours."""
    asked = curves.settings.get("metrics", ())
    return list(COUNTS) * any(n in asked and shown_in([curves], n).is_cost for n in COUNTS)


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
    """Their mean time for one vector, with any mark of ``TIME_NOTES``."""
    if not (timed := [point for point in points if point.seconds_per_vector]):
        return "n/a"
    seconds, kinds = [p.seconds_per_vector or 0 for p in timed], {p.compiled for p in timed}
    mark = "*" if True in kinds else "(?)" if None in kinds else ""
    return f"{1e6 * sum(seconds) / len(seconds):,.1f}{mark}"


def time_mark(curves: Curves, point: Point) -> list[str]:
    """The same for a legend."""
    words = {True: ["compiled"], None: ["perhaps compiled"], False: []}
    return [] if is_lower_bound(curves, point.precoder) else words[point.compiled]


def warnings_of(curves: Curves) -> list[str]:
    """Those that were stored, and one for an older result that would come out differently now."""
    warnings = list(curves.settings.get("warnings", ()))
    if "methods" not in curves.settings and (figure := corrected(curves.settings)):
        warnings.append(f"Warning: {figure} has been corrected since this run; simulate it again.")
    return warnings


def title(curves: Curves, against: str = "", without: Collection[str] = ()) -> str:
    """The link and the channels in a few words, ``without`` some of the parts."""
    text = ", ".join(w for part, w in title_parts(curves, against).items() if part not in without)
    return text if curves.complete else f"{text} (partial run)"


def title_parts(curves: Curves, against: str = "") -> dict[str, str]:
    """The parts of the title by name, without the setting that it is drawn ``against``."""
    settings, source = curves.settings, curves.settings["channel"]
    parts = {
        "modulation": curves.points[0].modulation.upper(),
        "antennas": f"{source['antennas']} antennas",
        "users": f"{source['users']} users",
        "channel": ", ".join(_kind(source, against)),
    }
    if ofdm := settings["ofdm"]:
        forms = {"subcarriers": "{fft_size} samples", "fft_size": "{subcarriers} subcarriers"}
        parts["ofdm"] = forms.get(against, "{subcarriers} of {fft_size} subcarriers").format(**ofdm)
    if (phases := settings["phases"]) != 4 and against != "phases":
        parts["dac"] = f"{phases} phases" if phases else f"{settings['dac']} DACs"
    if settings.get("estimator"):
        parts["estimator"] = "estimated channels"
    if settings.get("amplifier"):
        parts["amplifier"] = f"amplifier {settings['amplifier']}"
    if settings.get("power_rule") == "at-most":
        parts["power_rule"] = "power at most P"
    has_own_points = "points" in (settings.get("constellation") or {})
    if settings["receiver"] != "block" or has_own_points or not _PSK.match(settings["modulation"]):
        parts["receiver"] = f"{settings['receiver']} receiver"
    if settings.get("backend") == "torch":
        parts["backend"] = "in torch"
    parts |= {
        f"{name} in `at`": f"{name} {at:g}"
        for name, at in (settings.get("at") or {}).items()
        if name != against
    }
    return {part: words for part, words in parts.items() if part != against}


def _kind(source: dict[str, Any], against: str) -> list[str]:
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
    named = [text.format(source[n]) for n, text in words.items() if source.get(n) and n != against]
    scenarios = {"umi": ["3GPP UMi"], "uma": ["3GPP UMa"], "cell-free": ["cell-free"]}
    named[:0] = scenarios.get(source["scenario"], []) * (against != "scenario")
    return named or ["fading" if against in (*words, "scenario") else "i.i.d. Rayleigh"]


def table(curves: Curves, cell: Callable[[Point], str] = str) -> list[list[str]]:
    """A header, then one row per power."""
    found = by_curve(curves)
    names = [curve_name(curves, points[0]) for points in found.values()]
    rows = zip(*found.values(), strict=True)
    return [["dB", *names], *([f"{row[0].power_db:g}", *map(cell, row)] for row in rows)]


def shown_measures(curves: Curves) -> list[str]:
    """Those besides the BER that get a table."""
    asked = ["ser"] * ("ser" in curves.settings.get("metrics", ()))
    return list(dict.fromkeys([*asked, *curves.metrics, *counted(curves)]))


def tables(curves: Curves) -> list[tuple[str, list[list[str]]]]:
    """The BER's and those of :func:`shown_measures`, each after its heading."""
    others = [
        (shown_in([curves], n).label, table(curves, partial(_cell, curves, n)))
        for n in shown_measures(curves)
    ]
    return [(title(curves), table(curves)), *others]


def _cell(curves: Curves, name: str, point: Point) -> str:
    found, shown = measures(point).get(name), shown_in([curves], name)
    if found is None:
        is_unknown = name in counted(curves) and not is_lower_bound(curves, point.precoder)
        return UNKNOWN if is_unknown else "n/a"
    if shown.is_error_rate:
        return str(found)
    value, low, high = (format(end, shown.form) for end in found[:3])
    text = value if shown.is_cost and low == high else f"{value} ({low} to {high})"
    return text if found.reliable else f"{text}?"


def in_parts(rows: Rows) -> Iterator[list[list[str]]]:
    """As many columns at a time as fit the terminal. Each part repeats the first."""
    first, *columns = zip(*rows, strict=True)
    room = shutil.get_terminal_size((_WIDTH_OF_A_LOG, 24)).columns - _width(first)
    parts: list[list[Sequence[str]]] = [[]]
    for column in columns:
        if parts[-1] and sum(map(_width, [*parts[-1], column])) > room:
            parts.append([])
        parts[-1].append(column)
    return ([list(row) for row in zip(first, *part, strict=True)] for part in parts)


def as_text(title: str, rows: Rows) -> str:
    parts = []
    for part in in_parts(rows):
        widths = [max(map(len, column)) for column in zip(*part, strict=True)]
        parts.append("\n".join((" " * _GAP).join(map(str.rjust, row, widths)) for row in part))
    return f"{title}\n" + "\n\n".join(parts)


def as_html(title: str, rows: Rows) -> str:
    cells = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in rows)
    body = "".join(f"<tr>{row}</tr>" for row in cells)
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


def _width(column: Sequence[str]) -> int:
    return max(map(len, column)) + _GAP
