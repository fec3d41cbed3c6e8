"""The result type of both LP solvers, and the test that an answer must pass."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_msm.errors import ConvergenceError
from unfolded_msm.link.arrays import as_array, readable, to_real
from unfolded_msm.link.link import Blocks

TOLERANCE = 1e-7
"""The largest relative duality gap that counts as converged."""

# An optimum of zero has no scale of its own, so small ones are measured against the channel.
_SMALLEST_SCALE = 1e-2


@dataclass(frozen=True)
class MSMSolution:
    """The MSM optimum for each symbol vector, with its proof.

    Fields are NumPy arrays if both inputs were.

    Attributes:
        x: ``[..., S, N]``, complex, inside the DAC's hull and not rounded.
        margin: ``[..., S]``, the smallest of the 2M margins of ``h x``.
        gap: ``[..., S]``, the dual bound less the margin, relative to the bound (or to 1% of the
            weakest user's channel norm, if that is larger).
        converged: ``[..., S]``, whether the gap is within tolerance.
        dual: ``[..., S, M, 2]``, the weight of each row of the LP, with sum one. Only those of
            QAM's inner levels can be negative.
    """

    x: Tensor
    margin: Tensor
    gap: Tensor
    converged: Tensor
    dual: Tensor


def relative_gap(margin: Tensor, bound: Tensor, h: Tensor) -> Tensor:
    """The gap of ``[B, S]`` objectives on channels ``[B, M, N]``; infinite where one is NaN."""
    parts = to_real(h)
    peaks = parts.abs().amax(-1, keepdim=True)
    norms = torch.linalg.vector_norm(parts / peaks, dim=-1) * peaks[..., 0]  # NaN for a silent user
    weakest = norms.nan_to_num(nan=math.inf).amin(-1, keepdim=True).nan_to_num(posinf=1.0)
    gap = (bound - margin).relu() / torch.maximum(bound, _SMALLEST_SCALE * weakest)
    return gap.nan_to_num(nan=math.inf, posinf=math.inf)


def as_solution(
    blocks: Blocks,
    x: Tensor,
    margin: Tensor,
    gap: Tensor,
    dual: Tensor,
    tolerance: float,
    strict: bool,
) -> MSMSolution:
    """Judge ``[B, S, ...]`` results and give them the caller's shape and precision."""
    converged = gap <= tolerance
    if strict and not converged.all():
        raise ConvergenceError(
            f"{int((~converged).sum())} of {converged.numel()} vectors did not reach a duality gap "
            f"of {tolerance:g} (worst {float(gap.max()):.1e}); raise max_pivots or tolerance, "
            "or pass strict=False and read .converged"
        )
    real = blocks.h.real.dtype
    if (
        not x.requires_grad and readable(x) is not None
    ):  # NumPy leaves no threads spinning beside the kernels
        x = torch.from_numpy(as_array(x).astype(as_array(blocks.h).dtype, copy=False))
    parts = x.to(blocks.h.dtype), margin.to(real), gap.to(real), converged, dual.to(real)
    return MSMSolution(*(blocks.restore(part) for part in parts))
