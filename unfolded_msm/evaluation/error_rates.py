"""Bit and symbol errors per vector, from noiseless received points: expected, or counted."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from torch import Tensor

from unfolded_msm.kernels import error_rates as compiled
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.receivers import equalized

Gains = Sequence[Tensor | None]


def expected_errors(
    y: Tensor, sent: np.ndarray, modulation: Constellation, amplitudes: list[float], gains: Gains
) -> np.ndarray:
    """Errors per vector, averaged exactly over ``CN(0, 1)`` noise added to ``amplitude * y``.

    Args:
        y: Noiseless received points, ``[..., M]``, complex.
        sent: Symbol indices, ``[..., M]``.
        gains: What the users divide by at each amplitude, where they need to.

    Returns:
        ``[amplitudes, 2, ...]``: bit errors, then symbol errors.
    """
    out = np.empty((len(amplitudes), 2, *sent.shape[:-1]))
    if type(modulation) is PSK:
        index = sent.reshape(-1, sent.shape[-1])
        z = as_array(y).reshape(index.shape) * modulation.point_array.conj()[index]
        for amplitude, row in zip(amplitudes, out, strict=True):
            compiled.expected_errors(z, index, amplitude, *_tables(modulation), row.reshape(2, -1))
    else:
        for amplitude, gain, row in zip(amplitudes, gains, out, strict=True):
            divisor = np.ones(()) if gain is None else as_array(gain)
            row[:] = modulation.expected_errors(amplitude * as_array(y), sent, divisor).sum(-1)
    return out.clip(min=0)


def counted_errors(
    y: Tensor,
    sent: np.ndarray,
    modulation: Constellation,
    amplitudes: list[float],
    gains: Gains,
    noise: Tensor,
) -> np.ndarray:
    """Like :func:`expected_errors`, for the one draw of ``noise``."""
    rows = []
    for amplitude, gain in zip(amplitudes, gains, strict=True):
        noisy = amplitude * y + noise
        scaled = equalized(noisy, gain) if modulation.needs_gain and gain is not None else noisy
        bits = modulation.bit_errors[sent, as_array(modulation.decide(scaled))]
        rows.append([bits.sum(-1), (bits > 0).sum(-1)])
    return np.array(rows)


@cache
def _tables(psk: PSK) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kernel's lines, sector costs and crossing factors, relative to the symbol sent."""
    index, half = np.arange(psk.order), psk.order // 2
    bits = psk.bit_errors[index[:, None], (index[:, None] + index) % psk.order]
    cost = np.stack([bits, bits > 0], axis=1)
    jump = np.roll(cost, -1, axis=-1) - cost
    ray, opposite = jump[..., :half], jump[..., half:]
    crossing = np.stack([ray - opposite, ray + opposite], axis=2)
    angles = psk.theta * (2 * index[:half] + 1)
    padding = (0, -half % compiled.LANES)
    lines = np.pad([np.cos(angles), np.sin(angles)], [(0, 0), padding])
    return lines, np.ascontiguousarray(cost), np.pad(crossing, [(0, 0)] * 3 + [padding])
