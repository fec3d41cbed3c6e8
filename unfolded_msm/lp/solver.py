"""The exact MSM solver: a few primal-dual layers for a guess, then simplex pivots to the vertex."""

import math
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor, nn

from unfolded_msm.errors import InputError, check_integer, check_number
from unfolded_msm.kernels import simplex as compiled
from unfolded_msm.kernels.simplex import Finish
from unfolded_msm.kernels.steps import Start, Step
from unfolded_msm.link.arrays import ArrayLike, as_array
from unfolded_msm.link.dac import LEVEL, to_complex
from unfolded_msm.link.inputs import as_batch
from unfolded_msm.link.psk import PSK
from unfolded_msm.lp import iteration, simplex
from unfolded_msm.lp.gradient import with_gradient
from unfolded_msm.lp.solution import TOLERANCE, MSMSolution, as_solution, relative_gap

Backend = Literal["auto", "torch"]


def solve_msm(
    h: ArrayLike,
    s: ArrayLike,
    psk: PSK,
    *,
    strict: bool = True,
    tolerance: float = TOLERANCE,
    max_pivots: int | None = None,
    backend: Backend = "auto",
) -> MSMSolution:
    """Maximise the smallest margin of ``h x`` over the box ``|Re x|, |Im x| <= 1/sqrt(2)``.

    The work is done in double precision, and results take the precision of ``h``. ``margin`` and
    ``x`` are differentiable in ``h``, once.

    Args:
        h: Channels, ``[..., M, N]``, complex.
        s: Symbols from ``psk.points``, ``[..., S, M]``; or one vector, ``[M]``.
        psk: The modulation.
        strict: Raise unless every vector converges. Otherwise ``converged`` tells, and a channel
            with NaN fails its own vectors only, with ``x = 0`` and an infinite gap.
        tolerance: The largest relative duality gap that counts as converged.
        max_pivots: Simplex pivots allowed per vector; by default ``1000 + 200 M``.
        backend: ``"torch"`` uses no compiled kernel, as on every device but the CPU.

    Raises:
        InputError: For wrong shapes or types, NaN, or symbols off the constellation.
        ConvergenceError: If ``strict`` and a vector's gap exceeds the tolerance.

    >>> psk = PSK(4)
    >>> solution = solve_msm(torch.tensor([[1 + 0j, 1j]]), psk.points[:1], psk)
    >>> round(float(solution.margin), 4), bool(solution.converged)
    (1.4142, True)
    """
    return solve(h, s, psk, False, strict, tolerance, max_pivots, backend)


class MSMLayer(nn.Module):
    """:func:`solve_msm` as a module without parameters; it takes the same options."""

    def __init__(
        self,
        psk: PSK,
        *,
        strict: bool = True,
        tolerance: float = TOLERANCE,
        max_pivots: int | None = None,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.psk = psk
        self._options = strict, tolerance, max_pivots, backend

    def forward(self, h: ArrayLike, s: ArrayLike) -> MSMSolution:
        """Solve for channels ``[..., M, N]`` and symbols ``[..., S, M]``."""
        return solve(h, s, self.psk, False, *self._options)


def solve(
    h: ArrayLike,
    s: ArrayLike,
    psk: PSK,
    equal_margins: bool,
    strict: bool = True,
    tolerance: float = TOLERANCE,
    max_pivots: int | None = None,
    backend: Backend = "auto",
) -> MSMSolution:
    """:func:`solve_msm`, or with ``equal_margins`` the program that forces ``h x`` along ``s``."""
    batch = as_batch(h, s, psk, require_finite=strict)
    max_pivots = 1000 + 200 * batch.h.shape[1] if max_pivots is None else max_pivots
    check_number("tolerance", tolerance, 0, 1)
    check_integer("max_pivots", max_pivots, 0, 10**9)
    if backend not in ("auto", "torch"):
        raise InputError(f"backend must be 'auto' or 'torch', not {backend!r}")

    finite = batch.h.isfinite().flatten(1).all(1)
    channel = torch.where(finite[:, None, None], batch.h, 0).to(torch.complex128)
    symbols = psk._nearest(batch.s)
    # Equal margins mean Im z = 0 for any sector but BPSK's, and square sectors are best posed.
    sectors = PSK(4) if equal_margins else psk
    result = _finish(channel.detach(), symbols, sectors, equal_margins, max_pivots, backend)

    x, margin = to_complex(result.x), result.margin
    dual = result.dual.unflatten(-1, (channel.shape[1], 2))
    gap = relative_gap(margin, result.bound, channel.detach())
    gap[~finite] = math.inf
    broken = gap.isinf()
    if broken.any():
        x[broken], margin[broken], dual[broken] = 0, 0, 1 / result.dual.shape[-1]
    if channel.requires_grad:
        x, margin = with_gradient(channel, symbols, sectors, x, margin, dual, result.basis, broken)
    return as_solution(batch, x, margin, gap, dual, tolerance, strict)


def _finish(
    h: Tensor, s: Tensor, psk: PSK, equal_margins: bool, max_pivots: int, backend: Backend
) -> Finish[Tensor]:
    """The optimal vertices, on the DAC's box."""
    start, steps = _warm_start()
    if backend == "torch" or not h.is_cpu:
        field = iteration.last_field(h, s, psk, start, steps)
        return _scaled(simplex.finish(h, s, psk, field, equal_margins, max_pivots))
    result = compiled.solve(
        as_array(h), as_array(s), start.numpy(), steps.numpy(), psk.theta, equal_margins, max_pivots
    )
    return Finish(*map(torch.from_numpy, _scaled(result)))


def _scaled(unit: Finish[Any]) -> Finish[Any]:
    for part in (unit.x, unit.margin, unit.bound):
        part *= LEVEL
    return unit


@cache
def _warm_start() -> tuple[Tensor, Tensor]:
    """Scalars found by random search for the fewest pivots. Only speed rests on them."""
    first = Step(1.32, 0.11, 0.0, 0.0, 1.08, 0.9, 1.0, 0.85, 0.05, 0.16, 0.74, 0.0, 0.0, 0.0, 0.0)
    last = Step(0.1, 0.04, 0.0, 0.0, 0.83, 0.97, 0.99, 1.7, -0.02, 0.54, -0.12, 0.0, 0.0, 0.0, 0.0)
    return iteration.ramp(Start(log_gain=0.5, log_ridge=-6.0, blend=0.0), first, last, layers=24)
