"""The learned precoder."""

from typing import Any

import torch
from torch import Tensor

from unfolded_msm.link.dac import one_bit_tensor
from unfolded_msm.link.inputs import MAX_ANTENNAS, MAX_USERS, ArrayLike, as_array, valid_values
from unfolded_msm.precoders.base import Precoder, checked_power
from unfolded_msm.unfolded.network import UnfoldedMSM, compiled_signs, rounded


class Unfolded(Precoder):
    """Run the network's layers, then round. It keeps a copy of the weights as they are now."""

    one_bit = True
    uses_power = False

    def __init__(self, network: UnfoldedMSM) -> None:
        super().__init__(network.psk)
        self._weights = as_array(network.start).copy(), as_array(network.steps).copy()

    def __call__(self, h: ArrayLike, s: ArrayLike, power: float | None = None) -> Any:
        # For one vector, torch's reshapes would cost as much as the layers. So a plainly valid
        # block on the CPU stays in NumPy, and anything else takes the general route.
        if isinstance(h, Tensor) and isinstance(s, Tensor) and _is_one_block(h, s):
            channel, symbols = as_array(h), as_array(s)
            if all(valid_values(channel, symbols, self.psk)):
                checked_power(self, power)
                block = symbols.reshape(1, -1, channel.shape[-2])
                x = compiled_signs(channel[None], block, self.psk, *self._weights)
                return one_bit_tensor(x.reshape(*symbols.shape[:-1], channel.shape[1]), h.dtype)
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
