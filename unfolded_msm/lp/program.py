"""The MSM program: maximise the margin subject to ``C x >= margin``, with x in the DAC's hull.

C holds two rows for each user. Those that the constellation pins must hold with equality.
"""

from typing import Generic, NamedTuple

import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.link.arrays import Array, real_matrix, to_complex, to_real
from unfolded_msm.link.constellation import Constellation


class Finish(NamedTuple, Generic[Array]):
    """Per vector. ``margin <= optimum <= bound``, on the unit box and the caller's channel."""

    x: Array
    dual: Array
    margin: Array
    bound: Array
    basis: Array
    pivots: Array


def row_values(y: Tensor, normal: Tensor) -> Tensor:
    """``C x`` as ``[..., users, 2]``, from the received points ``y = h x``."""
    return normal.real * y.real[..., None] + normal.imag * y.imag[..., None]


def least_margin(values: Tensor, pinned: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    """Over the last axis of ``C x``. A pinned row that lies off the others counts against it."""
    least = values.amin(-1, keepdim=True)
    return (least - pinned * (values - least) * weight).amin(-1)


def row_combination(dual: Tensor, normal: Tensor) -> Tensor:
    """The adjoint of :func:`row_values`: from ``[..., users, 2]`` weights to ``[..., users]``."""
    return (dual * normal).sum(-1)


def row_matrix(h: Tensor, normal: Tensor) -> Tensor:
    """C itself, for which ``C @ to_real(x)`` lists the rows' values.

    Args:
        h: ``[..., users, antennas]``, complex.
        normal: ``[..., users, K]``, complex.

    Returns:
        ``[..., K users, 2 antennas]``, real.
    """
    rows = normal[..., None] * h.conj()[..., None, :]
    return torch.view_as_real(rows).flatten(-2).flatten(-3, -2)


def row_columns(h: Tensor, normal: Tensor, entries: Tensor) -> Tensor:
    """Chosen columns of :func:`row_matrix`, without forming the rest.

    Args:
        h: ``[B, users, antennas]``, complex.
        normal: ``[B, S, users, 2]``, complex.
        entries: ``[B, S, K]``, indices into ``to_real(x)``.

    Returns:
        ``[B, S, K, 2 users]``, real.
    """
    received = torch.stack([h.mT, 1j * h.mT], dim=-2).flatten(1, 2)
    blocks = torch.arange(len(h), device=h.device)[:, None, None]
    return row_values(received[blocks, entries], normal[:, :, None]).flatten(-2)


class MarginOperator:
    """Maps real ``x`` ``[B, S, 2N]`` to the ``[B, S, 2M]`` margins of ``h x``."""

    def __init__(self, h: Tensor, s: Tensor, modulation: Constellation) -> None:
        self._channel = real_matrix(h.mT)
        self._normals = modulation.rows(s).normal.movedim(-1, -2).contiguous()
        self._conjugates = self._normals.conj().resolve_conj()

    def __call__(self, x: Tensor) -> Tensor:
        """``C x``: all users' first margins, then their second."""
        return (to_complex(x @ self._channel)[..., None, :] * self._conjugates).real.flatten(-2)

    def transposed(self, dual: Tensor) -> Tensor:
        """``C^T dual``."""
        return (
            to_real(torch.add(*(dual.unflatten(-1, (2, -1)) * self._normals).unbind(-2)))
            @ self._channel.mT
        )


twins.watch(globals())
