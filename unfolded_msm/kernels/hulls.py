"""The DACs on SIMD lanes. Twins: ``DAC.project`` at radius sqrt(2), and ``DAC.round``."""

import math
from typing import Any, NamedTuple

import numpy as np

from unfolded_msm.kernels.compiling import by_kind, inlined
from unfolded_msm.kernels.lanes import fill, fma, if_negative, magnitude, maximum, minimum

Pair = tuple[Any, Any]
_LEVEL = 1 / math.sqrt(2)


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


def polygon(phases: int, coarseness: float, reach: float) -> Polygon:
    """The polygon of ``phases`` corners."""
    angles = math.pi * np.arange(phases // 4 + 1) / phases
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    apothem, half_edge = rays[1] / _LEVEL
    return Polygon(coarseness, reach, apothem, half_edge, rays.astype(np.float32))


def _clip(box: Box, re: Any, im: Any) -> Pair:
    return minimum(maximum(re, -1), 1), minimum(maximum(im, -1), 1)


def _signs(box: Box, re: Any, im: Any) -> Pair:
    return if_negative(re, -_LEVEL, _LEVEL), if_negative(im, -_LEVEL, _LEVEL)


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


project = by_kind({Box: _clip, Polygon: _clip_to_edge})
nearest_point = by_kind({Box: _signs, Polygon: _corner})
