"""Write a chart as a pgfplots picture, to be ``\\input`` in a paper."""

import re
import unicodedata
from collections.abc import Iterable

from unfolded_msm.plotting.chart import Chart, Line

_DASHES = {"-": "solid", "--": "dashed", "-.": "dashdotted", ":": "dotted"}
# The pgfplots mark nearest to each Matplotlib marker, and its rotation.
_MARKS = {
    "o": ("*", 0),
    "s": ("square*", 0),
    "^": ("triangle*", 0),
    "v": ("triangle*", 180),
    "<": ("triangle*", 90),
    ">": ("triangle*", 270),
    "D": ("square*", 45),
    "d": ("diamond*", 0),
    "p": ("pentagon*", 0),
    "h": ("pentagon*", 180),
    "x": ("x", 0),
    "+": ("+", 0),
    "*": ("star", 0),
    "1": ("Mercedes star flipped", 0),
    "2": ("Mercedes star", 0),
    "3": ("Mercedes star", 90),
    "4": ("Mercedes star", 270),
    "P": ("oplus*", 0),
    "X": ("otimes*", 0),
    "8": ("diamond*", 90),
    "_": ("-", 0),
    "|": ("|", 0),
    "H": ("pentagon*", 90),
}
_SPECIAL = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}
_SYMBOLS = {
    "\N{MICRO SIGN}": "mu",
    "\N{PLUS-MINUS SIGN}": "pm",
    "\N{MULTIPLICATION SIGN}": "times",
    "\N{MIDDLE DOT}": "cdot",
    "\N{LESS-THAN OR EQUAL TO}": "leq",
    "\N{GREATER-THAN OR EQUAL TO}": "geq",
    "\N{ALMOST EQUAL TO}": "approx",
    "\N{NOT EQUAL TO}": "neq",
    "\N{INFINITY}": "infty",
    "\N{RIGHTWARDS ARROW}": "rightarrow",
    "\N{SCRIPT SMALL L}": "ell",
    "\N{GREEK SMALL LETTER FINAL SIGMA}": "varsigma",
}
_PUNCTUATION = {
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{DEGREE SIGN}": r"\ensuremath{^\circ}",
}
# TeX has no command for a Greek letter that looks like a Latin one.
_LOOK_ALIKES = {"Alpha": "A", "Beta": "B", "Epsilon": "E", "Zeta": "Z", "Eta": "H", "Iota": "I"}
_LOOK_ALIKES |= {"Kappa": "K", "Mu": "M", "Nu": "N", "Omicron": "O", "Rho": "P", "Tau": "T"}
_LOOK_ALIKES |= {"Chi": "X", "omicron": "o"}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_PLAIN_LETTERS = "ßæÆøØœŒłŁ"
_OGONEK = "\N{COMBINING OGONEK}"


def escape(text: str) -> str:
    """Text that pdfLaTeX prints as it stands. A character that it lacks shows as its code point."""
    return "".join(map(_escaped, unicodedata.normalize("NFC", text)))


def _escaped(character: str) -> str:
    if character in _SPECIAL or character in _PUNCTUATION:
        return (_SPECIAL | _PUNCTUATION)[character]
    if character in _SYMBOLS:
        return f"\\ensuremath{{\\{_SYMBOLS[character]}}}"
    greek = _GREEK.fullmatch(unicodedata.name(character, ""))
    if greek and "\N{GREEK CAPITAL LETTER ALPHA}" <= character <= "\N{GREEK SMALL LETTER OMEGA}":
        name = greek[2].lower().replace("lamda", "lambda")
        name = name if greek[1] == "SMALL" else name.capitalize()
        return _LOOK_ALIKES.get(name) or f"\\ensuremath{{\\{name}}}"
    base = unicodedata.normalize("NFD", character)
    accented = character < "\u0180" and base[0].isascii() and _OGONEK not in base
    if character.isprintable() and (accented or character in _PLAIN_LETTERS):
        return character
    return f"{{[U+{ord(character):04X}]}}"


def pgfplots(chart: Chart) -> str:
    """A ``tikzpicture``; the document needs only the ``pgfplots`` package."""
    # TeX's arithmetic overflows on points far below the axis.
    floor = chart.lowest * 1e-30 if chart.logarithmic else 2 * chart.lowest - chart.highest
    axis = "semilogyaxis" if chart.logarithmic else "axis"
    x_label = escape(chart.x_label).replace(" P ", " $P$ ")
    return "\n".join(
        [
            r"% Needs \usepackage{pgfplots}. Hollow marks rest on few errors; bars are bounds.",
            r"\begin{tikzpicture}",
            f"\\begin{{{axis}}}[",
            f"  title={{{escape(chart.title)}}},",
            f"  xlabel={{{x_label}}}, ylabel={{{escape(chart.y_label)}}}, grid=major,",
            f"  ymin={chart.lowest:.10g}, ymax={chart.highest:.10g},",
            r"  legend pos=outer north east, legend cell align=left, legend style={font=\small}]",
            *(command for line in chart.lines for command in _plot(line, floor)),
            f"\\end{{{axis}}}",
            r"\end{tikzpicture}",
            "",
        ]
    )


def _plot(line: Line, floor: float) -> list[str]:
    look, (mark, turn) = line.look, _MARKS[line.look.marker] if line.marked else ("none", 0)
    red, green, blue = bytes.fromhex(look.colour[1:])
    colour = f"color={{rgb,255:red,{red};green,{green};blue,{blue}}}"
    marks = f"mark={mark}, mark options={{solid, rotate={turn}"

    def plot(options: str, pairs: Iterable[tuple[float, float]], end: str = "") -> list[str]:
        coordinates = " ".join(f"({x:g},{max(y, floor):.5e})" for x, y in pairs)
        command = f"\\addplot[{colour}, {options}, forget plot] coordinates {{{coordinates}}}{end};"
        return [command] if coordinates else []

    points = list(zip(line.x, line.y, strict=True))
    measured = [(x, y) for x, y in points if not y.is_bound]
    trusted = [(x, y) for x, y in measured if y.reliable and line.marked]
    band = [(x, y.low) for x, y in trusted] + [(x, y.high) for x, y in trusted[::-1]]
    doubtful = [(x, y.value) for x, y in measured if not y.reliable]
    stroke = f"thick, {_DASHES[look.dashes]}"
    return [
        *plot("draw=none, fill, fill opacity=0.18", band, " -- cycle"),
        *plot(stroke, ((x, y.value) for x, y in measured)),
        *plot(f"only marks, {marks}}}", ((x, y.value) for x, y in trusted)),
        *plot("only marks, mark=o, mark size=3pt", [] if mark.endswith("*") else doubtful),
        *plot(f"only marks, {marks}, fill=white}}", doubtful),
        *plot("only marks, mark=-", ((x, y.value) for x, y in points if y.is_bound)),
        f"\\addlegendimage{{{colour}, {stroke}, {marks}}}}}",
        f"\\addlegendentry{{{escape(look.label)}}}",
    ]
