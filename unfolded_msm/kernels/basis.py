"""The simplex basis: building it, inverting it, and solving with it."""

from typing import NamedTuple

import numpy as np

from unfolded_msm.constants import CRASH_PIVOT
from unfolded_msm.kernels.compiling import inlined, loop, routine
from unfolded_msm.kernels.dense import combine_rows, dot, exchange, padded_zeros
from unfolded_msm.kernels.program_kernel import Program, column, times_matrix
from unfolded_msm.kernels.ranking import make_key, pop_smallest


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
    scratch: np.ndarray  # [3, 2M]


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
        np.empty(entries + size, np.int64),
        padded_zeros(3, size),
    )


@routine
def crash(program: Program, state: State, field: np.ndarray) -> None:
    """Build a basis from delta and the field's smallest entries, passing over dependent ones."""
    size, entries = len(state.basis), len(field)
    delta, direction = entries + size, state.scratch[1]
    _reset_to_slacks(program, state)
    for j in range(entries):
        state.keys[j] = make_key(abs(field[j]), j)

    entering, slacks = delta, size
    for _ in range(entries + 1):
        find_direction(program, state, entering)
        position, largest = -1, CRASH_PIVOT
        for i in range(size):
            if entries <= state.basis[i] < delta and abs(direction[i]) > largest:
                position, largest = i, abs(direction[i])
        if position >= 0:
            exchange(state.inverse, direction, position)
            state.basis[position] = entering
            slacks -= 1
        entering = pop_smallest(state.keys, entries)
        if slacks == 0 or entering < 0:
            break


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
        state.basis[i], state.inverse[i, i] = len(program.columns) + i, -1.0
