"""The DACs on SIMD lanes. Twins: ``project`` at radius sqrt(2), ``round``, ``soft_round``."""

import math
from typing import Any, NamedTuple

import numpy as np

from unfolded_msm.kernels.compiling import by_kind, inlined
from unfolded_msm.kernels.lanes import fill, fma, if_negative, magnitude, maximum, minimum, nearest
from unfolded_msm.twins.constants import LEVEL

Pair = tuple[Any, Any]


class Box(NamedTuple):
    """Four phases."""

    coarseness: float = 1.0
    reach: float = 1.0


class Polygon(NamedTuple):
    """Eight or more. Its symmetry folds every point into the first eighth of the circle."""

    coarseness: float
    reach: float
    apothem: float
    half_edge: float
    rays: np.ndarray  # [Q/4 + 1, 2] cosine and sine: edges' normals and corners, in turn


class Stairs(NamedTuple):
    """Evenly spaced levels, of which the outermost lie on the box."""

    top: float  # the largest odd integer
    reach: float
    coarseness: float = 1.0


class Ideal(NamedTuple):
    """Rounds nothing. It has no hull, so only coordinate descent takes it."""

    reach: float = 1.0


Hull = Box | Polygon | Stairs


def polygon(phases: int, coarseness: float, reach: float) -> Polygon:
    """The polygon of ``phases`` corners."""
    angles = math.pi * np.arange(phases // 4 + 1) / phases
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    apothem, half_edge = rays[1] / LEVEL
    return Polygon(coarseness, reach, apothem, half_edge, rays.astype(np.float32))


def _clip(box: Box | Stairs, re: Any, im: Any) -> Pair:
    return minimum(maximum(re, -1), 1), minimum(maximum(im, -1), 1)


def _signs(box: Box, re: Any, im: Any) -> Pair:
    return if_negative(re, -LEVEL, LEVEL), if_negative(im, -LEVEL, LEVEL)


def _clip_to_edge(shape: Polygon, re: Any, im: Any) -> Pair:
    long, short = _fold(re, im)
    cos, sin = _nearest_ray(shape.rays, 0, long, short)
    across = minimum(fma(long, cos, short * sin), shape.apothem)
    along = minimum(maximum(short * cos - long * sin, -shape.half_edge), shape.half_edge)
    return _unfold(across * cos - along * sin, fma(across, sin, along * cos), re, im)


def _corner(shape: Polygon, re: Any, im: Any) -> Pair:
    long, short = _fold(re, im)
    cos, sin = _nearest_ray(shape.rays, 1, long, short)
    return _unfold(cos, sin, re, im)


@inlined
def _nearest_ray(rays: np.ndarray, first: int, long: Any, short: Any) -> Pair:
    """Of every second ray from ``first`` on. The rays between them are the borders."""
    cos, sin = fill(long, rays[first, 0]), fill(long, rays[first, 1])
    for ray in range(first + 2, len(rays), 2):
        before = long * rays[ray - 1, 1] - short * rays[ray - 1, 0]
        cos, sin = if_negative(before, rays[ray, 0], cos), if_negative(before, rays[ray, 1], sin)
    return cos, sin


@inlined
def _fold(re: Any, im: Any) -> Pair:
    return maximum(magnitude(re), magnitude(im)), minimum(magnitude(re), magnitude(im))


@inlined
def _unfold(long: Any, short: Any, re: Any, im: Any) -> Pair:
    wider = magnitude(re) - magnitude(im)
    size_re, size_im = if_negative(wider, short, long), if_negative(wider, long, short)
    return if_negative(re, 0 - size_re, size_re), if_negative(im, 0 - size_im, size_im)


@inlined
def _step_of(stairs: Stairs, x: Any) -> Pair:
    """In units of half a step: the nearest threshold, and x's distance from it."""
    even = 2 * nearest(x * (stairs.top / 2))
    even = minimum(maximum(even, 1 - stairs.top), stairs.top - 1)
    return even, x * stairs.top - even


@inlined
def _stair(stairs: Stairs, x: Any, slope: Any) -> Any:
    threshold, distance = _step_of(stairs, x)
    return (threshold + minimum(maximum(slope * distance, -1), 1)) * (1 / stairs.top)


@inlined
def _level(stairs: Stairs, x: Any) -> Any:
    threshold, distance = _step_of(stairs, x)
    return (threshold + if_negative(distance, -1, 1)) * (LEVEL / stairs.top)


def _levels(stairs: Stairs, re: Any, im: Any) -> Pair:
    return _level(stairs, re), _level(stairs, im)


def _unscaled_levels(stairs: Stairs, re: Any, im: Any) -> Pair:
    return _level(stairs, re / LEVEL), _level(stairs, im / LEVEL)


def _as_it_is(ideal: Ideal, re: Any, im: Any) -> Pair:
    return re, im


def _push_outward(hull: Box | Polygon, own: Any, neutral: Any) -> Pair:
    return own, own


def _push_to_levels(stairs: Stairs, own: Any, neutral: Any) -> Pair:
    return fill(own, neutral), 1 + maximum(own - neutral, 0)


def _on_hull(hull: Box | Polygon, re: Any, im: Any, slope: Any) -> Pair:
    return project(hull, re, im)


def _steeply_on_hull(hull: Box | Polygon, re: Any, im: Any, slope: Any) -> Pair:
    return project(hull, slope * re, slope * im)


def _on_stairs(stairs: Stairs, re: Any, im: Any, slope: Any) -> Pair:
    return _stair(stairs, re, slope), _stair(stairs, im, slope)


def _from_centre(hull: Box | Polygon, re: Any, im: Any) -> Any:
    return fma(re, re, im * im)


def _from_thresholds(stairs: Stairs, re: Any, im: Any) -> Any:
    re, im = _step_of(stairs, re)[1], _step_of(stairs, im)[1]
    return fma(re, re, im * im)


project = by_kind({Box: _clip, Polygon: _clip_to_edge, Stairs: _clip})
nearest_point = by_kind({Box: _signs, Polygon: _corner, Stairs: _levels})
"""From the scaled hull."""
rounded = by_kind({Box: _signs, Polygon: _corner, Stairs: _unscaled_levels, Ideal: _as_it_is})
"""From the DAC's own scale."""
pushed = by_kind({Box: _push_outward, Polygon: _push_outward, Stairs: _push_to_levels})
"""x's factor in the next field and the stairs' slope, from that factor with and without a push."""
activate = by_kind({Box: _on_hull, Polygon: _on_hull, Stairs: _on_stairs})
"""From the field to x."""
soft_round = by_kind({Box: _steeply_on_hull, Polygon: _steeply_on_hull, Stairs: _on_stairs})
settled = by_kind({Box: _from_centre, Polygon: _from_centre, Stairs: _from_thresholds})
"""Two at a point of the DAC, and zero where x is undecided."""
