"""The exact MSM solver: a few primal-dual layers for a guess, then simplex pivots to the vertex."""

import math
from functools import cache
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_msm import twins
from unfolded_msm.compat.aliases import Modulated, accepts_psk
from unfolded_msm.errors import InputError, check_choice, check_integer, check_number
from unfolded_msm.kernels import iteration_kernel as compiled_iteration
from unfolded_msm.kernels import simplex_kernel as compiled_simplex
from unfolded_msm.link.arrays import ArrayLike, as_array, parts_of, to_complex
from unfolded_msm.link.constellation import Constellation, Rows, rows_along
from unfolded_msm.link.dac import DAC
from unfolded_msm.link.link import MAX_ANTENNAS, Blocks, Link
from unfolded_msm.lp import fused, simplex
from unfolded_msm.lp.gradient import with_gradient
from unfolded_msm.lp.iteration import Iteration
from unfolded_msm.lp.program import Finish
from unfolded_msm.lp.solution import TOLERANCE, MSMSolution, as_solution, relative_gap
from unfolded_msm.settings.declare import takes_options_of
from unfolded_msm.twins.constants import LEVEL
from unfolded_msm.twins.scalars import Scalars, Start, Step

Backend = Literal["auto", "torch"]

_LOST = 1e-9  # x = 0 has margin zero, so one this far below it is no rounding error
_WARM_LAYERS = 20


@accepts_psk
def solve_msm(
    h: ArrayLike,
    s: ArrayLike,
    modulation: Constellation,
    *,
    strict: bool = True,
    tolerance: float = TOLERANCE,
    max_pivots: int | None = None,
    backend: Backend = "auto",
    phases: int | None = None,
    dac: DAC | None = None,
) -> MSMSolution:
    """Maximise the smallest margin of ``h x`` over the hull of the DAC's points.

    With four phases the hull is the box ``|Re x|, |Im x| <= 1/sqrt(2)``. For QAM, each real
    coordinate of ``h x`` equals that of ``t s`` on an inner level and lies at or beyond it on an
    outer one, and the margin is ``t`` times half the spacing of the points. For any other
    constellation, ``h x`` equals ``t s``.

    The work is done in double precision, and results take the precision of ``h``. ``margin`` and
    ``x`` are differentiable in ``h``, once.

    Args:
        h: Channels, ``[..., M, N]``, complex.
        s: Symbols from ``modulation.points``, ``[..., S, M]``; or one vector, ``[M]``.
        modulation: A :class:`PSK`, :class:`QAM` or :class:`Constellation`.
        strict: Raise unless every vector converges. Otherwise ``converged`` tells, and a channel
            with NaN fails its own vectors only, with ``x = 0`` and an infinite gap.
        tolerance: The largest relative duality gap that counts as converged.
        max_pivots: Simplex pivots allowed per vector; by default ``1000 + 200 M``.
        backend: ``"torch"`` uses no compiled kernel, as on every device but the CPU.
        phases: Q, the number of phases that each DAC can send; by default 4.
        dac: In place of ``phases``. Levels have the 1-bit DAC's box.

    Raises:
        InputError: For wrong shapes or types, NaN, or symbols off the constellation.
        ConvergenceError: If ``strict`` and a vector's gap exceeds the tolerance.

    >>> from unfolded_msm import PSK
    >>> solution = solve_msm(torch.tensor([[1 + 0j, 1j]]), PSK(4).points[:1], PSK(4))
    >>> round(float(solution.margin), 4), bool(solution.converged)
    (1.4142, True)
    """
    link = Link.of(modulation, phases, dac=dac)
    blocks = link.blocks(h, s, require_finite=strict)
    return solve(blocks, link, False, strict, tolerance, max_pivots, backend)


class MSMLayer(nn.Module, Modulated):
    """:func:`solve_msm` as a module without parameters; it takes the same options."""

    @accepts_psk
    @takes_options_of(solve_msm)
    def __init__(self, modulation: Constellation, **options: Any) -> None:
        super().__init__()
        self.modulation, self._options = modulation, options

    def forward(self, h: ArrayLike, s: ArrayLike) -> MSMSolution:
        """Solve for channels ``[..., M, N]`` and symbols ``[..., S, M]``."""
        return solve_msm(h, s, self.modulation, **self._options)


def solve(
    blocks: Blocks,
    link: Link,
    equal_margins: bool = False,
    strict: bool = True,
    tolerance: float = TOLERANCE,
    max_pivots: int | None = None,
    backend: Backend = "auto",
) -> MSMSolution:
    """:func:`solve_msm`, or with ``equal_margins`` the program that forces ``h x`` along ``s``."""
    users, antennas = blocks.h.shape[1:]
    max_pivots = 1000 + 200 * users if max_pivots is None else max_pivots
    check_number("tolerance", tolerance, 0, 1)
    check_integer("max_pivots", max_pivots, 0, 10**9)
    check_choice("backend", backend, ("auto", "torch"))
    if antennas * link.dac.hull.phases > 4 * MAX_ANTENNAS:
        raise InputError(f"the exact LP is limited to antennas x phases = {4 * MAX_ANTENNAS:,}")

    finite = (parts_of(blocks.h.detach()) * 0).flatten(1).sum(1) == 0  # quicker than isfinite
    channel = blocks.h if finite.all() else torch.where(finite[:, None, None], blocks.h, 0)
    channel = channel.to(torch.complex128)
    symbols = link.modulation.nearest(blocks.s)
    rows = rows_along(symbols) if equal_margins else link.modulation.rows(symbols)

    # A polygon is a sum of turned boxes, so its program is the box's on a wider channel.
    segments = link.dac.hull.segments.to(channel.device)[:, None]
    wide = (channel[..., None, :] * segments).flatten(-2) if len(segments) > 1 else channel
    result = _finish(wide.detach(), symbols, link.modulation, rows, max_pivots, backend)

    x, margin, dual = to_complex(result.x), result.margin, result.dual.unflatten(-1, (users, 2))
    gap = relative_gap(margin, result.bound, channel.detach())
    gap[~finite] = math.inf
    broken = gap.isinf()
    if broken.any():
        x[broken], margin[broken], dual[broken] = 0, 0, 0.5 / users
    if channel.requires_grad:
        x, margin = with_gradient(wide, rows.normal, x, margin, dual, result.basis, broken)
    if len(segments) > 1:
        x = (x.unflatten(-1, (-1, antennas)) * segments).sum(-2)
    return as_solution(blocks, x, margin, gap, dual, tolerance, strict)


def _finish(
    h: Tensor, s: Tensor, modulation: Constellation, rows: Rows, max_pivots: int, backend: Backend
) -> Finish[Tensor]:
    """The optimal vertices, on the 1-bit DAC's box."""
    box, scalars = Link.of(modulation), warm_start()
    unit: Finish[Any]
    if backend == "torch" or not fused.has_kernel(twins.SIMPLEX, box, h):
        field = Iteration(h, s, box, scalars.mapped(torch.from_numpy)).last().field.flatten(2)
        unit = simplex.finish(h, rows, field, max_pivots)
    else:
        # Only speed rests on the guess, so an edit to the layers need not reach it.
        channel = as_array(h)
        guess = compiled_iteration.run(channel, as_array(s), scalars, fused.shapes(box))
        normal, pinned = (as_array(part).reshape(*s.shape[:2], 2 * s.shape[2]) for part in rows)
        unit = Finish(*compiled_simplex.solve(channel, normal, pinned, guess, max_pivots))
        _second_opinion(unit, h, rows, guess, max_pivots)
    for part in (unit.x, unit.margin, unit.bound):
        part *= LEVEL
    return Finish(*map(torch.as_tensor, unit))


def _second_opinion(
    unit: Finish[np.ndarray], h: Tensor, rows: Rows, guess: np.ndarray, max_pivots: int
) -> None:
    """Pinned rows that nearly coincide can spoil the kernel's inverse. LAPACK's survives more."""
    if unit.margin.min(initial=0) >= 0:
        return
    lowest = -_LOST * abs(as_array(h)).max((1, 2))[:, None]
    at = (unit.margin < lowest).nonzero()
    if not len(at[0]):
        return
    field = torch.from_numpy(guess[at].view(np.float32))[:, None]
    again = simplex.finish(h[at[0]], Rows(*(part[at][:, None] for part in rows)), field, max_pivots)
    for ours, theirs in zip(unit, again, strict=True):
        ours[at] = theirs[:, 0].numpy()


@cache
def warm_start() -> Scalars:
    """Scalars found by random search for the fewest pivots. Only speed rests on them."""
    knots = Step(  # at the first layer, a third and two thirds of the way, and the last
        extrapolation=(0.64, 0.76, 0.73, 0.36),
        growth=(0.2, -0.02, 0.01, 0.02),
        radial_step=(1.7, 0.88, 0.9, 0.83),
        radial_memory=(0.99, 1.07, 1.01, 0.88),
        tangential_memory=(1.09, 1.05, 1.01, 0.87),
        log_step=(0.83, 1.66, 1.81, 1.79),
        push=(0.13, -0.07, -0.02, 0.04),
        field_memory=(0.48, 0.5, 0.79, 1.02),
        momentum=(0.18, 0.34, 0.41, 0.11),
        leverage_step=(-0.16, -0.4, -1.29, -0.3),
        leverage_push=(-0.12, 0.09, 0.02, -0.04),
    )
    places = np.linspace(0, 3, _WARM_LAYERS)
    steps = np.stack([np.interp(places, range(4), np.broadcast_to(each, 4)) for each in knots], 1)
    start = np.array(Start(log_gain=0.5, log_ridge=-6.0))
    return Scalars(start, steps).mapped(lambda part: np.stack([part, 0 * part]).astype(np.float32))
