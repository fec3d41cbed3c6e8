"""Constellations by name, and from a file's record."""

import re
from typing import Any

import numpy as np

from unfolded_msm.errors import InputError
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.qam import QAM


def _cross_32qam() -> Constellation:
    """A Gray-labelled 8 x 4 grid, with its two outer columns moved above and below the rest."""
    column, row = np.divmod(np.arange(32), 4)
    labels = (column ^ column >> 1) * 4 + (row ^ row >> 1)
    real, imag = 2 * column - 7, 2 * row - 3
    moved = np.sign(real) * abs(imag) + 5j * np.sign(imag)
    return Constellation(np.where(abs(real) == 7, moved, real + 1j * imag), labels)


def _dvb_16apsk() -> Constellation:
    """Rings of 4 and 12 with the labels of DVB-S2, at its ratio of radii for code rate 8/9."""
    inner, outer = (np.exp(1j * np.pi * (2 * np.arange(n) + 1) / n) for n in (4, 12))
    labels = [12, 14, 15, 13, 4, 0, 8, 10, 2, 6, 7, 3, 11, 9, 1, 5]
    return Constellation([*inner, *(2.6 * outer)], labels)


_SHIPPED = {"32qam": _cross_32qam().named("32qam"), "16apsk": _dvb_16apsk().named("16apsk")}


def modulation_named(name: str) -> Constellation:
    """Read ``qpsk``, ``8psk``, ``16-QAM`` and so on."""
    text = re.sub(r"(?<=\d)[-_ ]", "", str(name).strip().lower(), count=1)
    if text in _SHIPPED:
        return _SHIPPED[text]
    if match := re.fullmatch(r"(\d{1,6})qam", text):
        return QAM(int(match[1]))
    if text.endswith("psk"):
        return PSK.from_name(name)
    known = ", ".join(["qpsk", "8psk", "16psk", "16qam", "64qam", *_SHIPPED])
    raise InputError(f"unknown modulation {name!r}; use {known}, ...")


def modulation_of_record(record: dict[str, Any]) -> Constellation:
    """From what :attr:`Link.record` gave."""
    stored = record.get("constellation") or {}
    if "points" not in stored or record["modulation"] in _SHIPPED:
        return modulation_named(record["modulation"])
    return Constellation([complex(*point) for point in stored["points"]], stored["labels"])
