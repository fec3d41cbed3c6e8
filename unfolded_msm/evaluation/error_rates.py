"""Bit and symbol errors per vector, from noiseless received points: expected, or counted."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.kernels import error_rates as compiled
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.psk import PSK


def expected_errors(y: Tensor, sent: Tensor, psk: PSK, gains: list[float]) -> np.ndarray:
    """Errors per vector, averaged exactly over ``CN(0, 1)`` noise added to ``gain * y``.

    Args:
        y: Noiseless received points, ``[S, M]``, complex.
        sent: Symbol indices, ``[S, M]``.

    Returns:
        ``[gains, 2, S]``: bit errors, then symbol errors.
    """
    index = as_array(sent)
    z = as_array(y) * psk._points.conj()[index]
    out = np.empty((len(gains), 2, len(z)))
    for gain, row in zip(gains, out, strict=True):
        compiled.expected_errors(z, index, gain, *_tables(psk), row)
    return out.clip(min=0)


def expected_errors_reference(y: Tensor, sent: Tensor, psk: PSK, gains: list[float]) -> np.ndarray:
    """The definition of :func:`expected_errors`: every sector's probability, by SciPy.

    The phase of a point of power ``r`` moves by between ``psi`` and ``pi`` to one side with
    probability ``Q(a)/2 + T(a, cot psi)``, where ``a = sqrt(2r) sin psi`` and T is Owen's function.
    Differences of probabilities limit it to an absolute accuracy near 1e-16.
    """
    from scipy.special import ndtr, owens_t

    points = np.array(gains)[:, None, None, None] * as_array(y)[..., None]
    psi = (2 * psk.theta * np.arange(psk.order) - np.angle(points)) % (2 * math.pi)
    a = math.sqrt(2) * abs(points) * abs(np.sin(psi))
    with np.errstate(divide="ignore"):
        beyond = ndtr(-a) / 2 + owens_t(a, np.cos(psi) / abs(np.sin(psi)))
    turned_less = np.where(psi <= math.pi, 0.5 - beyond, 0.5 + beyond)
    sectors = np.roll(turned_less, -1, axis=-1) - turned_less + (np.roll(psi, -1, axis=-1) < psi)
    bits = psk._bit_errors[as_array(sent)]
    return np.stack([(sectors * cost).sum((-2, -1)) for cost in (bits, bits > 0)], axis=1)


def counted_errors(
    y: Tensor, sent: Tensor, psk: PSK, gains: list[float], noise: Tensor
) -> np.ndarray:
    """Like :func:`expected_errors`, for the one draw of ``noise`` ``[S, M]``."""
    detected = torch.stack([psk.detect(gain * y + noise) for gain in gains])
    bits = psk._bit_errors[as_array(sent), as_array(detected)]
    return np.stack([bits.sum(-1), (bits > 0).sum(-1)], axis=1)


@cache
def _tables(psk: PSK) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kernel's lines, sector costs and crossing factors, relative to the symbol sent."""
    index, half = np.arange(psk.order), psk.order // 2
    bits = psk._bit_errors[index[:, None], (index[:, None] + index) % psk.order]
    cost = np.stack([bits, bits > 0], axis=1)
    jump = np.roll(cost, -1, axis=-1) - cost
    ray, opposite = jump[..., :half], jump[..., half:]
    crossing = np.stack([ray - opposite, ray + opposite], axis=2)
    angles = psk.theta * (2 * index[:half] + 1)
    padding = (0, -half % compiled.LANES)
    lines = np.pad([np.cos(angles), np.sin(angles)], [(0, 0), padding])
    return lines, np.ascontiguousarray(cost), np.pad(crossing, [(0, 0)] * 3 + [padding])
