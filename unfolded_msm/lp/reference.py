"""The MSM program as Jedda et al. write it, for SciPy. It shares no algebra with the solver."""

import math

import numpy as np
import torch

from unfolded_msm.link.arrays import ArrayLike, as_array
from unfolded_msm.link.inputs import as_batch
from unfolded_msm.link.psk import PSK
from unfolded_msm.lp.solution import MSMSolution, as_solution, relative_gap

_BOX = 1 / math.sqrt(2)
_TOLERANCE = 1e-6


def paper_constraints(h: np.ndarray, s: np.ndarray, order: int) -> np.ndarray:
    """The matrix of ``matrix @ [Re x, Im x, delta] <= 0`` for one channel and one symbol vector.

    These are the paper's rows times ``cos(theta)``, which keeps them finite for BPSK.
    """
    modified = np.diag(s.conj()) @ h
    a = np.hstack([modified.real, -modified.imag])
    b = np.hstack([modified.imag, modified.real])
    sin, cos, ones = math.sin(math.pi / order), math.cos(math.pi / order), np.ones((len(s), 1))
    return np.block([[cos * b - sin * a, ones], [-cos * b - sin * a, ones]])


def paper_objective(antennas: int) -> tuple[np.ndarray, np.ndarray]:
    """The cost to minimise and the ``[variables, 2]`` bounds, over ``[Re x, Im x, delta]``."""
    bounds = np.array([(-_BOX, _BOX)] * (2 * antennas) + [(-np.inf, np.inf)])
    return np.append(np.zeros(2 * antennas), -1.0), bounds


def solve_msm_reference(
    h: ArrayLike, s: ArrayLike, psk: PSK, *, strict: bool = True
) -> MSMSolution:
    """:func:`solve_msm` by ``scipy.optimize.linprog``, one vector at a time and with no gradient.

    A vector converges when the gap between HiGHS's primal and dual is at most 1e-6.
    """
    from scipy.optimize import linprog

    batch = as_batch(h, s, psk)
    channels, symbols = (as_array(part).astype(complex) for part in (batch.h, batch.s))
    shape, (users, antennas) = symbols.shape[:2], channels.shape[1:]
    x, dual = np.zeros((*shape, antennas), complex), np.full((*shape, 2 * users), 0.5 / users)
    margin, bound = np.zeros(shape), np.full(shape, np.nan)
    cost, bounds = paper_objective(antennas)
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    for at in np.ndindex(shape):
        # HiGHS's tolerances are absolute, and it drops entries below 1e-9.
        peaks = np.abs(channels[at[0]]).max(axis=1)
        scale = peaks[peaks > 0].min() if peaks.any() else 1.0
        matrix = paper_constraints(channels[at[0]] / scale, symbols[at], psk.order)
        result = linprog(cost, matrix, np.zeros(2 * users), bounds=bounds, options=options)
        if result.success:
            point, weights = result.x[:-1].clip(-_BOX, _BOX), (-result.ineqlin.marginals).clip(0)
            x[at], dual[at] = point[:antennas] + 1j * point[antennas:], weights / weights.sum()
            margin[at] = -scale * (matrix[:, :-1] @ point).max()
            bound[at] = scale * _BOX * np.abs(dual[at] @ matrix[:, :-1]).sum()

    x_, margin_, bound_, dual_, h_ = (
        torch.as_tensor(part, device=batch.h.device) for part in (x, margin, bound, dual, channels)
    )
    gap = relative_gap(margin_, bound_, h_)
    return as_solution(
        batch, x_, margin_, gap, dual_.unflatten(-1, (2, users)).mT, _TOLERANCE, strict
    )
