"""Error probabilities with the noise averaged out exactly. Twin: ``PSK.expected_errors``.

The D thresholds are D/2 lines through the origin, which lie across the SIMD lanes. A point at
distance ``a`` from a line and ``b`` along it (in noise deviations) crosses the ray ``b > 0`` with
probability ``Q(a)/2 + T(a, b/a)`` and the other ray with ``Q(a)/2 - T(a, b/a)``.
"""

import math
from typing import Any

import numpy as np

from unfolded_msm.kernels.compiling import inlined, kernel
from unfolded_msm.kernels.lanes import (
    eight_doubles,
    fill,
    fma,
    if_negative,
    load,
    magnitude,
    maximum,
    minimum,
    total,
)
from unfolded_msm.kernels.special import gaussian, q_function

LANES = 8
# Past this received power the far ray of a line adds less than 1e-8 of the result.
_FAR_POWER = 30.0
_FAR_POWER_NARROW = 20.0  # sectors of 8PSK and up get there sooner
# The integrand of Owen's T is even, so half of a 12-point Gauss-Legendre rule does.
_NODES, _WEIGHTS = (tuple(part[6:].tolist()) for part in np.polynomial.legendre.leggauss(12))


@kernel
def expected_errors(
    z: np.ndarray,
    sent: np.ndarray,
    gain: float,
    lines: np.ndarray,
    cost: np.ndarray,
    crossing: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the expected bit and symbol errors of each vector to ``out`` ``[2, S]``.

    Args:
        z: ``[S, M]``, noiseless points turned so that each symbol lies at angle 0.
        sent: ``[S, M]``, the index of each symbol.
        gain: Scales ``z`` to noise of unit power.
        lines: ``[2, lines]``, cosine and sine of each line's angle, padded to whole registers.
        cost: ``[D, 2, D]``, bit and symbol errors for a symbol sent and a sector relative to it.
        crossing: ``[D, 2, 2, lines]``, the factors of ``Q/2`` and ``T`` in each of those costs.
    """
    zero, order = eight_doubles(), len(cost)
    far_power = _FAR_POWER if order <= 4 else _FAR_POWER_NARROW
    for vector in range(z.shape[0]):
        bits = symbols = zero
        certain_bits = certain_symbols = 0.0
        for user in range(z.shape[1]):
            point, symbol = z[vector, user] * (gain * math.sqrt(2)), sent[vector, user]
            re, im = point.real + 1e-100, point.imag  # the origin has no sector
            is_far = re * re + im * im > 2 * far_power
            passed = zero
            for first in range(0, lines.shape[1], LANES):
                cos, sin = load(zero, lines, (0, first)), load(zero, lines, (1, first))
                across, along = re * sin - im * cos, re * cos + im * sin
                passed = passed + if_negative(across, 1, zero)
                half_q = 0.5 * q_function(magnitude(across))
                t = half_q if is_far else _owens_t(magnitude(across), magnitude(along), half_q)
                side = if_negative(across, -1, fill(zero, 1))
                half_q, t = side * half_q, side * if_negative(along, zero - t, t)
                bits = fma(load(zero, crossing, (symbol, 0, 0, first)), half_q, bits)
                bits = fma(load(zero, crossing, (symbol, 0, 1, first)), t, bits)
                symbols = fma(load(zero, crossing, (symbol, 1, 0, first)), half_q, symbols)
                symbols = fma(load(zero, crossing, (symbol, 1, 1, first)), t, symbols)
            count = int(total(passed))
            sector = count if re * lines[1, 0] - im * lines[0, 0] < 0 else -count & (order - 1)
            certain_bits += cost[symbol, 0, sector]
            certain_symbols += cost[symbol, 1, sector]
        out[0, vector] = certain_bits + total(bits)
        out[1, vector] = certain_symbols + total(symbols)


@inlined
def _owens_t(a: Any, b: Any, half_q_a: Any) -> Any:
    """``T(a, b/a)`` for ``a, b >= 0``: by quadrature if ``b <= a``, else by reflection."""
    low, high = minimum(a, b), maximum(a, b)
    integral = fill(a, 0)
    for node in range(len(_NODES)):
        radius_squared = high * high + low * low * _NODES[node] ** 2
        term = gaussian(radius_squared) / maximum(radius_squared, 1e-280)
        integral = fma(_WEIGHTS[node], term, integral)
    t = integral * (high * low) * (0.5 / math.pi)
    q_b = q_function(b)
    return if_negative(a - b, half_q_a + q_b * (0.5 - 2 * half_q_a) - t, t)
