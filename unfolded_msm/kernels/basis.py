"""The simplex basis: building it, inverting it, and solving with it."""

from typing import NamedTuple

import numpy as np

from unfolded_msm.kernels.compiling import inlined, loop, routine
from unfolded_msm.kernels.dense import (
    GROUP,
    combine_rows,
    dot,
    exchange,
    exchange_in_row,
    padded_zeros,
)
from unfolded_msm.kernels.lanes import doubles, fma, least, load, magnitude, minimum, store
from unfolded_msm.kernels.program_kernel import Program, column, times_matrix
from unfolded_msm.kernels.ranking import NEVER, make_key, new_keys, pop_smallest
from unfolded_msm.twins.constants import CRASH_PIVOT


class State(NamedTuple):
    """The basis and what depends on it."""

    basis: np.ndarray  # [2M] the variable at each position
    inverse: np.ndarray  # the transpose of the basis matrix's inverse
    value: np.ndarray  # of nonbasic variables; zero for basic ones
    side: np.ndarray  # +1 at the upper bound, -1 at the lower, 0 if basic or fixed
    reduced: np.ndarray  # reduced costs
    residual: np.ndarray  # [2M] minus the constraints' left side at `value`
    basic: np.ndarray  # [2M] values of the basic variables
    row: np.ndarray  # scratch, one entry per variable
    keys: np.ndarray
    scratch: np.ndarray  # [4, 2M]
    replaced: np.ndarray  # scratch, for positions


@routine
def new_state(size: int, entries: int) -> State:
    long, short = padded_zeros(4, entries + size + 1), padded_zeros(2, size)
    return State(
        np.empty(size, np.int64),
        padded_zeros(size, size),
        long[0],
        long[1],
        long[2],
        short[0],
        short[1],
        long[3],
        new_keys(entries + size),
        padded_zeros(4, size),
        np.empty(size, np.int64),
    )


@loop
def crash(program: Program, state: State, field: np.ndarray) -> None:
    """Build a basis from delta and the field's smallest entries, passing over dependent ones.

    While a slack is basic, its row of the transposed inverse is still ``-e_i``. So only the rows of
    the slacks replaced so far are read and updated, which halves the work.
    """
    size, entries = len(state.basis), len(field)
    direction, slack_sign = state.scratch[1], state.scratch[3]
    _reset_to_slacks(program, state)
    for i in range(size):
        slack_sign[i], state.keys[entries + i] = -1.0, NEVER
    for j in range(entries):
        state.keys[j] = make_key(field[j], j)

    entering, count = entries + size, 0
    while count < size and entering >= 0:
        position = _first_direction(program, state, entering, state.replaced[:count])
        if position >= 0:
            state.basis[position], slack_sign[position] = entering, 0.0
            state.replaced[count], count, scale = position, count + 1, 1 / direction[position]
            for row in state.replaced[:count]:
                exchange_in_row(state.inverse, row, direction, position, scale)
        entering = pop_smallest(state.keys, entries)


@inlined
def _first_direction(program: Program, state: State, variable: int, replaced: np.ndarray) -> int:
    """:func:`find_direction` during the crash. Returns the slack with the largest pivot, or -1."""
    direction, entering, slack_sign = state.scratch[1], state.scratch[2], state.scratch[3]
    column(program, variable, entering)
    lowest = zero = doubles()
    for first in range(0, len(direction), GROUP):
        sign = load(zero, slack_sign, (first,))
        sum_ = sign * load(zero, entering, (first,))
        for row in replaced:
            sum_ = fma(entering[np.uint64(row)], load(zero, state.inverse, (row, first)), sum_)
        store(sum_, direction, (first,))
        lowest = minimum(sign * magnitude(sum_), lowest)
    largest, size = -least(lowest), len(state.basis)
    position = size
    for i in range(size):
        position = min(position, i if slack_sign[i] * abs(direction[i]) == -largest else size)
    return position if largest > CRASH_PIVOT else -1


@routine
def refresh_inverse(program: Program, state: State) -> None:
    """Invert the basis from scratch, with partial pivoting."""
    size, direction, variables = len(state.basis), state.scratch[1], state.basis.copy()
    _reset_to_slacks(program, state)
    state.basis[:] = -1
    for variable in variables:
        find_direction(program, state, variable)
        position, largest = 0, -1.0
        for i in range(size):
            if state.basis[i] < 0 and not abs(direction[i]) <= largest:
                position, largest = i, abs(direction[i])
        exchange(state.inverse, direction, position)
        state.basis[position] = variable


@inlined
def find_direction(program: Program, state: State, variable: int) -> None:
    """``scratch[1] = B^-1 column``."""
    column(program, variable, state.scratch[2])
    combine_rows(state.scratch[2], state.inverse, state.scratch[1])


@loop
def find_multipliers(program: Program, state: State, refinements: int, out: np.ndarray) -> None:
    """lambda = -B^-T c_B."""
    size, delta, error = len(state.basis), len(program.cost) - 1, state.scratch[2]
    for i in range(size):
        error[i], out[i] = program.cost[state.basis[i]], 0.0
    for turn in range(1 + refinements):
        if turn > 0:
            times_matrix(program, out, state.row)
            state.row[delta] = -dot(program.weight, out, size)
            for position, variable in enumerate(state.basis):
                error[position] = program.cost[variable] + state.row[variable]
        for i in range(size):
            out[i] -= dot(state.inverse[i], error, size)


@loop
def _reset_to_slacks(program: Program, state: State) -> None:
    for i in range(len(state.basis)):
        for position in range(state.inverse.shape[1]):
            state.inverse[i, position] = 0.0
        state.basis[i], state.inverse[i, i] = program.entries + i, -1.0
