"""The quantised Wiener filter.

Mezghani, Ghiat and Nossek, "Transmit Processing with Low Resolution D/A-Converters", in the
reading that matches the curves of Jedda et al.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.kernels import qwf_kernel as compiled
from unfolded_msm.link.arrays import as_array, squared, to_complex, to_real
from unfolded_msm.link.gains import unit_gain, unit_mean_square
from unfolded_msm.link.needs import ONE_BIT
from unfolded_msm.link.waveform import band_share
from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.linear import at_unit_power
from unfolded_msm.twins.constants import LOADING_RANGE

_ENTRIES_AT_ONCE = 2**17


class EqualGainQWF(Method):
    """Quantise the Wiener filter's ``T s`` and send it as it is, with equal gains."""

    name = "qwf-equal"
    one_bit = True

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return next(self.at_powers(h, s, [power]))

    def at_powers(self, h: Tensor, s: Tensor, powers: Sequence[float]) -> Iterator[Tensor]:
        is_plain = h.is_cpu and not self.link.ofdm and ONE_BIT.is_met(self.link)
        if not (is_plain and twins.QWF.takes_kernel()):
            yield from self.defined(h, s, powers)
            return
        channel, symbols = (as_array(part).astype(complex, copy=False) for part in (h, s))
        shape = (*s.shape[:2], h.shape[-1])
        together = max(1, _ENTRIES_AT_ONCE // max(math.prod(shape), 1))
        for first in range(0, len(powers), together):
            some = np.array(powers[first : first + together], float)
            x = np.empty((len(some), *shape), complex)
            compiled.precode(channel, symbols, some, not self.one_bit, x)
            yield from torch.from_numpy(x).to(h.dtype)

    def defined(self, h: Tensor, s: Tensor, powers: Sequence[float]) -> Iterator[Tensor]:
        """The torch form, which defines ``kernels/qwf_kernel.py``."""
        for matrices in self._filters(h, powers):
            linear = self.link.dac.drive * at_unit_power(self._to_dacs(matrices), s, self.link)
            linear[~matrices.flatten(1).any(1)] = 0  # nobody hears this channel
            yield self._amplified(self.link.dac.round(linear), matrices)

    def _to_dacs(self, matrices: Tensor) -> Tensor:
        return matrices

    def _amplified(self, x: Tensor, matrices: Tensor) -> Tensor:
        return x

    def _filters(self, h: Tensor, powers: Sequence[float]) -> Iterator[Tensor]:
        """``T^H`` for ``T = ((1 - rho) G + rho diag(G) + (M/P) I)^-1 H^H``, up to scale.

        G is ``H^H H``, and rho the share of a DAC's output that is distortion. With OFDM that
        spreads over all T subcarriers. Woodbury's identity leaves an M x M system.
        """
        h, amplitude = unit_gain(self.link.matrices(h).to(torch.complex128))
        users, rho = h.shape[-2], self.link.dac.distortion
        diagonal = squared(h).sum(-2, keepdim=True).mean(1, keepdim=True)
        distortion = rho * band_share(self.link.waveform) * diagonal
        for power in powers:
            loading = distortion + (users / (power * amplitude**2)).clamp(*LOADING_RANGE)
            scaled = h * (loading.amin(-1, keepdim=True) / loading)
            small = loading.amin(-1, keepdim=True) * torch.eye(users, device=h.device)
            inverse = torch.linalg.inv_ex(small + (1 - rho) * scaled @ h.mH).inverse
            yield unit_mean_square(inverse, (1, 2, 3)) @ scaled


class QWF(EqualGainQWF):
    """Quantise the Wiener filter's output, and give each antenna a gain proportional to its row."""

    name = "qwf"
    one_bit = False

    def _to_dacs(self, matrices: Tensor) -> Tensor:
        """Every DAC is driven alike."""
        return matrices / squared(matrices).sum((1, 2), keepdim=True).sqrt().clamp(min=1e-150)

    def _amplified(self, x: Tensor, matrices: Tensor) -> Tensor:
        gains = unit_mean_square(squared(matrices).sum((1, 2)).sqrt(), (-1,))
        by_part = gains.repeat_interleave(2, -1).reshape(len(x), *[1] * (x.ndim - 2), -1)
        return to_complex(to_real(x).mul_(by_part))


twins.watch(globals())
