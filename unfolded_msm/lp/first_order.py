"""The MSM program by the first-order iteration alone, as OFDM is too large for the simplex."""

import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.link.arrays import parts_of
from unfolded_msm.link.gains import unit_gain
from unfolded_msm.link.link import Link
from unfolded_msm.lp.fused import InPlace, has_kernel
from unfolded_msm.lp.iteration import Iteration, State, plain_scalars
from unfolded_msm.lp.program import least_margin, row_values
from unfolded_msm.lp.solution import MSMSolution, relative_gap

TOLERANCE = 0.02
"""The gap closes as one over the iterations. The signs settle long before it has closed."""
ROUGH_TOLERANCE = 0.15
"""Enough for a teacher."""
_ROUND, _MOST_ROUNDS = 50, 20
_REACH = 1.0  # the matched filter's amplitude bounds the LP's, and a lower target converges sooner


@torch.no_grad()
def solve_first_order(h: Tensor, s: Tensor, link: Link, tolerance: float) -> MSMSolution:
    """For checked inputs. Each OFDM symbol stops once its gap is within the tolerance."""
    scaled, amplitude = unit_gain(h)
    scaled, symbols = scaled.to(torch.complex64), s.to(torch.complex64)
    iteration = (InPlace if has_kernel(twins.ITERATION, link, h) else Iteration)(
        scaled, symbols, link, plain_scalars(1, _REACH)
    )
    state, found = iteration.start(), None
    for _ in range(_MOST_ROUNDS):
        for _ in range(_ROUND):
            state = iteration.step(state, 0)
        latest = _certified(iteration, state, scaled, symbols, tolerance)
        found = found or latest
        unfinished = ~found.converged
        for name, kept in vars(found).items():
            kept[unfinished] = getattr(latest, name)[unfinished]
        if found.converged.all():
            break
    assert found is not None
    return MSMSolution(
        link.samples(found.x).to(h.dtype),
        found.margin * amplitude.flatten(1),
        found.gap.to(h.real.dtype),
        found.converged,
        found.dual.unflatten(2, s.shape[2:]).to(h.real.dtype),
    )


def _certified(
    iteration: Iteration, state: State, h: Tensor, s: Tensor, tolerance: float
) -> MSMSolution:
    """x, its margin, its gap to the bound that the state's dual gives, and that dual."""
    link, x, s = iteration.link, iteration.output(state), s.flatten(2)
    channel, rows = link.operator(h), link.modulation.rows(s)
    margin = least_margin(row_values(channel(x), rows.normal).flatten(2), rows.pinned.flatten(2))

    # Every row is worth the half distance at y = s, which gives the sum of their weights.
    norms = torch.linalg.vector_norm(h, dim=-1).flatten(1)[:, None]
    combination = torch.where(norms > 0, iteration.pull(state) / norms, 0)
    weights = torch.linalg.vecdot(s, combination).real / link.modulation.half_distance
    combination = combination / weights.clamp(min=1e-30)[..., None]
    direction = channel.adjoint(combination)
    bound = torch.linalg.vecdot(direction, link.dac.hull.round(direction)).real
    bound = torch.where(weights > 0, bound, torch.inf)
    dual = torch.linalg.pinv(parts_of(rows.normal).mT) @ parts_of(combination)[..., None]
    gap = relative_gap(margin, bound, channel.matrices.flatten(1, 2))
    return MSMSolution(x, margin, gap.clamp(max=1), gap <= tolerance, dual[..., 0])
