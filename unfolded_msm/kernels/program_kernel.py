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

from unfolded_msm.kernels.channel import unit_rows
from unfolded_msm.kernels.compiling import inlined, loop, routine
from unfolded_msm.kernels.dense import GROUP, combine_complex_rows, padded_zeros
from unfolded_msm.kernels.lanes import doubles, fma, load, store, times_j


class Program(NamedTuple):
    """One vector's program. Only ``normals`` and the slacks' bounds change within a block."""

    entries: int  # 2N
    rows: np.ndarray  # [M, 2N] to_real(conj(Hn))
    columns: np.ndarray  # [N, 2M] to_real(Hn^T)
    normals: np.ndarray  # [2, 2M] real and imaginary part of each row's normal
    mixes: np.ndarray  # [2, 2M] the same, as C x's factors of to_real(y) and of to_real(j y)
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
    rows, columns = padded_zeros(users, entries), padded_zeros(antennas, size)
    for m in range(users):
        for n in range(antennas):
            rows[m, 2 * n], rows[m, 2 * n + 1] = unit[m, n], -unit[users + m, n]
            columns[n, 2 * m], columns[n, 2 * m + 1] = unit[m, n], unit[users + m, n]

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
        entries,
        rows,
        columns,
        np.empty((2, size)),
        padded_zeros(2, size),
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
    size, entries = len(program.weight), program.entries
    received = program.received
    for m in range(0, size, 2):
        for part in range(2):
            normal = program.normals[part]
            received[m + part] = weights[m] * normal[m] + weights[m + 1] * normal[m + 1]
    combine_complex_rows(received, program.rows, out)
    for i in range(size):
        out[entries + i] = -weights[i]


@loop
def constraints(program: Program, point: np.ndarray, out: np.ndarray) -> None:
    """``out = -(C x - t - w delta)``."""
    size, entries = len(program.weight), program.entries
    combine_complex_rows(point, program.columns, program.received)
    _margins(program, program.received, False, out)
    for i in range(size):
        out[i] = point[entries + i] + program.weight[i] * point[entries + size] - out[i]


@inlined
def _margins(program: Program, received: np.ndarray, is_turned: bool, out: np.ndarray) -> None:
    """The rows' values at the received points, or at j times them."""
    zero = doubles()
    for first in range(0, len(received), GROUP):
        y = load(zero, received, (first,))
        y = times_j(y) if is_turned else y
        same, other = load(zero, program.mixes, (0, first)), load(zero, program.mixes, (1, first))
        store(fma(same, y, other * times_j(y)), out, (first,))


@loop
def column(program: Program, variable: int, out: np.ndarray) -> None:
    """One column of ``[C, -I, -w]``."""
    size, entries = len(program.weight), program.entries
    if variable < entries:
        _margins(program, program.columns[variable >> 1], variable & 1 == 1, out)
    else:
        for i in range(size):
            is_delta = variable == entries + size
            out[i] = -program.weight[i] if is_delta else -1.0 * (variable == entries + i)


@loop
def set_rows(program: Program, normal: np.ndarray, pinned: np.ndarray) -> None:
    """Turn the program to one symbol vector."""
    entries = program.entries
    for i in range(len(program.weight)):
        program.normals[0, i], program.normals[1, i] = normal[i].real, normal[i].imag
        mix = normal[i] * -1j if i % 2 else normal[i]
        program.mixes[0, i], program.mixes[1, i] = mix.real, -mix.imag
        program.lower[entries + i] = 0.0
        program.upper[entries + i] = 0.0 if pinned[i] else 2 * math.sqrt(entries)
