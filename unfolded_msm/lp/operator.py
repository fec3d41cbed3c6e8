"""The matrix C of the MSM program, applied to a block of vectors without forming it."""

import torch
from torch import Tensor

from unfolded_msm.link.arrays import real_matrix, to_complex, to_real
from unfolded_msm.link.constellation import Constellation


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
