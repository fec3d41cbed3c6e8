"""The unfolded network: K iterations on the MSM program, each with its own learned scalars."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import hardtanh

from unfolded_msm.errors import check_integer
from unfolded_msm.kernels import iteration as compiled
from unfolded_msm.kernels.steps import Start, Step
from unfolded_msm.link.arrays import ArrayLike, as_array
from unfolded_msm.link.dac import LEVEL, one_bit_tensor, quantize, to_complex
from unfolded_msm.link.inputs import as_batch
from unfolded_msm.link.psk import PSK, check_psk
from unfolded_msm.lp import iteration

MAX_LAYERS = 10_000

# Before training, the layers pass evenly from solving the LP to pushing x into the corners.
_START = Start(log_gain=0.4, log_ridge=-4.0, blend=0.0)
_FIRST = Step(0.0, 0.07, 0.0, 0.0, 0.6, 0.55, 0.55, 0.5, 0.1, 0.4, 0.2, -0.6, -0.2, 0.0, 0.5)
_LAST = Step(1.4, -0.07, 0.0, 0.0, 0.6, 0.2, 0.55, 1.6, 0.8, 0.4, 0.7, 1.4, 0.8, -1.0, 0.5)


def _for_size(antennas: int, users: int) -> np.ndarray:
    """``[2, 4]``: folds the slopes in size into the values, and keeps the slopes in coherence.

    The load M/N and M are on log scales centred at 128 x 16, and held inside the trained range.
    """
    load = min(max(math.log(8 * users / antennas), -2.8), 1.4)
    return np.array([[1, 0, load, min(math.log(users / 16), 0.7)], [0, 1, 0, 0]], np.float32)


class UnfoldedMSM(nn.Module):
    """Learned primal-dual iterations of the MSM program. One set of weights serves every size.

    Args:
        psk: The modulation.
        layers: K, the number of iterations.

    Attributes:
        start: ``[4, 3]``, the scalars that set up the iteration.
        steps: ``[4, K, 15]``, each layer's scalars. In both, the first axis holds the values for
            i.i.d. channels at 128 x 16, then their slopes in the users' coherence, the log of the
            load M/N, and the log of M.
    """

    def __init__(self, psk: PSK, layers: int = 14) -> None:
        super().__init__()
        check_integer("the number of layers", layers, 1, MAX_LAYERS)
        check_psk(psk)
        self.psk = psk
        self._assign(*iteration.ramp(_START, _FIRST, _LAST, layers))

    @classmethod
    def plain(cls, psk: PSK, layers: int) -> "UnfoldedMSM":
        """The setting of the weights that converges to the LP's optimum as ``layers`` grows."""
        network = cls(psk, layers)
        network._assign(*iteration.plain_scalars(layers))
        return network

    @property
    def layers(self) -> int:
        """K."""
        return self.steps.shape[1]

    def forward(self, h: ArrayLike, s: ArrayLike) -> Tensor:
        """The last iterate: inside the box, not rounded, and differentiable.

        Args:
            h: Channels, ``[..., M, N]``, complex.
            s: Symbols, ``[..., S, M]``, complex.

        Returns:
            ``[..., S, N]``, complex.
        """
        batch = as_batch(h, s, self.psk)
        return batch.restore(relaxed(batch.h, batch.s, self.psk, self.start, self.steps))

    def _assign(self, start: Tensor, steps: Tensor) -> None:
        self.start = nn.Parameter(torch.cat([start, torch.zeros_like(start)]))
        self.steps = nn.Parameter(torch.cat([steps, torch.zeros_like(steps)]))


def relaxed(
    h: Tensor, s: Tensor, psk: PSK, start: Tensor, steps: Tensor, gradient_decay: float = 1.0
) -> Tensor:
    """The torch form of the network, for checked ``h`` ``[B, M, N]`` and ``s`` ``[B, S, M]``."""
    fold = steps.new_tensor(_for_size(h.shape[2], h.shape[1]))
    scalars = fold @ start, torch.tensordot(fold, steps, 1)
    return to_complex(LEVEL * hardtanh(iteration.last_field(h, s, psk, *scalars, gradient_decay)))


def rounded(h: Tensor, s: Tensor, psk: PSK, start: Tensor, steps: Tensor) -> Tensor:
    """``quantize(relaxed(...))``: by the fused kernel on the CPU, and in torch elsewhere."""
    if not h.is_cpu:
        with torch.no_grad():
            return quantize(relaxed(h, s, psk, start, steps))
    scalars = kernel_scalars(as_array(start), as_array(steps), h.shape[2], h.shape[1])
    return one_bit_tensor(
        compiled.run(as_array(h), as_array(s), *scalars, psk.theta, LEVEL), h.dtype
    )


def kernel_scalars(
    start: np.ndarray, steps: np.ndarray, antennas: int, users: int
) -> tuple[np.ndarray, np.ndarray]:
    """The weights as the kernel takes them, for one size."""
    fold = _for_size(antennas, users)
    return fold.dot(start), fold.dot(steps.reshape(4, -1)).reshape(2, *steps.shape[1:])
