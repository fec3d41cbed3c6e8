"""What a BER plot shows, apart from how it is drawn. Each precoder always looks the same."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from unfolded_msm.evaluation.result import BERResult, Point


@dataclass(frozen=True)
class Style:
    """The marker alone tells precoders apart in greyscale."""

    label: str
    colour: str
    marker: str
    dashes: str = "-"


STYLES = {
    "msm": Style("MSM", "#0072B2", "o"),
    "unfolded": Style("Unfolded MSM", "#D55E00", "s"),
    "qwf": Style("QWF", "#009E73", "^"),
    "qwf-equal": Style("QWF, equal gains", "#117733", "v"),
    "wf": Style("WF (not 1-bit)", "#000000", "x", ":"),
    "zf": Style("ZF (not 1-bit)", "#777777", "+", ":"),
    "mber": Style("MBER", "#CC79A7", "D"),
    "linf": Style("L-infinity (SDR)", "#56B4E9", "d"),
    "squid": Style("SQUID", "#E69F00", "<"),
    "c2po": Style("C2PO", "#999933", ">"),
    "nl1p": Style("NL1P", "#882255", "p"),
    "opsu": Style("OPSU", "#332288", "h"),
    "optimum": Style("1-bit optimum", "#444444", "*"),
    "msm-unrounded": Style("MSM, unrounded (not 1-bit)", "#6699CC", "1", ":"),
}
_GUEST_COLOURS = ("#AA4499", "#44AA99", "#661100", "#6644CC", "#AA7700", "#336600", "#CC3355")
_GUEST_MARKERS = ("P", "X", "8", "H", "2", "3", "4")
_DASHES = ("-", "--", "-.", ":")


@dataclass(frozen=True)
class Line:
    """``published`` holds another source's powers and BERs, to be marked over the line."""

    style: Style
    points: Sequence[Point]
    published: Sequence[tuple[float, float]] = ()


@dataclass(frozen=True)
class Chart:
    """``lowest`` and ``highest`` are the limits of the BER axis."""

    title: str
    lines: Sequence[Line]
    lowest: float
    highest: float


def style_of(precoder: str) -> Style:
    """A name's look. Flips keep their base's colour and marker, on a dashed line."""
    if precoder.endswith("+flip"):
        base = style_of(precoder.removesuffix("+flip"))
        return replace(base, label=f"{base.label} + flips", dashes="--")
    code = zlib.crc32(precoder.encode())
    colour, marker = _GUEST_COLOURS[code % 7], _GUEST_MARKERS[code // 7 % 7]
    return STYLES.get(precoder) or Style(precoder, colour, marker)


def chart(
    results: Sequence[BERResult],
    labels: Sequence[str] | None = None,
    lowest: float | None = None,
    only: Sequence[str] | None = None,
) -> Chart:
    """One run, or several overlaid with a label each; all precoders, or ``only`` some."""
    lines: list[Line] = []
    for at, result in enumerate(results):
        for (precoder, std), points in result._curves().items():
            if only and precoder not in only:
                continue
            style = style_of(precoder)
            details = [labels[at]] if labels else []
            details += [f"CSI error {std:g}"] if std else []
            style = replace(style, label=", ".join([style.label, *details]))
            # The same precoder again, from another run or CSI error, takes the next free dashes.
            same = [line.style for line in lines if line.style.marker == style.marker]
            taken = [other.dashes for other in same if other.colour == style.colour]
            dashes = min((style.dashes, *_DASHES), key=taken.count)
            lines.append(Line(replace(style, dashes=dashes), points))

    points = [point for line in lines for point in line.points]
    highest = min(1.0, 10.0 ** math.ceil(math.log10(max(point.ber for point in points))))
    if lowest is None:
        # Far below one error in the whole run, an exact average says little about rare vectors.
        resolved = 0.1 / max(point.bits for point in points)
        lowest = 10.0 ** math.floor(math.log10(max(min(point.ber for point in points), resolved)))
        lowest = min(lowest, highest / 10)
    one_kind = len({result._title() for result in results}) == 1  # otherwise the labels tell
    titles = dict.fromkeys(result._title(one_kind) for result in results)
    return Chart("; ".join(titles), lines, lowest, max(highest, 10 * lowest))
