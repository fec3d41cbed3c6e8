"""The MSM program written out for SciPy. It shares no algebra with the solver or the link."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from unfolded_msm.compat.aliases import accepts_psk
from unfolded_msm.link.arrays import ArrayLike, as_array
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dac import DAC
from unfolded_msm.link.link import Link
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.qam import QAM
from unfolded_msm.lp.solution import MSMSolution, as_solution, relative_gap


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


_BOX = 1 / math.sqrt(2)
_TOLERANCE = 1e-6


def linear_program(rows: Constraints, phases: int = 4) -> dict[str, Any]:
    """The arguments of ``linprog``. A box is given as bounds, and a polygon edge by edge."""
    from scipy import sparse

    (matrix, equal), antennas = rows, rows.matrix.shape[1] // 2
    half_width = _BOX if phases == 4 else 1.0
    program = {
        "c": np.append(np.zeros(2 * antennas), -1.0),
        "bounds": np.array([(-half_width, half_width)] * (2 * antennas) + [(-np.inf, np.inf)]),
        "A_ub": matrix[~equal],
        "b_ub": np.zeros((~equal).sum()),
    }
    if equal.any():
        program |= {"A_eq": matrix[equal], "b_eq": np.zeros(equal.sum())}
    if phases > 4:
        angles = 2 * math.pi * np.arange(phases) / phases
        edges = sparse.kron(np.column_stack([np.cos(angles), np.sin(angles)]), sparse.eye(antennas))
        edges = sparse.hstack([edges, sparse.csr_array((phases * antennas, 1))])
        limits = np.full(phases * antennas, math.cos(math.pi / phases))
        program["A_ub"] = sparse.vstack([sparse.csr_array(program["A_ub"]), edges])
        program["b_ub"] = np.append(program["b_ub"], limits)
    return program


@accepts_psk
def solve_msm_reference(
    h: ArrayLike,
    s: ArrayLike,
    modulation: Constellation,
    *,
    strict: bool = True,
    phases: int | None = None,
    dac: DAC | None = None,
) -> MSMSolution:
    """:func:`solve_msm` by ``scipy.optimize.linprog``, one vector at a time and with no gradient.

    A vector converges when the gap between HiGHS's primal and dual is at most 1e-6.
    """
    link = Link.of(modulation, phases, dac=dac)
    blocks, modulation, phases = link.blocks(h, s), link.modulation, link.dac.hull.phases
    channels, symbols = (as_array(part).astype(complex) for part in (blocks.h, blocks.s))
    shape, (users, antennas) = symbols.shape[:2], channels.shape[1:]
    x, dual = np.zeros((*shape, antennas), complex), np.full((*shape, 2 * users), 0.5 / users)
    margin, bound = np.zeros(shape), np.full(shape, np.nan)
    for at in np.ndindex(shape):
        # HiGHS's tolerances are absolute, and it drops entries below 1e-9.
        peaks = np.abs(channels[at[0]]).max(axis=1)
        scale = peaks[peaks > 0].min() if peaks.any() else 1.0
        if found := _solve(constraints(channels[at[0]] / scale, symbols[at], modulation), phases):
            x[at], dual[at] = found.x, found.dual
            margin[at], bound[at] = scale * found.margin, scale * found.bound

    x_, margin_, bound_, dual_, h_ = (
        torch.as_tensor(part, device=blocks.h.device) for part in (x, margin, bound, dual, channels)
    )
    gap = relative_gap(margin_, bound_, h_)
    return as_solution(
        blocks, x_, margin_, gap, dual_.unflatten(-1, (2, users)).mT, _TOLERANCE, strict
    )


class _Answer(NamedTuple):
    x: np.ndarray
    dual: np.ndarray
    margin: float
    bound: float


def _solve(rows: Constraints, phases: int) -> _Answer | None:
    from scipy.optimize import linprog

    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(**linear_program(rows, phases), options=options)
    if not result.success:
        return None
    (matrix, equal), antennas = rows, len(result.x) // 2
    point = result.x[:-1].clip(-_BOX, _BOX) if phases == 4 else result.x[:-1]
    dual = np.empty(len(matrix))
    dual[~equal] = (-result.ineqlin.marginals[: (~equal).sum()]).clip(0)
    dual[equal] = -result.eqlin.marginals
    dual /= dual.sum()

    # The dual's value: each antenna takes the corner that suits it best.
    pull, angles = -dual @ matrix[:, :-1], math.pi * (2 * np.arange(phases) + 1) / phases
    corners = np.outer(pull[:antennas], np.cos(angles)) + np.outer(pull[antennas:], np.sin(angles))
    x = point[:antennas] + 1j * point[antennas:]
    return _Answer(x, dual, -(matrix[:, :-1] @ point).max(), corners.max(axis=1).sum())
