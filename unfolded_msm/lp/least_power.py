"""Constructive interference with ideal DACs: the MSM program's rows at the least power.

Scaled to ``|x|^2 = N``, that x has the largest smallest margin. It is a least-distance program,
which Lawson and Hanson ("Solving Least Squares Problems") reduce to non-negative least squares.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.gains import unit_gain, unit_mean_square
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import per_subcarrier
from unfolded_msm.lp.program import least_margin, row_combination, row_values
from unfolded_msm.lp.solution import MSMSolution, relative_gap
from unfolded_msm.twins.constants import SILENT

_TOLERANCE = 1e-6
_FEASIBLE = 1e-12  # a smaller squared residual means that no x has positive margins


class Programs(NamedTuple):
    """For ``h`` at unit gain. Only the users' span helps, so ``x_f = span_f u_f``.

    That keeps lengths, and ``u`` ``[B, S, F, at most M]`` is far smaller than x.
    """

    u: Tensor  # the shortest with the margins of s itself
    fit: Tensor  # the shortest of those that fit s best
    dual: Tensor
    span: Tensor  # [B, F, N, at most M]
    channel: Tensor  # h span

    def x_of(self, u: Tensor, link: Link) -> Tensor:
        """``[B, S, T N]``."""
        return link.waveform.to_time(per_subcarrier(self.span, u)).flatten(2)


def least_power(h: Tensor, s: Tensor, link: Link, spares_power: bool = False) -> Programs:
    """Each subcarrier is a program of its own. Where none is feasible, x is the fit.

    With more users than antennas, one may be feasible only at a far higher power than the fit has.
    That is left out too if ``spares_power``.
    """
    matrices = unit_gain(link.matrices(h).to(torch.complex128))[0]
    span, triangle = torch.linalg.qr(matrices.mH)
    symbols = link.modulation.nearest(s).reshape(*s.shape[:2], *matrices.shape[1:3])
    fitted = per_subcarrier(torch.linalg.pinv(triangle.mH), symbols)
    normal, pinned = map(as_array, link.modulation.rows(symbols))
    reduced, u, dual = as_array(triangle.mH), as_array(fitted).copy(), np.zeros(normal.shape)
    for b, v, f in np.ndindex(symbols.shape[:3]):
        rows = (normal[b, v, f, :, :, None] * reduced[b, f, :, None].conj()).view(float)
        rows = rows.reshape(-1, rows.shape[-1]) / link.modulation.half_distance
        scale = float(np.linalg.norm(u[b, v, f]))
        found = _least_distance(rows, pinned[b, v, f].ravel(), scale)
        if found and not (spares_power and np.linalg.norm(found[0]) > scale):
            u[b, v, f], dual[b, v, f] = found[0].view(complex), found[1].reshape(-1, 2)
    solved = torch.from_numpy(u).to(span)
    return Programs(solved, fitted, torch.from_numpy(dual).to(h.device), span, triangle.mH)


def _least_distance(
    rows: np.ndarray, pinned: np.ndarray, scale: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The shortest u with ``rows @ u >= 1``, whose length is about ``scale``; and its dual."""
    from scipy.optimize import nnls

    norms = np.linalg.norm(rows, axis=1)
    weight = (norms > SILENT) / norms.clip(SILENT)  # a silent user is left out
    if not scale or not weight.any():
        return None
    columns = np.vstack([rows.T, np.full(len(rows), 1 / scale)]) * weight
    last = np.eye(len(columns))[-1]
    both_ways = np.hstack([columns, -columns[:, pinned]])
    multipliers, residual = nnls(both_ways, last, maxiter=100 * both_ways.shape[1])
    if residual**2 < _FEASIBLE:
        return None
    dual = multipliers[: len(rows)].copy()
    dual[pinned] -= multipliers[len(rows) :]
    dual *= weight * scale / residual**2
    return rows.T @ dual, dual


def solve_ci(h: Tensor, s: Tensor, link: Link) -> MSMSolution:
    """For checked inputs: x at unit mean power in each vector, with its proof."""
    programs = least_power(h, s, link)
    x, dual = programs.x_of(programs.u, link), programs.dual
    x, channel = unit_mean_square(x, (-1,)), link.operator(h.to(torch.complex128))
    rows = link.modulation.rows(link.modulation.nearest(s).flatten(2))
    margin = least_margin(row_values(channel(x), rows.normal).flatten(2), rows.pinned.flatten(2))
    dual = dual.flatten(2, 3) / dual.sum((2, 3, 4))[..., None, None].clamp(min=1e-300)
    direction = channel.adjoint(row_combination(dual, rows.normal))
    bound = torch.linalg.vector_norm(direction, dim=-1) * x.shape[-1] ** 0.5
    gap = relative_gap(margin, bound, channel.matrices.flatten(1, 2))
    margin, gap, dual = (part.to(h.real.dtype) for part in (margin, gap, dual.reshape(*s.shape, 2)))
    return MSMSolution(link.samples(x).to(h.dtype), margin, gap, gap <= _TOLERANCE, dual)
