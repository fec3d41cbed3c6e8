"""Greedy sign flips on top of any 1-bit precoder."""

import math

import torch
from torch import Tensor

from unfolded_msm.kernels import flips as compiled
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.dac import LEVEL, one_bit_tensor, signs, to_complex, to_real
from unfolded_msm.link.psk import PSK, margin_matrix
from unfolded_msm.precoders.base import Precoder
from unfolded_msm.precoders.scaling import unit_gain

_ENTRIES_AT_ONCE = 2**23


class Flipped(Precoder):
    """Flip one sign at a time while that lowers the summed error probability of the margins."""

    one_bit = True

    def __init__(self, base: Precoder) -> None:
        super().__init__(base.psk)
        self.base = base

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return self.refine(h, s, self.base.precode(h, s, power), power)

    def refine(self, h: Tensor, s: Tensor, x: Tensor, power: float) -> Tensor:
        """Improve the base precoder's ``x``, which may be overwritten."""
        gain = math.sqrt(power / h.shape[-1])
        if not h.is_cpu:
            chunk = max(1, _ENTRIES_AT_ONCE // (4 * h.numel()))
            pieces = zip(s.split(chunk, 1), x.split(chunk, 1), strict=True)
            return torch.cat([refine(h, *piece, self.psk, gain) for piece in pieces], dim=1)
        flipped = compiled.refine(as_array(h), as_array(s), as_array(x), self.psk.theta, gain)
        return one_bit_tensor(flipped, h.dtype)


def refine(h: Tensor, s: Tensor, x: Tensor, psk: PSK, gain: float) -> Tensor:
    """The torch form, which defines ``kernels/flips.py``.

    The objective is ``sum(Q(margin / noise deviation))``. Scoring every flip by it is dear, so a
    screen ranks them by ``sum(exp(-slope margin))``, with the slope of ``-log Q`` at the mean
    margin. The first of the screen's best few that lowers the objective is taken.
    """
    h, amplitude = unit_gain(h)
    typical = (2 * h.norm(dim=-1).mean(-1) / math.sqrt(2 * h.shape[-1])).clamp(min=1e-30)[
        :, None, None
    ]
    c = margin_matrix((h / typical)[:, None], s, psk)
    sign = signs(to_real(x))
    margins = (c @ sign[..., None])[..., 0]
    mean = margins.mean(-1, keepdim=True)
    to_deviations = torch.minimum(gain * amplitude * typical, compiled.LARGEST_MARGIN / mean.abs())
    mean = mean * to_deviations
    hazard = (mean + (mean**2 + 8 / math.pi).sqrt()) / 2
    slope = (hazard * to_deviations).clamp(max=compiled.LARGEST_SLOPE)

    for _ in range(sign.shape[-1]):
        after = margins[..., None] - 2 * c * sign[..., None, :]
        scores = (-slope[..., None] * after).logsumexp(-2)
        best, tries = scores.topk(min(compiled.TRIES, sign.shape[-1]), largest=False)
        hopeful = best <= (-slope * margins).logsumexp(-1, True) + math.log(compiled.HOPELESS)
        trials = after.take_along_dim(tries[..., None, :], -1)
        error = torch.special.erfc(margins * to_deviations * LEVEL).sum(-1, keepdim=True)
        errors = torch.special.erfc(trials * to_deviations[..., None] * LEVEL).sum(-2)
        improves, first = (hopeful & (errors < (1 - compiled.LEAST_GAIN) * error)).max(-1, True)
        if not improves.any():
            break
        margins = torch.where(
            improves, trials.take_along_dim(first[..., None], -1)[..., 0], margins
        )
        sign = sign * torch.ones_like(sign).scatter(
            -1, tries.gather(-1, first), 1 - 2 * improves.to(sign)
        )
    return to_complex(sign * LEVEL)
