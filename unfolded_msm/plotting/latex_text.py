"""Users' text as LaTeX that prints it."""

import re
import unicodedata

from unfolded_msm.errors import InputError

_SPECIAL = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "[": "{[}",  # or it might open an optional argument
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
_DOLLAR = re.compile(r"(?<!\\)\$")
_PLAIN_LETTERS = "ßæÆøØœŒłŁ"
_OGONEK = "\N{COMBINING OGONEK}"


def check_math(text: str) -> None:
    if len(_DOLLAR.findall(text)) % 2:
        raise InputError(
            f"with `math`, {text!r} has a $ that is not closed; write \\$ for a dollar"
        )


def escape(text: str, math: bool = False) -> str:
    """Text that pdfLaTeX prints as it stands. A character that it lacks shows as its code point.

    With ``math``, what stands between dollar signs is left to TeX.
    """
    if math:
        check_math(text)
        parts = enumerate(_DOLLAR.split(text))
        return "$".join(part if at % 2 else escape(part.replace(r"\$", "$")) for at, part in parts)
    pieces = re.split(r"(?<=-)(?=-)", unicodedata.normalize("NFC", text))  # "--" would be a dash
    return "{}".join("".join(map(_escaped, piece)) for piece in pieces)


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
