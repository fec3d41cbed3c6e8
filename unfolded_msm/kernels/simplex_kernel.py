"""A bound-flipping dual simplex for the MSM program. Twin: ``lp.simplex.finish``.

``program.py`` states the form of the LP.
"""

import math
from typing import Any

import numpy as np

from unfolded_msm.kernels.basis import (
    State,
    crash,
    find_direction,
    find_multipliers,
    new_state,
    refresh_inverse,
)
from unfolded_msm.kernels.compiling import inlined, kernel, loop, routine
from unfolded_msm.kernels.dense import (
    add_multiple,
    combine_rows,
    dot,
    exchange,
    squared_column_norms,
)
from unfolded_msm.kernels.program_kernel import (
    Program,
    column,
    constraints,
    new_program,
    set_rows,
    times_matrix,
)
from unfolded_msm.kernels.ranking import NEVER, make_key, pop_smallest
from unfolded_msm.kernels.threads import run_split
from unfolded_msm.twins.constants import CLOSED, FEASIBLE, PIVOT, REFINEMENTS, ROUNDS, tie_costs


def solve(
    h: np.ndarray, normal: np.ndarray, pinned: np.ndarray, guess: np.ndarray, max_pivots: int
) -> tuple[np.ndarray, ...]:
    """The fields of ``lp.program.Finish``, from the iteration's ``guess`` ``[B, S, N]``.

    ``h`` is ``[B, M, N]``, and the rows' ``normal`` and ``pinned`` are ``[B, S, 2M]``.
    """
    arguments = arguments_of(h, normal, pinned, guess, max_pivots)
    run_split(solve_range, math.prod(normal.shape[:2]), 4, *arguments)
    return arguments[-1]


def arguments_of(
    h: np.ndarray, normal: np.ndarray, pinned: np.ndarray, guess: np.ndarray, max_pivots: int
) -> tuple[Any, ...]:
    """Those of the kernel after its range, with the outputs last. Their types never vary."""
    field, shape = guess.view(np.float32), normal.shape[:2]
    out = (
        np.empty(field.shape),
        np.empty(normal.shape),
        np.empty(shape),
        np.empty(shape),
        np.empty(normal.shape, np.int64),
        np.empty(shape, np.int64),
    )
    inputs = (np.require(part, requirements=["C", "W"]) for part in (h, normal, pinned, field))
    return *inputs, tie_costs(field.shape[-1]), int(max_pivots), out


@kernel("the simplex")
def solve_range(
    first: int,
    last: int,
    h: np.ndarray,
    normal: np.ndarray,
    pinned: np.ndarray,
    field: np.ndarray,
    costs: np.ndarray,
    max_pivots: int,
    out: tuple[np.ndarray, ...],
) -> None:
    _, vectors, size = normal.shape
    x, dual, margins, bounds, basis, pivot_counts = out
    state = new_state(size, field.shape[2])
    while first < last:
        block, begin = divmod(first, vectors)
        end = min(vectors, begin + last - first)
        first += end - begin
        program = new_program(h[block], costs)
        for vector in range(begin, end):
            at = block, vector
            set_rows(program, normal[at], pinned[at])
            crash(program, state, field[at])
            pivots = 0
            for turn in range(ROUNDS):
                refinements = REFINEMENTS if turn else 0
                _price(program, state, refinements)
                pivots += _optimise(program, state, max_pivots - pivots)
                margin, bound = _certify(program, state, refinements, x[at], dual[at])
                if bound - margin <= CLOSED * max(bound, 0.1 * program.norms[size]):
                    break
                refresh_inverse(program, state)
            margins[at], bounds[at], pivot_counts[at] = margin, bound, pivots
            for i in range(size):
                basis[at][i] = state.basis[i]


@routine
def _optimise(program: Program, state: State, max_pivots: int) -> int:
    """Pivot until the basic variables respect their bounds; return the number of pivots."""
    pivots = 0
    while True:
        combine_rows(state.residual, state.inverse, state.basic)
        position = _most_infeasible(program, state)
        if position < 0 or pivots == max_pivots or not _pivot(program, state, position):
            return pivots
        pivots += 1


@loop
def _price(program: Program, state: State, refinements: int) -> None:
    """Compute the reduced costs, and put each nonbasic variable on the side they ask for."""
    find_multipliers(program, state, refinements, state.scratch[0])
    times_matrix(program, state.scratch[0], state.reduced)
    for j in range(len(program.cost) - 1):
        state.reduced[j] += program.cost[j]
        side = 1.0 if state.reduced[j] >= 0 else -1.0
        state.side[j] = side if program.upper[j] > program.lower[j] else 0.0
        state.value[j] = program.upper[j] if side > 0 else program.lower[j]
    for variable in state.basis:
        state.side[variable] = state.value[variable] = 0.0
    constraints(program, state.value, state.residual)


@loop
def _most_infeasible(program: Program, state: State) -> int:
    """The position to leave, by dual steepest edge; -1 if the basis is optimal."""
    size, lengths = len(state.basis), state.scratch[0]
    squared_column_norms(state.inverse, lengths)
    chosen, best = -1, 0.0
    for position in range(size):
        variable, value = state.basis[position], state.basic[position]
        excess = max(value - program.upper[variable], program.lower[variable] - value)
        score = excess**2 / lengths[position] if excess > FEASIBLE else 0.0
        if score > best:
            chosen, best = position, score
    return chosen


@loop
def _pivot(program: Program, state: State, position: int) -> bool:
    """Send one basic variable to the bound it breaks, along the longest step the dual allows."""
    size, count = len(state.basis), len(program.cost) - 1
    leaving, value = state.basis[position], state.basic[position]
    side = 1.0 if value > program.upper[leaving] else -1.0
    bound = program.upper[leaving] if side > 0 else program.lower[leaving]
    inverse_row, row = state.scratch[0], state.row
    for i in range(size):
        inverse_row[i] = -side * state.inverse[i, position]
    smallest_pivot = PIVOT * math.sqrt(dot(inverse_row, inverse_row, size))
    times_matrix(program, inverse_row, row)

    # Each breakpoint passed flips a variable and lowers the slope; the last one enters the basis.
    for j in range(count):
        rate = row[j] * state.side[j]
        ratio = max(state.reduced[j] * state.side[j], 0.0) / rate
        state.keys[j] = make_key(ratio, j) if rate > smallest_pivot else NEVER
    slope = abs(value - bound)
    while True:
        entering = pop_smallest(state.keys, count)
        if entering < 0:
            return False
        width = program.upper[entering] - program.lower[entering]
        slope -= abs(row[entering]) * width
        if slope <= FEASIBLE:
            break
        _move(program, state, entering, state.value[entering] - state.side[entering] * width)
        state.side[entering] = -state.side[entering]

    step = state.reduced[entering] / row[entering]
    add_multiple(state.reduced, -step, row)
    _move(program, state, leaving, bound)
    _move(program, state, entering, 0.0)
    state.reduced[leaving] = side * step
    state.side[leaving] = side if program.upper[leaving] > program.lower[leaving] else 0.0
    state.side[entering] = 0.0
    find_direction(program, state, entering)
    exchange(state.inverse, state.scratch[1], position)
    state.basis[position] = entering
    return True


@loop
def _certify(
    program: Program, state: State, refinements: int, x: np.ndarray, dual: np.ndarray
) -> tuple[float, float]:
    """Write a feasible primal and dual, and return the two objectives, computed afresh."""
    size, entries = len(state.basis), len(x)
    point, error, correction = state.value, state.scratch[0], state.scratch[1]
    for position in range(size):
        point[state.basis[position]] = state.basic[position]
    for _ in range(refinements):
        constraints(program, point, error)
        combine_rows(error, state.inverse, correction)
        for position in range(size):
            point[state.basis[position]] += correction[position]
    for j in range(len(program.cost)):
        point[j] = min(max(point[j], -1.0), 1.0) if j < entries else 0.0
    for j in range(entries):
        x[j] = point[j]
    constraints(program, point, error)
    least = math.inf
    for i in range(size):
        least = min(least, -error[i] * program.norms[i])
    margin = least
    for i in range(size):
        if program.upper[entries + i] == 0:  # a pinned row that lies off the others counts against
            margin = min(margin, least + (error[i] * program.norms[i] + least) * program.weight[i])

    multipliers, total = state.scratch[0], 0.0
    find_multipliers(program, state, refinements, multipliers)
    for i in range(size):
        if program.upper[entries + i] > 0:
            multipliers[i] = max(multipliers[i], 0.0)
        dual[i] = multipliers[i] * program.weight[i]
        total += dual[i]
    times_matrix(program, multipliers, state.row)
    bound = 0.0
    for j in range(entries):
        bound += abs(state.row[j])
    for i in range(size):
        dual[i] /= total
    return margin, bound / total * program.norms[size]


@inlined
def _move(program: Program, state: State, variable: int, value: float) -> None:
    column(program, variable, state.scratch[2])
    add_multiple(state.residual, state.value[variable] - value, state.scratch[2])
    state.value[variable] = value
