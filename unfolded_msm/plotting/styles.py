"""The sizes of a plot on a screen and in a paper, for Matplotlib and pgfplots alike."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

POINTS_PER_INCH = 72
_LETTER, _KEY = 0.5, 4.0  # the widths of a letter and of a legend's sample line, in font sizes
_MOST_COLUMNS = 3
_TITLE_SHARE = 0.65  # of the figure's width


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
