"""What a plot shows, apart from how it is drawn. Each precoder always looks the same."""

import math
import re
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.captions import marks_of, title, title_parts
from unfolded_msm.evaluation.curves import Curves, Point, estimate
from unfolded_msm.evaluation.metrics.shipped import SHOWN, shown_as
from unfolded_msm.evaluation.statistics import Estimate
from unfolded_msm.precoders.base import Look
from unfolded_msm.precoders.table import NETWORKS, PRECODERS, REFINEMENTS, Name, is_integer

_OWN_COLOURS = ("#AA4499", "#44AA99", "#661100", "#6644CC", "#AA7700", "#336600", "#CC3355")
_OWN_MARKERS = ("H", "3", "4")
_DASHES = ("-", "--", "-.", ":")
_TAGGED = re.compile(r"(.*?)(?: \[(.*)\])?", re.DOTALL)  # "unfolded [a model]"
_LAYER = re.compile(r"(.*?)(?:, )?layer (\d+)")

AXES = {
    "power": "Transmit power P (dB)",
    "antennas": "Antennas",
    "users": "Users",
    "csi-error-std": "CSI error deviation",
    "layer": "Layer",
}


@dataclass(frozen=True)
class Line:
    """Estimates at rising ``x``. ``published`` holds another source's points, to be marked."""

    look: Look
    x: Sequence[float]
    y: Sequence[Estimate]
    published: Sequence[tuple[float, float]] = ()
    marked: bool = True


@dataclass(frozen=True)
class Chart:
    """``lowest`` and ``highest`` are the limits of the vertical axis."""

    title: str
    lines: Sequence[Line]
    lowest: float
    highest: float
    x_label: str = AXES["power"]
    y_label: str = SHOWN["ber"].label
    logarithmic: bool = True


def look_of(precoder: str, architecture: str | None = None) -> Look:
    """A label's look. Refinements keep their base's colour and marker, on other dashes.

    A network that runs under another architecture's name is called by its own.
    """
    text, tag = _TAGGED.fullmatch(precoder).groups()  # type: ignore[union-attr]
    name = Name.of(text)
    is_named_by_model = name.base in NETWORKS and not is_integer(name.base)
    base = architecture if architecture and is_named_by_model else name.base
    code = zlib.crc32(base.encode())
    label = base.rpartition(":")[2] if base != name.base else base
    own = Look(label, _OWN_COLOURS[code % len(_OWN_COLOURS)], _OWN_MARKERS[code // 7 % 3])
    look = PRECODERS[base].look if base in PRECODERS else own
    if name.suffix:
        added = REFINEMENTS[name.suffix].look
        look = replace(
            look, label=f"{look.label}{added.label} {name.tries}".strip(), dashes=added.dashes
        )
    return replace(look, label=f"{look.label} [{tag}]") if tag is not None else look


def chart(
    results: Sequence[Curves],
    labels: Sequence[str] | None = None,
    lowest: float | None = None,
    only: Sequence[str] | None = None,
    *,
    measure: str = "ber",
    against: str = "power",
    powers: Sequence[float] | None = None,
) -> Chart:
    """One run, or several overlaid with a label each; all precoders, or ``only`` some.

    Against anything but the power, there is a line for each of ``powers``.
    """
    found: dict[tuple[Look, int | None], dict[float, Point]] = {}
    for at, result in enumerate(results):
        measured = result.metrics
        for point in result.points:
            if (only and point.precoder not in only) or (powers and point.power_db not in powers):
                continue
            if measure not in point.metrics and measure in measured:
                continue  # only other precoders have it
            if not (placed := _place(result, point, against)):
                continue
            x, name = placed
            details = [labels[at]] if labels else []
            details += _details(results, result, point, against)
            look = look_of(name, _architecture(result, point.precoder))
            look = replace(look, label=", ".join([look.label, *details]))
            line = found.setdefault((look, None if against in ("antennas", "users") else at), {})
            if line.setdefault(x, point) is not point:
                raise InputError(
                    f"two runs give {look.label} at {x:g} {against}; name them with `labels`"
                )
    if not found:
        raise InputError(f"the runs have no points to draw against the {against}")
    lines = _distinct(
        Line(look, sorted(line), [estimate(line[x], measure) for x in sorted(line)])
        for (look, _), line in found.items()
    )

    # What differs between the runs is left to the axis, the labels or the legend.
    without = (against, *_differing(results))
    heading = "; ".join(dict.fromkeys(title(result, without) for result in results))
    points = [point for line in found.values() for point in line.values()]
    values, shown = [y.value for line in lines for y in line.y], shown_as(measure)
    if not shown.is_error_rate:
        return Chart(heading, lines, *_linear_limits(lines), AXES[against], shown.label, False)
    highest = min(1.0, 10.0 ** math.ceil(math.log10(max(values))))
    if lowest is None:
        # Far below one error in the whole run, an exact average says little about rare vectors.
        resolved = 0.1 / max(point.bits for point in points)
        lowest = min(10.0 ** math.floor(math.log10(max(min(values), resolved))), highest / 10)
    return Chart(heading, lines, lowest, max(highest, 10 * lowest), AXES[against], shown.label)


def _linear_limits(lines: Sequence[Line]) -> tuple[float, float]:
    ends = [end for line in lines for y in line.y for end in y[: 3 if y.reliable else 1]]
    room = 0.05 * (max(ends) - min(ends)) or 0.05 * abs(ends[0]) or 1
    return min(ends) - room, max(ends) + room


def spectrum_chart(result: Curves) -> Chart:
    """Each curve's spectrum at the antennas and, dashed, at the users."""
    lines = []
    for spectrum in result.spectra:
        look = look_of(spectrum.precoder, _architecture(result, spectrum.precoder))
        error = f", CSI error {spectrum.csi_error_std:g}"
        for place, dashes in [("antennas", "-"), ("users", "--")]:
            if levels := getattr(spectrum, place):
                label = f"{look.label}{error if spectrum.csi_error_std else ''}, at the {place}"
                y = [Estimate(level, level, level) for level in levels]
                lines.append(
                    Line(
                        replace(look, label=label, dashes=dashes),
                        spectrum.subcarrier,
                        y,
                        marked=False,
                    )
                )
    heading = f"{title(result)}, {result.spectra[0].power_db:g} dB"
    top = max([5.0, *(y.value + 1 for line in lines for y in line.y)])
    return Chart(heading, lines, -30, top, "Subcarrier", "Power over the used band's (dB)", False)


def _architecture(result: Curves, precoder: str) -> str | None:
    return result.settings.get("models", {}).get(precoder, {}).get("architecture")


def _place(result: Curves, point: Point, against: str) -> tuple[float, str] | None:
    """A point's x, and the name of its line."""
    if against == "layer":
        text, tag = _TAGGED.fullmatch(point.precoder).groups()  # type: ignore[union-attr]
        if not (match := _LAYER.fullmatch(tag or "")):
            return None
        return int(match[2]), f"{text} [{match[1]}]" if match[1] else text
    values = {"power": point.power_db, "csi-error-std": point.csi_error_std}
    return (values | result.settings["channel"])[against], point.precoder


def _differing(results: Sequence[Curves]) -> list[str]:
    parts = [title_parts(result) for result in results]
    names = dict.fromkeys(name for each in parts for name in each)
    return [name for name in names if len({each.get(name) for each in parts}) > 1]


def _details(results: Sequence[Curves], result: Curves, point: Point, against: str) -> list[str]:
    parts = title_parts(result)
    told = [name for name in _differing(results) if name != against and name in parts]
    details = [parts[name] for name in told if name != "receiver" or not marks_of(point)]
    if point.csi_error_std and against != "csi-error-std":
        details.append(f"CSI error {point.csi_error_std:g}")
    if against != "power":
        details.append(f"{point.power_db:g} dB")
    return details + marks_of(point)


def _distinct(lines: Iterable[Line]) -> list[Line]:
    """The same precoder again, from another run, power or CSI error, takes the next free dashes."""
    drawn: list[Line] = []
    for line in lines:
        look = line.look
        taken = [
            o.look.dashes
            for o in drawn
            if (o.look.marker, o.look.colour) == (look.marker, look.colour)
        ]
        dashes = min((look.dashes, *_DASHES), key=taken.count)
        drawn.append(replace(line, look=replace(look, dashes=dashes)))
    return drawn
