"""The constellations on SIMD lanes. Twins: ``frame`` and ``project_dual`` of PSK and QAM.

A complex number is a pair of lane values.
"""

from typing import Any, NamedTuple

from unfolded_msm.kernels.compiling import by_kind, inlined
from unfolded_msm.kernels.lanes import fill, fma, if_negative, magnitude, maximum, minimum
from unfolded_msm.twins.scalars import Step

Pair = tuple[Any, Any]


class Sectors(NamedTuple):
    """PSK. A symbol's frame turns it to angle 0."""

    half_distance: float  # sin(theta)
    cos: float
    kurtosis: float = 1.0
    needs_gain: bool = False


class Grid(NamedTuple):
    """QAM. A symbol's frame is the received plane itself."""

    half_distance: float
    last_threshold: float
    kurtosis: float
    needs_gain: bool = True


def _turn_back(sectors: Sectors, y: Pair, s: Pair) -> Pair:
    return fma(y[0], s[0], y[1] * s[1]), y[1] * s[0] - y[0] * s[1]


def _turn(sectors: Sectors, z: Pair, s: Pair) -> Pair:
    return fma(z[0], s[0], z[1] * (0 - s[1])), z[1] * s[0] + z[0] * s[1]


def _leave(grid: Grid, y: Pair, s: Pair) -> Pair:
    return y


def _radial_part(sectors: Sectors, z: Pair, s: Pair) -> Any:
    return z[0]


def _inner_product(grid: Grid, z: Pair, s: Pair) -> Any:
    return fma(z[0], s[0], z[1] * s[1])


def _cone_step(
    sectors: Sectors, step: Step, pinning: float, dual: Pair, target: Any, ahead: Pair, s: Pair
) -> Pair:
    sin, cos = fill(target, sectors.half_distance), fill(target, sectors.cos)
    radial = fma(step.radial_memory, dual[0], step.radial_step * (target - ahead[0]))
    tangential = step.tangential_memory * dual[1] - ahead[1]
    edge = maximum(fma(radial, sin, magnitude(tangential) * cos), 0)
    return maximum(radial, edge * sin), minimum(maximum(tangential, 0 - edge * cos), edge * cos)


def _grid_step(
    grid: Grid, step: Step, pinning: float, dual: Pair, target: Any, ahead: Pair, s: Pair
) -> Pair:
    return (
        _level_step(grid, step, pinning, dual[0], target * s[0] - ahead[0], s[0]),
        _level_step(grid, step, pinning, dual[1], target * s[1] - ahead[1], s[1]),
    )


@inlined
def _level_step(
    grid: Grid, step: Step, pinning: float, dual: Any, shortfall: Any, level: Any
) -> Any:
    inner = fma(step.tangential_memory, dual, shortfall)
    outer = fma(step.radial_memory, dual, step.radial_step * shortfall)
    outer = if_negative(outer * level, pinning * outer, outer)
    return if_negative(magnitude(level) - grid.last_threshold, inner, outer)


into_frame = by_kind({Sectors: _turn_back, Grid: _leave})
out_of_frame = by_kind({Sectors: _turn, Grid: _leave})
along_symbol = by_kind({Sectors: _radial_part, Grid: _inner_product})
"""The inner product of a point in the frame with the symbol."""
dual_step = by_kind({Sectors: _cone_step, Grid: _grid_step})
"""Move one user's dual by its shortfall from ``target`` times the symbol, and project it."""
