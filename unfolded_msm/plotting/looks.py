"""How a plot looks, in Matplotlib and pgfplots alike: its sizes, and each line's style.

Markers and dashes alone tell any two lines apart in grey.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

DASHES: dict[str, tuple[float, ...]] = {
    "solid": (),
    "dashed": (3.5, 1.5),
    "dashdotted": (5, 1.5, 1, 1.5),
    "dotted": (1, 1.5),
    "long": (8, 2),
    "dashdotdotted": (4, 1.2, 1, 1.2, 1, 1.2),
}
"""The lengths that are drawn and left out in turn, in line widths."""

# From the palettes of Paul Tol ("muted") and of Okabe and Ito, both made for the colour-blind.
_COLOURS = (
    *("#AA4499", "#44AA99", "#332288", "#E69F00", "#CC6677", "#56B4E9"),
    *("#117733", "#882255", "#999933", "#0072B2", "#D55E00", "#000000"),
)
_MARKERS = "Dv^P<>Xosd*x"
_ROUND = "o", "h", "H", "8", "p"  # too much alike at the size of a paper's column
POINTS_PER_INCH = 72
_LETTER, _KEY = 0.5, 4.0  # the widths of a letter and of a legend's sample line, in font sizes
_MOST_COLUMNS = 3
_TITLE_SHARE = 0.65  # of the figure's width
Marker = str | tuple[int, int, int]
"""As Matplotlib names it."""


@dataclass(frozen=True)
class Look:
    """How a curve is drawn. The marker alone tells precoders apart in greyscale."""

    colour: str
    marker: Marker
    dashes: str = "solid"


_LOOKS = {
    "msm": Look("#0072B2", "o"),
    "unfolded": Look("#D55E00", "s"),
    "unfolded-admm": Look("#7B1FA2", (5, 1, 0)),
    "unfolded-snr": Look("#000000", "X"),
    "unfolded-int8": Look("#994F00", (6, 2, 0), "dotted"),
    "unfolded-snr-int8": Look("#555555", (10, 2, 0), "dotted"),
    "learned-c2po": Look("#666611", "8"),
    "qwf": Look("#009E73", "^"),
    "qwf-equal": Look("#117733", "v"),
    "qzf": Look("#AA7744", "2"),
    "wf": Look("#999999", "x", "dotted"),
    "zf": Look("#777777", "+", "dotted"),
    "ci": Look("#004488", "4", "dotted"),
    "mber": Look("#CC79A7", "H"),
    "linf": Look("#56B4E9", "d"),
    "squid": Look("#E69F00", "<"),
    "c2po": Look("#999933", ">"),
    "ide2": Look("#AA4499", "P"),
    "qcm": Look("#44AA99", "D"),
    "gemm": Look("#661100", "3"),
    "nl1p": Look("#882255", "p"),
    "opsu": Look("#332288", "h"),
    "optimum": Look("#444444", "*"),
    "msm-unrounded": Look("#6699CC", "1", "dotted"),
    "bound": Look("#000000", "_"),
}
_REFINED = {"+flip": "dashed", "+search": "dashdotted", "+descent": "dotted"}


class Family(NamedTuple):
    """Lines with one ``name`` and ``kind`` share a colour and a marker, on other dashes.

    Attributes:
        name: The label without its refinement or tag.
        kind: The precoder or the architecture behind it.
        suffix: Its refinement, which has dashes of its own.
    """

    name: str
    kind: str
    suffix: str = ""


def looks_of(families: Sequence[Family]) -> list[Look]:
    """A shipped precoder keeps its colour and marker. Other lines take what those leave free."""
    usual = {f[:2]: _LOOKS[f.kind] for f in families if _owns_look(f, families)}
    looks: dict[int, Look] = {}
    # Where round markers must differ in their dashes, the teacher keeps its own.
    for at, family in sorted(enumerate(families), key=lambda pair: pair[1].kind != "msm"):
        look, drawn = usual.get(family[:2]), list(looks.values())
        if look is None or not _free_dashes(look, drawn):
            look = usual[family[:2]] = _unused([*usual.values(), *drawn])
        wanted = _REFINED.get(family.suffix, look.dashes)
        free = _free_dashes(look, drawn) or [wanted]
        looks[at] = replace(look, dashes=wanted if wanted in free else free[0])
    return [looks[at] for at in range(len(families))]


def _owns_look(family: Family, families: Sequence[Family]) -> bool:
    """Under another label, a precoder keeps its look only if no other line is of that kind."""
    rivals = {other.name for other in families if other.kind == family.kind} - {family.name}
    return family.kind in _LOOKS and (family.name == family.kind or not rivals)


def _outline(marker: Marker) -> Marker:
    return _ROUND[0] if marker in _ROUND else marker


def _free_dashes(look: Look, drawn: Sequence[Look]) -> list[str]:
    taken = {other.dashes for other in drawn if _outline(other.marker) == _outline(look.marker)}
    return [dashes for dashes in DASHES if dashes not in taken]


def _unused(looks: Sequence[Look]) -> Look:
    """The colour and the marker that are used least."""
    colours, markers = [look.colour for look in looks], [_outline(look.marker) for look in looks]
    return Look(min(_COLOURS, key=colours.count), min(_MARKERS, key=markers.count))


@dataclass(frozen=True)
class Style:
    """``width`` and ``height`` are in inches, and the other sizes in points.

    Attributes:
        in_column: The legend goes below the axes and adds to the height. The caption takes the
            place of the title.
        font: None leaves Matplotlib's settings as they are.
        math: What stands between dollar signs is typeset, and so never broken.
    """

    width: float
    height: float
    in_column: bool
    font: str | None
    font_size: float
    legend_size: float
    line_width: float
    marker_size: float
    math: bool = False

    def wrapped(self, label: str, letters: int | None = None) -> list[str]:
        """The lines of a label, by default those of a legend's entry."""
        letters = letters or int((self._ems - _KEY) / _LETTER)
        wraps = self.in_column and label[letters:] and not (self.math and "$" in label)
        return textwrap.wrap(label, letters) if wraps else [label]

    def legend_columns(self, labels: Sequence[str]) -> int:
        """In a paper, as many as fit."""
        if not self.in_column:
            return 1 + len(labels) // 22
        widths = sorted((_KEY + _LETTER * len(label) for label in labels), reverse=True)
        counts = range(1, min(_MOST_COLUMNS, len(labels)) + 1)
        return max((n for n in counts if sum(widths[:n]) <= self._ems), default=1)

    @property
    def title_letters(self) -> int:
        """As many as surely fit above the axes."""
        return int(_TITLE_SHARE * self.width * POINTS_PER_INCH / (_LETTER * self.font_size))

    @property
    def _ems(self) -> float:
        return self.width * POINTS_PER_INCH / self.legend_size


STYLES = {
    "screen": Style(7.0, 4.2, False, None, 10, 8, 1.2, 4.5),
    # A column has 252 of TeX's points, just under 3.5 inches.
    # STIX looks like Times, and comes with Matplotlib.
    "ieee": Style(3.48, 2.4, True, "STIXGeneral", 8, 8, 0.9, 4.0),
}
