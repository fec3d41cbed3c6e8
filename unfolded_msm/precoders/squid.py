"""Squared infinity-norm Douglas-Rachford splitting.

Jacobsson, Durisi, Coldrey, Goldstein and Studer, "Quantized Precoding for Massive MU-MIMO". With
OFDM and more phases, Jacobsson, Castañeda, Jeon, Durisi and Studer, "Nonlinear Precoding for
Phase-Quantized Constant-Envelope Massive MU-MIMO-OFDM".
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from unfolded_msm.link.arrays import squared, to_complex, to_real
from unfolded_msm.link.gains import unit_gain
from unfolded_msm.link.link import Link
from unfolded_msm.link.needs import BOUNDED
from unfolded_msm.link.waveform import Operator, per_subcarrier
from unfolded_msm.precoders.base import Method
from unfolded_msm.twins.constants import LEVEL

_ITERATIONS = 100
_WIDEBAND_ITERATIONS = 30  # so many entries average out what a single vector has left to settle
_PULL = 25.0
_ENTRIES_AT_ONCE = 2**17


class SQUID(Method):
    """Minimise ``||s - H b||^2 + (MN/P) peak(b)^2``, then round.

    The peak is the largest modulus, or with four phases sqrt(2) times the largest real entry.
    """

    name = "squid"
    one_bit = True
    needs = (BOUNDED,)
    keeps_to_corners = True
    oversampling = 1.0

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        if link.waveform.subcarriers < link.waveform.fft_size:  # other links keep their digest
            self.oversampling = link.waveform.fft_size / link.waveform.subcarriers

    @property
    def usual_iterations(self) -> int:  # type: ignore[override]
        return _ITERATIONS if self.link.waveform.fft_size == 1 else _WIDEBAND_ITERATIONS

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return next(self.at_powers(h, s, [power]))

    def at_powers(self, h: Tensor, s: Tensor, powers: Sequence[float]) -> Iterator[Tensor]:
        """Short blocks solve several powers together, as further vectors."""
        entries = s.shape[:2].numel() * h.shape[-1] * self.link.waveform.fft_size
        together = max(1, _ENTRIES_AT_ONCE // max(entries, 1))
        for first in range(0, len(powers), together):
            for b in self.relaxed(h, s, powers[first : first + together]):
                yield self.link.samples(self.link.dac.round(self._filling_the_box(b)))

    def _filling_the_box(self, b: Tensor) -> Tensor:
        if not self.link.dac.needs_gain:  # only the phases count
            return b
        return b * (LEVEL / to_real(b).abs().amax(-1, keepdim=True).clamp(min=1e-30))

    def relaxed(self, h: Tensor, s: Tensor, powers: Sequence[float]) -> list[Tensor]:
        """The minimiser ``[B, S, T N]`` at each power, for the channel at unit gain."""
        waveform, is_box = self.link.waveform, self.link.dac.hull.is_box
        (users, antennas), vectors = h.shape[-2:], s.shape[1]
        matrices, amplitude = unit_gain(self.link.matrices(h))
        each_power = s.real.new_tensor(powers, dtype=torch.float64).repeat_interleave(vectors)
        penalty = (
            (1 + is_box) * users * antennas / (each_power[:, None] * amplitude[:, 0].double() ** 2)
        )
        # A fixed step stalls at high power. This one keeps the infinity norm's pull constant.
        # It is shared by all samples, so it grows with their number.
        pull = _PULL * users * waveform.subcarriers * self.oversampling * (1 if is_box else 0.5)
        ridge = penalty.clamp(1e-4, 1e12) * waveform.fft_size / pull

        # In the eigenvectors of H H^H, the powers differ only by a diagonal.
        exact = matrices.to(torch.complex128)
        values, basis = torch.linalg.eigh(exact @ exact.mH)
        channel = Operator((basis.mH @ exact).to(h.dtype), waveform)
        by_subcarrier = s.reshape(len(s), vectors, waveform.subcarriers, users)
        target = per_subcarrier(basis.mH.to(h.dtype), by_subcarrier).flatten(2)
        target = target.repeat(1, len(powers), 1)
        shrink = (1 / (values.flatten(1).relu()[:, None] + ridge)).to(h.real.dtype)

        z = channel.adjoint(target * shrink)
        level = torch.zeros_like(z.real[..., :1])
        for _ in range(self.iterations):
            if is_box:
                level = _clip_level(to_real(z).abs(), pull, level)
                b = to_complex(to_real(z).clamp(-level, level))
            else:
                size = squared(z).sqrt_()
                level = _clip_level(size, pull, level)
                b = z * (level / size.clamp_(min=1e-30)).clamp_(max=1)
            reflected = to_complex(to_real(z).lerp(to_real(b), 2))
            z = channel.adjoint((target - channel(reflected)) * shrink).add_(b)
        return list(b.unflatten(1, (len(powers), vectors)).unbind(1))


def _clip_level(size: Tensor, pull: float, level: Tensor) -> Tensor:
    """Where the proximal map clips: Newton steps on ``pull level = sum(relu(size - level))``."""
    for _ in range(2):
        excess = (size - level).relu_()
        imbalance = excess.sum(-1, True) - pull * level
        level = level + imbalance / (pull + excess.sign_().sum(-1, True))
    return level
