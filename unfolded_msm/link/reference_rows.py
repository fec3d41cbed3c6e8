"""Each constellation's rows of the LP as the papers write them, for the SciPy reference.

They are the check on ``Constellation.rows``, and so share no algebra with it.
"""

import math
from typing import NamedTuple

import numpy as np

from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.qam import QAM


class Constraints(NamedTuple):
    """``matrix @ [Re x, Im x, delta] <= 0``, with equality in the rows marked ``equal``."""

    matrix: np.ndarray
    equal: np.ndarray


def constraints(h: np.ndarray, s: np.ndarray, modulation: Constellation) -> Constraints:
    """For one channel and one symbol vector: all users' first rows, then their second.

    For PSK these are the rows of Jedda et al. times ``cos(theta)``, which keeps them finite for
    BPSK. For QAM, a coordinate on level ``k d`` reaches ``k delta``: exactly, unless it is outer.
    Any other point s is reached exactly, as ``s delta / d`` for half the least distance d.
    """
    if isinstance(modulation, QAM):
        real = np.block([[h.real, -h.imag], [h.imag, h.real]])
        levels = np.round(np.append(s.real, s.imag) * math.sqrt(2 * (modulation.order - 1) / 3))
        matrix = np.column_stack([-real / levels[:, None], np.ones(len(real))])
        return Constraints(matrix, abs(levels) < math.isqrt(modulation.order) - 1)
    if not isinstance(modulation, PSK):
        ratio = (h / s[:, None]) * modulation.half_distance  # its product with x is delta + 0j
        a, b = np.hstack([ratio.real, -ratio.imag]), np.hstack([ratio.imag, ratio.real])
        matrix = np.column_stack([np.vstack([b - a, -b - a]), np.ones(2 * len(s))])
        return Constraints(matrix, np.ones(len(matrix), bool))
    modified = np.diag(s.conj()) @ h
    a = np.hstack([modified.real, -modified.imag])
    b = np.hstack([modified.imag, modified.real])
    theta, ones = math.pi / modulation.order, np.ones((len(s), 1))
    sin, cos = math.sin(theta), math.cos(theta)
    matrix = np.block([[cos * b - sin * a, ones], [-cos * b - sin * a, ones]])
    return Constraints(matrix, np.zeros(len(matrix), bool))
