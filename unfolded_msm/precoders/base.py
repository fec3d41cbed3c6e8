"""The interface that every precoder shares."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from unfolded_msm.errors import InputError, check_number
from unfolded_msm.link.arrays import ArrayLike
from unfolded_msm.link.inputs import as_batch
from unfolded_msm.link.psk import PSK


class Precoder(ABC):
    """Maps a channel and symbols to what the antennas send. Subclasses write :meth:`precode`.

    Users receive ``sqrt(P/N) h x + CN(0, 1)``, and ``x`` has mean ``|x_n|^2 = 1``.

    Attributes:
        one_bit: Whether every entry of ``x`` is one of ``(+-1 +- j)/sqrt(2)``.
        uses_power: Whether ``x`` depends on P. If not, a sweep calls the precoder once, and
            :meth:`precode` gets None for it, so that a wrong claim fails.
    """

    one_bit: bool = False
    uses_power: bool = True

    def __init__(self, psk: PSK) -> None:
        self.psk = psk

    def __call__(self, h: ArrayLike, s: ArrayLike, power: float | None = None) -> Any:
        """Check the inputs and precode them.

        Args:
            h: Channels, ``[..., M, N]``, complex.
            s: Symbols from ``psk.points``, ``[..., S, M]``; or one vector, ``[M]``.
            power: The linear transmit power P. Needed only if ``uses_power``.

        Returns:
            ``[..., S, N]``, in the precision of ``h``; a NumPy array if both inputs were.
        """
        power = checked_power(self, power)
        batch = as_batch(h, s, self.psk)
        channel = batch.h.detach() if batch.h.requires_grad else batch.h
        return batch.restore(self.precode(channel, batch.s, self._offered(power)))

    @abstractmethod
    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        """From ``h`` ``[B, M, N]`` and ``s`` ``[B, S, M]`` to ``x`` ``[B, S, N]``."""

    def _offered(self, power: float) -> Any:
        return power if self.uses_power else None


def checked_power(precoder: Precoder, power: float | None) -> float:
    """A caller's power as a float; 1 where none is given or needed."""
    if power is None and precoder.uses_power:
        raise InputError(f"{type(precoder).__name__} depends on the transmit power; pass power=P")
    value = 1.0 if power is None else power.item() if isinstance(power, Tensor) else power
    check_number("power (linear, not dB)", value, 1e-30, 1e30)
    return float(value)
