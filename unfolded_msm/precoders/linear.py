"""Linear precoders: ``x = T s`` on each subcarrier, with one scale for the whole band."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.link.arrays import squared
from unfolded_msm.link.gains import unit_gain, unit_mean_square
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import Operator, band_share
from unfolded_msm.precoders.base import Method


class ZeroForcing(Method):
    """Zero forcing: ``T`` is the pseudo-inverse of ``H``, at full mean power. DACs are ideal."""

    name = "zf"
    uses_power = has_dac = False

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        matrices = unit_gain(self.link.matrices(h))[0]
        return at_unit_power(torch.linalg.pinv(matrices).mH, s, self.link)


class QuantizedZeroForcing(ZeroForcing):
    """Zero forcing, rounded by the DACs at the level that they distort least."""

    name = "qzf"
    one_bit, has_dac = True, True

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return self.link.dac.round(self.link.dac.drive * super().precode(h, s, power))


class Wiener(Method):
    """The Wiener filter ``T = H^H (H H^H + (M/P) I)^-1``, at full mean power. DACs are ideal."""

    name = "wf"
    has_dac = False

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return next(self.at_powers(h, s, [power]))

    def at_powers(self, h: Tensor, s: Tensor, powers: Sequence[float]) -> Iterator[Tensor]:
        h, amplitude = unit_gain(self.link.matrices(h).to(torch.complex128))
        users, gram = h.shape[-2], h @ h.mH
        for power in powers:
            # The floor keeps dependent users solvable at any power.
            ridge = (users / (power * amplitude**2)).clamp(1e-10, 1e30)
            yield at_unit_power(wiener_filter(h, gram, ridge), s, self.link)


def wiener_filter(h: Tensor, gram: Tensor, ridge: Tensor) -> Tensor:
    """``T^H = (gram + ridge I)^-1 h``."""
    return torch.linalg.solve(gram + ridge * torch.eye(h.shape[-2], device=h.device), h)


def at_unit_power(transposed: Tensor, s: Tensor, link: Link) -> Tensor:
    """``x`` from ``T^H`` ``[B, F, M, N]``, scaled to mean ``|x_n|^2 = 1`` over the symbols."""
    scale = (s.shape[-1] * band_share(link.waveform)) ** -0.5
    matrices = unit_mean_square(transposed, (1, 2, 3))
    if (shared := abs(link.modulation.point_array.mean()) ** 2) > 1e-20:  # symbols with a mean
        in_step = squared(matrices.sum(-2)).mean((1, 2))[:, None, None, None] / s.shape[-1]
        matrices = matrices * (1 - shared + shared * in_step).rsqrt()
    matrices = (matrices * scale).to(s.dtype)
    return link.samples(Operator(matrices, link.waveform).adjoint(s.flatten(2)))


twins.watch(globals())
