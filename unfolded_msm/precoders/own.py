"""A user's own precoder, held to the contract so that it cannot win by accident."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.link.link import Link
from unfolded_msm.precoders.base import Method, offered_power
from unfolded_msm.precoders.own_code import failure, home_of


class OwnPrecoder(Method):
    """Calls ``function(h, s, power)`` on copies of one channel ``[M, N]`` and block ``[S, M]``."""

    takes_ofdm = True

    def __init__(self, function: Callable[..., Any], name: str, link: Link) -> None:
        self.function, self.name = function, name
        self.one_bit = bool(getattr(function, "one_bit", False))
        self.uses_power = bool(getattr(function, "uses_power", True))
        super().__init__(link)

    @property
    def has_dac(self) -> bool:  # type: ignore[override]
        return self.one_bit

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        power = offered_power(self, power)
        return torch.stack([self._checked(*block, power) for block in zip(h, s, strict=True)])

    def _checked(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        try:
            x = torch.as_tensor(self.function(h.clone(), s.clone(), power)).detach()
        except Exception as error:
            message = failure(f"precoder {self.name}", error, home_of(self.function))
            if not self.uses_power and "None" in str(error):
                message += "; with uses_power = False, its power is None"
            raise InputError(message) from error
        expected = [len(s), *self.link.waveform.time_axes, h.shape[-1]]
        if list(x.shape) != expected or not x.is_complex():
            axes = "vectors, samples, antennas" if self.link.ofdm else "vectors, antennas"
            raise InputError(
                f"precoder {self.name} returned {x.dtype} {list(x.shape)}, "
                f"not complex [{axes}] = {expected}"
            )
        if not x.isfinite().all():
            raise InputError(f"precoder {self.name} returned NaN or infinite entries")
        if self.one_bit and not self.link.dac.contains(x):
            raise InputError(
                f"precoder {self.name} is marked one_bit but leaves the DAC's points "
                f"exp(j pi (2k+1)/{self.link.dac.phases})"
            )
        return x.to(h)
