"""Rows of text under their header, for a terminal or a notebook. Text is never read as markup."""

import html
import shutil
from collections.abc import Iterator, Sequence

Rows = Sequence[Sequence[str]]

_GAP, _WIDTH_OF_A_LOG = 2, 160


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
