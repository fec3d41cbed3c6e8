"""Write a chart as a pgfplots picture, to be ``\\input`` in a paper."""

from collections.abc import Iterable

from unfolded_msm.evaluation.chart import Chart, Line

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


def escape(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    return "".join(_SPECIAL.get(character, character) for character in text)


def pgfplots(chart: Chart) -> str:
    """A ``tikzpicture``; the document needs only the ``pgfplots`` package."""
    commands = [command for line in chart.lines for command in _plot(line, chart.lowest * 1e-30)]
    return "\n".join(
        [
            r"% Needs \usepackage{pgfplots}. Hollow marks rest on few errors; bars are bounds.",
            r"\begin{tikzpicture}",
            r"\begin{semilogyaxis}[",
            f"  title={{{escape(chart.title)}}},",
            r"  xlabel={Transmit power $P$ (dB)}, ylabel={Uncoded BER}, grid=major,",
            f"  ymin={chart.lowest:g}, ymax={chart.highest:g},",
            r"  legend pos=outer north east, legend cell align=left, legend style={font=\small}]",
            *commands,
            r"\end{semilogyaxis}",
            r"\end{tikzpicture}",
            "",
        ]
    )


def _plot(line: Line, floor: float) -> list[str]:
    style, (mark, turn) = line.style, _MARKS[line.style.marker]
    red, green, blue = bytes.fromhex(style.colour[1:])
    colour = f"color={{rgb,255:red,{red};green,{green};blue,{blue}}}"
    marks = f"mark={mark}, mark options={{solid, rotate={turn}"

    def plot(options: str, pairs: Iterable[tuple[float, float]], end: str = "") -> list[str]:
        # TeX's arithmetic overflows on points far below the axis.
        coordinates = " ".join(f"({x:g},{max(y, floor):.5e})" for x, y in pairs)
        command = f"\\addplot[{colour}, {options}, forget plot] coordinates {{{coordinates}}}{end};"
        return [command] * bool(coordinates)

    measured = [point for point in line.points if not point.upper_bound]
    trusted = [point for point in measured if point.reliable]
    band = [(p.power_db, p.ber_low) for p in trusted] + [
        (p.power_db, p.ber_high) for p in trusted[::-1]
    ]
    stroke = f"thick, {_DASHES[style.dashes]}"
    return [
        *plot("draw=none, fill, fill opacity=0.18", band, " -- cycle"),
        *plot(stroke, ((p.power_db, p.ber) for p in measured)),
        *plot(f"only marks, {marks}}}", ((p.power_db, p.ber) for p in trusted)),
        *plot(
            f"only marks, {marks}, fill=white}}",
            ((p.power_db, p.ber) for p in measured if not p.reliable),
        ),
        *plot("only marks, mark=-", ((p.power_db, p.ber) for p in line.points if p.upper_bound)),
        f"\\addlegendimage{{{colour}, {stroke}, {marks}}}}}",
        f"\\addlegendentry{{{escape(style.label)}}}",
    ]
