"""Ordered partial sequential update.

Li, Liu, Masouros, Li and Vucetic, "Interference Exploitation 1-Bit Massive MIMO Precoding: A
Partial Branch-and-Bound Solution with Near-Optimal Performance". The order is our reading.
"""

import torch
from torch import Tensor

from unfolded_msm.link.dac import LEVEL, signs, to_complex, to_real
from unfolded_msm.link.psk import margin_columns, margins
from unfolded_msm.lp.solver import solve_msm
from unfolded_msm.precoders.base import Precoder
from unfolded_msm.precoders.scaling import unit_gain


class OPSU(Precoder):
    """Solve the LP, then settle the entries inside the box one at a time.

    They are visited from the most to the least influential, and each takes the sign that leaves
    the larger smallest margin.
    """

    one_bit = True
    uses_power = False

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        h, _ = unit_gain(h)
        x = to_real(solve_msm(h, s, self.psk).x)
        size, entries = x.abs().topk(min(2 * h.shape[-2] - 1, x.shape[-1]), largest=False)
        inside = size < LEVEL * (1 - 1e-6)
        columns = margin_columns(h, s, self.psk, entries)
        order = (columns.norm(dim=-1) * inside).argsort(descending=True, stable=True)

        current = margins(to_complex(x) @ h.mT, s, self.psk).flatten(-2)
        for turn in order.split(1, dim=-1):
            entry, column = (
                entries.gather(-1, turn),
                columns.take_along_dim(turn[..., None], -2)[..., 0, :],
            )
            old = x.gather(-1, entry)
            without = current - old * column
            gain = (without + LEVEL * column).amin(-1, True) - (without - LEVEL * column).amin(
                -1, True
            )
            new = torch.where(inside.gather(-1, turn), signs(gain), signs(old)) * LEVEL
            x, current = x.scatter(-1, entry, new), without + new * column
        return to_complex(signs(x) * LEVEL)
