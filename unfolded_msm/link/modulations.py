"""Constellations as callers give them: by name, from a file's record, or as an argument."""

from typing import Any

import numpy as np
from torch import Tensor

from unfolded_msm.compat.aliases import accepts_psk
from unfolded_msm.errors import InputError
from unfolded_msm.link.arrays import Array, ArrayLike, as_array, complex_tensor
from unfolded_msm.link.constellation import NAMES, Constellation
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


NAMES.update(dict.fromkeys(_SHIPPED, _SHIPPED.__getitem__))
NAMES[r"\d{1,6}qam"] = lambda name: QAM(int(name[:-3]))
NAMES[".*psk"] = PSK.from_name
modulation_named = Constellation.from_name


def modulation_of_record(record: dict[str, Any]) -> Constellation:
    """From what :attr:`Link.record` gave."""
    stored = record.get("constellation") or {}
    if "points" not in stored or record["modulation"] in _SHIPPED:
        return modulation_named(record["modulation"])
    return Constellation([complex(*point) for point in stored["points"]], stored["labels"])


def checked_modulation(modulation: object) -> Constellation:
    """Refuse anything else, such as a bare order."""
    if not isinstance(modulation, Constellation):
        raise InputError(
            "the modulation must be a PSK, QAM or Constellation, as in PSK(8) or "
            f"Constellation.from_name('32qam'), not {modulation!r}"
        )
    return modulation.in_effect()


def check_trained_for(trained: Constellation | None, used: Constellation) -> None:
    """Refuse a model that is known to be for another modulation."""
    if trained is None or trained.in_effect() == used.in_effect():
        return
    if trained.in_effect().name != used.in_effect().name:  # a subclass may only relabel the points
        raise InputError(f"the model was trained for {trained.name}, not {used.name}")


@accepts_psk
def margins(y: Array, s: ArrayLike, modulation: Constellation) -> Array:
    """Two signed distances from each received point to its symbol's decision thresholds.

    Both are positive exactly when the point is detected correctly. For PSK, with
    ``z = conj(s) y``, they are ``Re z sin(theta) -+ Im z cos(theta)``. For QAM they lead to the
    nearest threshold of the real and of the imaginary part. Otherwise they are the two smallest.

    Args:
        y: Noiseless received points, ``[..., users]``, complex. But for PSK, divided by the gain.
        s: Intended symbols, ``[..., users]``, complex.

    Returns:
        ``[..., users, 2]``, real; a NumPy array if ``y`` is one.
    """
    distances = checked_modulation(modulation).margins(
        complex_tensor("y", y), complex_tensor("s", s)
    )
    return distances if isinstance(y, Tensor) else as_array(distances)
