"""A bound-flipping dual simplex for the MSM program. Twin: ``lp.simplex.finish``.

With unit rows and the unit box the program is

    maximise delta  subject to  C x - t - w delta = 0,  |x| <= 1,  0 <= t <= t_max.

Variables are numbered: the 2N entries of x, the 2M slacks t, then delta, which is always basic.
``t_max`` never binds, but with every other variable boxed any basis is dual feasible once each
nonbasic variable sits on the side its reduced cost asks for. So a rough guess can start it.
C is never formed: row ``2m + i`` is ``Re(conj(normal) Hn[m] x)`` for a threshold's unit normal.
"""

import math
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from unfolded_msm.kernels import iteration
from unfolded_msm.kernels.channel import unit_rows
from unfolded_msm.kernels.compiling import inlined, kernel, loop, routine
from unfolded_msm.kernels.dense import (
    add_multiple,
    combine_rows,
    dot,
    exchange,
    padded_zeros,
    squared_column_norms,
)
from unfolded_msm.kernels.ranking import NEVER, make_key, pop_smallest
from unfolded_msm.kernels.threads import run_split

FEASIBLE = 1e-11
"""How far a basic variable may lie outside its bounds."""
PIVOT = 1e-9
"""The smallest usable pivot, relative to the norm of its row of the inverse."""
CRASH_PIVOT = 1e-4
"""The smallest pivot taken while building the first basis, where there is a choice."""
CLOSED = 1e-9
"""A relative gap above this means that small pivots have spoilt the inverse."""
ROUNDS = 3
"""How often a vector is optimised, with the inverse refreshed in between."""
TIE_BREAK = 1e-13
"""Size of the costs put on x so that ties cannot make the method cycle."""

Array = TypeVar("Array")


def tie_costs(entries: int) -> np.ndarray:
    """Distinct tiny costs, one per entry of x."""
    return TIE_BREAK * (0.5 + np.arange(entries) * 0.6180339887498949 % 1)


class Finish(NamedTuple, Generic[Array]):
    """Per vector. ``margin <= optimum <= bound``, on the unit box and the caller's channel."""

    x: Array
    dual: Array
    margin: Array
    bound: Array
    basis: Array
    pivots: Array


class Program(NamedTuple):
    """One vector's program. Only ``normals`` changes within a block."""

    rows: np.ndarray  # [2M, 2N] to_real(conj(Hn[m])) and to_real(j conj(Hn[m]))
    columns: np.ndarray  # its transpose
    normals: np.ndarray  # [2, 2M] real and imaginary part of each threshold's normal
    weight: np.ndarray  # [2M] w
    norms: np.ndarray  # [2M + 1] of the caller's rows, then the smallest that is not zero
    lower: np.ndarray
    upper: np.ndarray
    cost: np.ndarray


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


def solve(
    h: np.ndarray,
    s: np.ndarray,
    start: np.ndarray,
    steps: np.ndarray,
    theta: float,
    equal_margins: bool,
    max_pivots: int,
) -> Finish[np.ndarray]:
    """Run the iteration for a guess, then pivot: ``h`` ``[B, M, N]``, ``s`` ``[B, S, M]``."""
    field = iteration.run(h, s, start, steps, theta, level=0.0).view(np.float32)
    shape, size = s.shape[:2], 2 * s.shape[2]
    out = Finish(
        np.empty(field.shape),
        np.empty((*shape, size)),
        np.empty(shape),
        np.empty(shape),
        np.empty((*shape, size), np.int64),
        np.empty(shape, np.int64),
    )
    arguments = h, s, theta, field, tie_costs(field.shape[-1]), equal_margins, max_pivots, out
    run_split(_run, math.prod(shape), 4, *arguments)
    return out


@kernel
def _run(
    first: int,
    last: int,
    h: np.ndarray,
    s: np.ndarray,
    theta: float,
    field: np.ndarray,
    costs: np.ndarray,
    equal_margins: bool,
    max_pivots: int,
    out: Finish,
) -> None:
    vectors, size = s.shape[1], 2 * s.shape[2]
    sin, cos = math.sin(theta), math.cos(theta)
    state = _new_state(size, field.shape[2])
    while first < last:
        block, begin = divmod(first, vectors)
        end = min(vectors, begin + last - first)
        first += end - begin
        program = _new_program(h[block], costs, equal_margins)
        for vector in range(begin, end):
            at = block, vector
            for i in range(size):
                normal = s[block, vector, i // 2] * complex(sin, cos if i % 2 else -cos)
                program.normals[0, i], program.normals[1, i] = normal.real, normal.imag
            _crash(program, state, field[at])
            pivots = 0
            for _ in range(ROUNDS):
                pivots += _optimise(program, state, max_pivots - pivots)
                margin, bound = _certify(program, state, out.x[at], out.dual[at])
                if bound - margin <= CLOSED * max(bound, 0.1 * program.norms[size]):
                    break
                _refresh_inverse(program, state)
            out.margin[at], out.bound[at], out.pivots[at] = margin, bound, pivots
            for i in range(size):
                out.basis[at][i] = state.basis[i]


@routine
def _crash(program: Program, state: State, field: np.ndarray) -> None:
    """Build a basis from delta and the field's smallest entries, passing over dependent ones."""
    size, entries = len(state.basis), len(field)
    delta, direction = entries + size, state.scratch[1]
    _reset_to_slacks(program, state)
    for j in range(entries):
        state.keys[j] = make_key(abs(field[j]), j)

    entering, slacks = delta, size
    for _ in range(entries + 1):
        _direction(program, state, entering)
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
def _refresh_inverse(program: Program, state: State) -> None:
    """Invert the basis from scratch, with partial pivoting."""
    size, direction, variables = len(state.basis), state.scratch[1], state.basis.copy()
    _reset_to_slacks(program, state)
    state.basis[:] = -1
    for variable in variables:
        _direction(program, state, variable)
        position, largest = 0, -1.0
        for i in range(size):
            if state.basis[i] < 0 and not abs(direction[i]) <= largest:
                position, largest = i, abs(direction[i])
        exchange(state.inverse, direction, position)
        state.basis[position] = variable


@loop
def _reset_to_slacks(program: Program, state: State) -> None:
    for i in range(len(state.basis)):
        for position in range(state.inverse.shape[1]):
            state.inverse[i, position] = 0.0
        state.basis[i], state.inverse[i, i] = len(program.columns) + i, -1.0


@routine
def _optimise(program: Program, state: State, max_pivots: int) -> int:
    """Pivot until the basic variables respect their bounds; return the number of pivots."""
    _price(program, state)
    pivots = 0
    while True:
        combine_rows(state.residual, state.inverse, state.basic)
        position = _most_infeasible(program, state)
        if position < 0 or pivots == max_pivots or not _pivot(program, state, position):
            return pivots
        pivots += 1


@loop
def _price(program: Program, state: State) -> None:
    """Compute the reduced costs, and put each nonbasic variable on the side they ask for."""
    _multipliers(program, state, state.scratch[0])
    _times_matrix(program, state, state.scratch[0], state.reduced)
    for j in range(len(program.cost) - 1):
        state.reduced[j] += program.cost[j]
        side = 1.0 if state.reduced[j] >= 0 else -1.0
        state.side[j] = side if program.upper[j] > program.lower[j] else 0.0
        state.value[j] = program.upper[j] if side > 0 else program.lower[j]
    for variable in state.basis:
        state.side[variable] = state.value[variable] = 0.0
    _constraints(program, state, state.value, state.residual)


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
    _times_matrix(program, state, inverse_row, row)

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
    _direction(program, state, entering)
    exchange(state.inverse, state.scratch[1], position)
    state.basis[position] = entering
    return True


@loop
def _certify(
    program: Program, state: State, x: np.ndarray, dual: np.ndarray
) -> tuple[float, float]:
    """Write a feasible primal and dual, and return the two objectives, computed afresh."""
    size, entries = len(state.basis), len(x)
    point, error, correction = state.value, state.scratch[0], state.scratch[1]
    for position in range(size):
        point[state.basis[position]] = state.basic[position]
    _constraints(program, state, point, error)  # one round of iterative refinement
    combine_rows(error, state.inverse, correction)
    for position in range(size):
        point[state.basis[position]] += correction[position]
    for j in range(len(program.cost)):
        point[j] = min(max(point[j], -1.0), 1.0) if j < entries else 0.0
    for j in range(entries):
        x[j] = point[j]
    _constraints(program, state, point, error)
    margin = math.inf
    for i in range(size):
        margin = min(margin, -error[i] * program.norms[i])

    multipliers, total = state.scratch[0], 0.0
    _multipliers(program, state, multipliers)
    for i in range(size):
        if program.upper[entries + i] > 0:
            multipliers[i] = max(multipliers[i], 0.0)
        dual[i] = multipliers[i] * program.weight[i]
        total += dual[i]
    _times_matrix(program, state, multipliers, state.row)
    bound = 0.0
    for j in range(entries):
        bound += abs(state.row[j])
    for i in range(size):
        dual[i] /= total
    return margin, bound / total * program.norms[size]


@loop
def _multipliers(program: Program, state: State, out: np.ndarray) -> None:
    """lambda = -B^-T c_B."""
    size, costs = len(state.basis), state.scratch[2]
    for position in range(size):
        costs[position] = program.cost[state.basis[position]]
    for i in range(size):
        out[i] = -dot(state.inverse[i], costs, size)


@loop
def _times_matrix(program: Program, state: State, weights: np.ndarray, out: np.ndarray) -> None:
    """``out = weights @ [C, -I]``."""
    size, entries = len(state.basis), len(program.columns)
    received = state.scratch[2]
    for m in range(0, size, 2):
        for part in range(2):
            normal = program.normals[part]
            received[m + part] = weights[m] * normal[m] + weights[m + 1] * normal[m + 1]
    combine_rows(received, program.rows, out)
    for i in range(size):
        out[entries + i] = -weights[i]


@loop
def _constraints(program: Program, state: State, point: np.ndarray, out: np.ndarray) -> None:
    """``out = -(C x - t - w delta)``."""
    size, entries = len(state.basis), len(program.columns)
    combine_rows(point, program.columns, state.scratch[2])
    _margins(program, state.scratch[2], out)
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
def _column(program: Program, variable: int, out: np.ndarray) -> None:
    """One column of ``[C, -I, -w]``."""
    size, entries = len(program.weight), len(program.columns)
    if variable < entries:
        _margins(program, program.columns[variable], out)
    else:
        for i in range(size):
            is_delta = variable == entries + size
            out[i] = -program.weight[i] if is_delta else -1.0 * (variable == entries + i)


@inlined
def _direction(program: Program, state: State, variable: int) -> None:
    """``scratch[1] = B^-1 column``."""
    _column(program, variable, state.scratch[3])
    combine_rows(state.scratch[3], state.inverse, state.scratch[1])


@inlined
def _move(program: Program, state: State, variable: int, value: float) -> None:
    _column(program, variable, state.scratch[3])
    add_multiple(state.residual, state.value[variable] - value, state.scratch[3])
    state.value[variable] = value


@routine
def _new_program(h: np.ndarray, costs: np.ndarray, equal_margins: bool) -> Program:
    users, antennas = h.shape
    size, entries = 2 * users, 2 * antennas
    unit, user_norms, scale = unit_rows(h)
    rows, columns = padded_zeros(size, entries), padded_zeros(entries, size)
    for m in range(users):
        for n in range(antennas):
            real, imag = unit[m, n], unit[users + m, n]
            rows[2 * m, 2 * n] = rows[2 * m + 1, 2 * n + 1] = real
            rows[2 * m, 2 * n + 1], rows[2 * m + 1, 2 * n] = -imag, imag
    for i in range(size):
        for j in range(entries):
            columns[j, i] = rows[i, j]

    weakest = math.inf
    for norm in user_norms:
        weakest = min(weakest, norm) if norm > 0 else weakest
    weakest = weakest if weakest < math.inf else 1.0
    weight, norms = np.empty(size), np.empty(size + 1)
    for i in range(size):
        norm = user_norms[i // 2]
        weight[i], norms[i] = (weakest / norm if norm > 0 else 1.0), norm * scale
    norms[size] = weakest * scale

    lower, upper, cost = (
        np.empty(entries + size + 1),
        np.empty(entries + size + 1),
        np.zeros(entries + size + 1),
    )
    for j in range(entries):
        lower[j], upper[j], cost[j] = -1.0, 1.0, costs[j]
    for j in range(entries, entries + size):
        lower[j], upper[j] = 0.0, 0.0 if equal_margins else 2 * math.sqrt(entries)
    lower[-1], upper[-1], cost[-1] = -math.inf, math.inf, 1.0
    return Program(rows, columns, np.empty((2, size)), weight, norms, lower, upper, cost)


@routine
def _new_state(size: int, entries: int) -> State:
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
        padded_zeros(4, size),
    )
