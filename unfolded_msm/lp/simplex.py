"""The dual simplex finish, batched in torch for any device.

It defines ``kernels/simplex_kernel.py``; ``kernels/program_kernel.py`` states the LP.
"""

import math

import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.link.constellation import Rows
from unfolded_msm.lp.program import Finish, least_margin, row_matrix
from unfolded_msm.twins.constants import (
    CLOSED,
    CRASH_PIVOT,
    FEASIBLE,
    PIVOT,
    REFINEMENTS,
    ROUNDS,
    tie_costs,
)

_ENTRIES_AT_ONCE = 2**23


def finish(h: Tensor, rows: Rows, field: Tensor, max_pivots: int) -> Finish[Tensor]:
    """Solve each program from ``field`` ``[B, S, 2N]``; ``h`` and the rows are complex128."""
    blocks, vectors, users, _ = rows.normal.shape
    chunk = max(1, _ENTRIES_AT_ONCE // (4 * users * (users + h.shape[-1])))
    parts = []
    for index in torch.arange(blocks * vectors, device=h.device).split(chunk):
        at = index // max(vectors, 1), index % max(vectors, 1)
        c = row_matrix(h[at[0]], rows.normal[at])
        parts.append(_solve(c, rows.pinned[at].flatten(1), field[at], max_pivots))
    return Finish(*(torch.cat(p).unflatten(0, (blocks, vectors)) for p in zip(*parts, strict=True)))


def _solve(c: Tensor, pinned: Tensor, field: Tensor, max_pivots: int) -> Finish[Tensor]:
    count, size, entries = c.shape
    peak = c.abs().amax((1, 2), keepdim=True)
    norms = torch.linalg.vector_norm(c / torch.where(peak > 0, peak, 1), dim=-1) * peak[:, 0]
    weakest = torch.where(norms > 0, norms, math.inf).amin(-1, keepdim=True).nan_to_num(posinf=1.0)
    norms = torch.where(norms > 0, norms, weakest)
    weight = weakest / norms
    slacks = -torch.eye(size).to(c).expand(count, size, size)
    matrix = torch.cat([c / norms[..., None], slacks, -weight[..., None]], dim=-1)
    lower = c.new_tensor([-1.0] * entries + [0.0] * size + [-math.inf]).repeat(count, 1)
    upper = -lower
    upper[:, entries:-1] = torch.where(pinned, 0.0, 2 * math.sqrt(entries))
    cost = c.new_tensor([*tie_costs(entries), *[0.0] * size, 1.0])

    basis, inverse = _crash(matrix, field)
    pivots = torch.zeros_like(basis[:, 0])
    live = torch.arange(count, device=c.device)
    x, dual = c.new_empty(count, entries), c.new_empty(count, size)
    for _ in range(ROUNDS):
        reduced = cost + _times(matrix.mT, _multipliers(matrix, cost, basis, inverse))
        value = torch.where(reduced >= 0, upper, lower).scatter(1, basis, 0.0)
        state, moving = (basis, inverse, value, reduced), live
        while len(moving := moving[pivots[moving] < max_pivots]):
            moved, *new = _pivot(*(part[moving] for part in (matrix, lower, upper, *state)))
            moving = moving[moved]
            for part, new_part in zip(state, new, strict=True):
                part[moving] = new_part[moved]
            pivots[moving] += 1

        inverse = torch.linalg.inv_ex(matrix.take_along_dim(basis[:, None], -1)).inverse
        for _ in range(1 + REFINEMENTS):
            value = value.scatter_add(1, basis, -_times(inverse, _times(matrix, value)))
        multipliers = _multipliers(matrix, cost, basis, inverse)
        weights = torch.where(pinned, multipliers, multipliers.relu()) * weight
        x[live] = value[live, :entries].clamp(-1, 1)
        dual[live] = (weights / weights.sum(-1, keepdim=True))[live]
        margin, bound = least_margin(_times(c, x), pinned, weight), _times(c.mT, dual).abs().sum(-1)
        closed = bound - margin <= CLOSED * torch.maximum(bound, 0.1 * weakest[:, 0])
        live = live[~closed[live]]
        if len(live) == 0:
            break
    return Finish(x, dual, margin, bound, basis, pivots)


def _multipliers(matrix: Tensor, cost: Tensor, basis: Tensor, inverse: Tensor) -> Tensor:
    """lambda = -B^-T c_B, with iterative refinement."""
    multipliers = torch.zeros_like(inverse[..., 0])
    for _ in range(1 + REFINEMENTS):
        error = (cost + _times(matrix.mT, multipliers)).gather(1, basis)
        multipliers = multipliers - _times(inverse.mT, error)
    return multipliers


def _crash(matrix: Tensor, field: Tensor) -> tuple[Tensor, Tensor]:
    """A basis from delta and the smallest entries of the field, and its inverse."""
    (count, size, _), entries = matrix.shape, field.shape[-1]
    each, delta = torch.arange(count, device=matrix.device), entries + size
    basis = torch.arange(entries, delta, device=matrix.device).repeat(count, 1)
    inverse = matrix[..., entries:delta].clone()
    order = torch.cat([torch.full_like(basis[:, :1], delta), field.abs().argsort(stable=True)], -1)
    for entering in order.unbind(-1):
        is_slack = (entries <= basis) & (basis < delta)
        if not is_slack.any():
            break
        direction = _times(inverse, matrix[each, :, entering])
        largest, position = (direction.abs() * is_slack).max(-1)
        usable = largest > CRASH_PIVOT
        inverse[usable] = _exchange(inverse, direction, position)[usable]
        basis[each[usable], position[usable]] = entering[usable]
    return basis, inverse


def _pivot(
    matrix: Tensor,
    lower: Tensor,
    upper: Tensor,
    basis: Tensor,
    inverse: Tensor,
    value: Tensor,
    reduced: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Which programs still had a pivot to take, and the state after it."""
    each = torch.arange(len(basis), device=basis.device)
    basic = -_times(inverse, _times(matrix, value))
    excess = torch.maximum(basic - upper.gather(1, basis), lower.gather(1, basis) - basic)
    lengths = inverse.square().sum(-1)
    score, position = torch.where(excess > FEASIBLE, excess**2 / lengths, 0).max(-1)
    leaving = basis[each, position]
    too_high = basic[each, position] > upper[each, leaving]
    row = (inverse[each, position][:, None] @ matrix)[:, 0] * torch.where(too_high, -1, 1)[:, None]

    side = (torch.where(value == upper, 1.0, -1.0) * (upper > lower)).scatter(1, basis, 0.0)
    rate = row * side
    usable = rate > PIVOT * lengths[each, position, None].sqrt()
    ratio, order = torch.where(usable, (reduced * side).relu() / rate, math.inf).sort(stable=True)
    drop = torch.where(usable, rate * (upper - lower), 0).gather(1, order).cumsum(-1)
    passed = excess[each, position, None] - drop > FEASIBLE
    stop = passed.sum(-1).clamp(max=order.shape[1] - 1)
    entering = order[each, stop]

    value = torch.where(passed.scatter(1, order, passed), upper + lower - value, value)
    value[each, leaving] = torch.where(too_high, upper[each, leaving], lower[each, leaving])
    value[each, entering] = 0.0
    reduced = reduced - (reduced[each, entering] / row[each, entering])[:, None] * row
    inverse = _exchange(inverse, _times(inverse, matrix[each, :, entering]), position)
    basis[each, position] = entering
    return (score > 0) & ratio[each, stop].isfinite(), basis, inverse, value, reduced


def _exchange(inverse: Tensor, direction: Tensor, position: Tensor) -> Tensor:
    each = torch.arange(len(position), device=position.device)
    pivot_row = inverse[each, position] / direction[each, position, None]
    inverse = inverse - direction[:, :, None] * pivot_row[:, None]
    inverse[each, position] = pivot_row
    return inverse


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


twins.watch(globals())
