"""The learned precoder."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.kernels import iteration as compiled
from unfolded_msm.kernels.checks import are_valid
from unfolded_msm.link.arrays import ArrayLike, as_array
from unfolded_msm.link.dac import LEVEL, one_bit_tensor
from unfolded_msm.link.inputs import MAX_ANTENNAS, MAX_USERS
from unfolded_msm.link.psk import SYMBOL_TOLERANCE
from unfolded_msm.precoders.base import Precoder, checked_power
from unfolded_msm.unfolded.network import UnfoldedMSM, kernel_scalars, rounded


class Unfolded(Precoder):
    """Run the network's layers, then round. It keeps a copy of the weights as they are now."""

    one_bit = True
    uses_power = False
    # A slot stays out of `vars`, and so out of the fingerprint that a resumed sweep compares.
    __slots__ = ("_by_size",)

    def __init__(self, network: UnfoldedMSM) -> None:
        super().__init__(network.psk)
        self._weights = as_array(network.start).copy(), as_array(network.steps).copy()
        self._by_size: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, h: ArrayLike, s: ArrayLike, power: float | None = None) -> Any:
        # For one vector, the general checks and reshapes would cost as much as the layers. So a
        # plainly valid block on the CPU goes straight to the kernel.
        if isinstance(h, Tensor) and isinstance(s, Tensor) and _is_one_block(h, s):
            psk, channel = self.psk, as_array(h).astype(np.complex128)
            symbols = as_array(s).astype(np.complex64, copy=False)
            tolerance, (users, antennas) = psk.order * SYMBOL_TOLERANCE, channel.shape
            if are_valid(channel.ravel().view(np.float64), symbols.ravel(), psk.bits, tolerance):
                checked_power(self, power)
                if (antennas, users) not in self._by_size:
                    self._by_size[antennas, users] = kernel_scalars(*self._weights, antennas, users)
                block, scalars = symbols.reshape(1, -1, users), self._by_size[antennas, users]
                x = compiled.run(channel[None], block, *scalars, psk.theta, LEVEL)
                return one_bit_tensor(x.reshape(*symbols.shape[:-1], antennas), h.dtype)
        return super().__call__(h, s, power)

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        start, steps = map(torch.from_numpy, self._weights)
        return rounded(h, s, self.psk, start, steps)


def _is_one_block(h: Tensor, s: Tensor) -> bool:
    if not (h.is_cpu and s.is_cpu and h.ndim == 2 and s.ndim > 0):
        return False
    (users, antennas), dtypes = h.shape, (torch.complex64, torch.complex128)
    sized = 0 < users <= MAX_USERS and 0 < antennas <= MAX_ANTENNAS and s.shape[-1] == users
    return sized and h.dtype in dtypes and s.dtype in dtypes
