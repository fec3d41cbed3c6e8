"""The MSM program as the simplex sees it, and products with its matrix.

With unit rows and the unit box the program is

    maximise delta  subject to  C x - t - w delta = 0,  |x| <= 1,  0 <= t <= t_max.

Variables are numbered: the 2N entries of x, the 2M slacks t, then delta, which is always basic.
``t_max`` is 0 for a pinned row. Elsewhere it never binds,
but with every other variable boxed any basis is dual feasible once each
nonbasic variable sits on the side its reduced cost asks for. So a rough guess can start it.
C is never formed: row ``2m + i`` is ``Re(conj(normal) Hn[m] x)`` for that row's normal.
"""

import math
from typing import NamedTuple

import numpy as np

from unfolded_msm.kernels.channel import transposed, unit_rows
from unfolded_msm.kernels.compiling import inlined, loop, routine
from unfolded_msm.kernels.dense import combine_rows, padded_zeros


class Program(NamedTuple):
    """One vector's program. Only ``normals`` and the slacks' bounds change within a block."""

    rows: np.ndarray  # [2M, 2N] to_real(conj(Hn[m])) and to_real(j conj(Hn[m]))
    columns: np.ndarray  # its transpose
    normals: np.ndarray  # [2, 2M] real and imaginary part of each row's normal
    weight: np.ndarray  # [2M] w
    norms: np.ndarray  # [2M + 1] of the caller's rows, then the smallest that is not zero
    lower: np.ndarray
    upper: np.ndarray
    cost: np.ndarray
    received: np.ndarray  # scratch


@routine
def new_program(h: np.ndarray, costs: np.ndarray) -> Program:
    users, antennas = h.shape
    size, entries = 2 * users, 2 * antennas
    unit, user_norms, scale = unit_rows(h)
    rows = padded_zeros(size, entries)
    for m in range(users):
        for n in range(antennas):
            real, imag = unit[m, n], unit[users + m, n]
            rows[2 * m, 2 * n] = rows[2 * m + 1, 2 * n + 1] = real
            rows[2 * m, 2 * n + 1], rows[2 * m + 1, 2 * n] = -imag, imag

    weakest = math.inf
    for norm in user_norms:
        weakest = min(weakest, norm) if norm > 0 else weakest
    weakest = weakest if weakest < math.inf else 1.0
    weight, norms = np.empty(size), np.empty(size + 1)
    for i in range(size):
        norm = user_norms[i // 2]
        weight[i], norms[i] = (weakest / norm if norm > 0 else 1.0), norm * scale
    norms[size] = weakest * scale

    variables = entries + size + 1
    lower, upper, cost = np.empty(variables), np.empty(variables), np.zeros(variables)
    for j in range(entries):
        lower[j], upper[j], cost[j] = -1.0, 1.0, costs[j]
    lower[-1], upper[-1], cost[-1] = -math.inf, math.inf, 1.0
    return Program(
        rows,
        transposed(rows, entries),
        np.empty((2, size)),
        weight,
        norms,
        lower,
        upper,
        cost,
        padded_zeros(1, size)[0],
    )


@loop
def times_matrix(program: Program, weights: np.ndarray, out: np.ndarray) -> None:
    """``out = weights @ [C, -I]``."""
    size, entries = len(program.weight), len(program.columns)
    received = program.received
    for m in range(0, size, 2):
        for part in range(2):
            normal = program.normals[part]
            received[m + part] = weights[m] * normal[m] + weights[m + 1] * normal[m + 1]
    combine_rows(received, program.rows, out)
    for i in range(size):
        out[entries + i] = -weights[i]


@loop
def constraints(program: Program, point: np.ndarray, out: np.ndarray) -> None:
    """``out = -(C x - t - w delta)``."""
    size, entries = len(program.weight), len(program.columns)
    combine_rows(point, program.columns, program.received)
    _margins(program, program.received, out)
    for i in range(size):
        out[i] = point[entries + i] + program.weight[i] * point[entries + size] - out[i]


@inlined
def _margins(program: Program, received: np.ndarray, out: np.ndarray) -> None:
    for m in range(len(program.weight) // 2):
        for i in (2 * m, 2 * m + 1):
            out[i] = (
                program.normals[0, i] * received[2 * m]
                + program.normals[1, i] * received[2 * m + 1]
            )


@loop
def column(program: Program, variable: int, out: np.ndarray) -> None:
    """One column of ``[C, -I, -w]``."""
    size, entries = len(program.weight), len(program.columns)
    if variable < entries:
        _margins(program, program.columns[variable], out)
    else:
        for i in range(size):
            is_delta = variable == entries + size
            out[i] = -program.weight[i] if is_delta else -1.0 * (variable == entries + i)


@loop
def set_rows(program: Program, normal: np.ndarray, pinned: np.ndarray) -> None:
    """Turn the program to one symbol vector."""
    entries = len(program.columns)
    for i in range(len(program.weight)):
        program.normals[0, i], program.normals[1, i] = normal[i].real, normal[i].imag
        program.lower[entries + i] = 0.0
        program.upper[entries + i] = 0.0 if pinned[i] else 2 * math.sqrt(entries)
