"""Derivatives of the MSM optimum with respect to the channel.

A change ``dC`` moves the margin by ``lambda^T dC x``. It moves the basic variables by
``-B^-1 dC x``, and leaves the others on their bounds. Both have the form ``weights^T dC x``.
At a degenerate vertex the solver's own basis picks one of the one-sided derivatives.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from unfolded_msm.link.arrays import to_real
from unfolded_msm.lp.program import row_columns, row_combination


class _Optimum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        h: Tensor,
        normal: Tensor,
        x: Tensor,
        margin: Tensor,
        dual: Tensor,
        basis: Tensor,
        broken: Tensor,
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(h, normal, x, dual, basis, broken)
        ctx.set_materialize_grads(False)
        return x.clone(), margin.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_x: Tensor | None, grad_margin: Tensor | None) -> Any:
        h, normal, x, dual, basis, broken = ctx.saved_tensors
        weights = torch.zeros_like(dual)
        if grad_margin is not None:
            weights = weights + grad_margin[..., None, None] * dual
        if grad_x is not None:
            padded = torch.nn.functional.pad(to_real(grad_x), (0, basis.shape[-1] + 1))
            columns = _basis_columns(h, normal, basis)
            adjoint = torch.linalg.solve_ex(columns, padded.gather(-1, basis)[..., None]).result
            weights = weights - adjoint.reshape(dual.shape)
        weights[broken] = 0
        return row_combination(weights, normal).mT @ x.conj(), *[None] * 6


def _basis_columns(h: Tensor, normal: Tensor, basis: Tensor) -> Tensor:
    """``[B, S, 2M, 2M]``: the transpose of the columns of ``[C, -I, -1]`` that are basic."""
    entries, size = 2 * h.shape[-1], basis.shape[-1]
    of_x = row_columns(h, normal, basis.clamp(max=entries - 1))
    others = -torch.cat([torch.eye(size), torch.ones(1, size)]).to(of_x)
    return torch.where((basis < entries)[..., None], of_x, others[(basis - entries).clamp(min=0)])


with_gradient = _Optimum.apply
"""Attach ``x`` and ``margin``, solved without a graph, to the channel ``h``."""
