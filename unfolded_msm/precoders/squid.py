"""Squared infinity-norm Douglas-Rachford splitting.

Jacobsson, Durisi, Coldrey, Goldstein and Studer, "Quantized Precoding for Massive MU-MIMO".
"""

import torch
from torch import Tensor

from unfolded_msm.link.dac import quantize, real_matrix, to_complex, to_real
from unfolded_msm.precoders.base import Precoder
from unfolded_msm.precoders.scaling import unit_gain

_ITERATIONS = 100
_PULL = 25.0


class SQUID(Precoder):
    """Minimise ``||s - H b||^2 + (2MN/P) ||b||_inf^2`` over b's real entries, then round."""

    one_bit = True

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return quantize(to_complex(self.relaxed(h, s, power)))

    def relaxed(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        """The minimiser, for the channel at unit gain."""
        users, antennas = h.shape[-2:]
        h, amplitude = unit_gain(h)
        penalty = (2 * users * antennas / (power * amplitude.double() ** 2)).clamp(1e-4, 1e12)
        # A fixed step stalls at high power. This one keeps the infinity norm's pull constant.
        pull = _PULL * users
        exact = h.to(torch.complex128)
        gram = exact @ exact.mH + penalty / pull * torch.eye(users, device=h.device)
        correction = real_matrix(torch.linalg.solve(gram, exact).conj().to(h.dtype))
        channel, target = real_matrix(h.mT), to_real(s)

        z = target @ correction
        level = torch.zeros_like(z[..., :1])
        for _ in range(_ITERATIONS):
            level = _clip_level(z.abs(), pull, level)
            b = z.clamp(-level, level)
            z = b.baddbmm(target - z.lerp(b, 2) @ channel, correction)
        return b


def _clip_level(size: Tensor, pull: float, level: Tensor) -> Tensor:
    """Where the proximal map clips: Newton steps on ``pull level = sum(relu(size - level))``."""
    for _ in range(2):
        excess = (size - level).relu_()
        level = level + (excess.sum(-1, True) - pull * level) / (
            pull + excess.sign_().sum(-1, True)
        )
    return level
