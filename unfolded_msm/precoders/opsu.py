"""Ordered partial sequential update.

Li, Liu, Masouros, Li and Vucetic, "Interference Exploitation 1-Bit Massive MIMO Precoding: A
Partial Branch-and-Bound Solution with Near-Optimal Performance". The order is our reading.
"""

import torch
from torch import Tensor

from unfolded_msm.link.arrays import signs, to_complex, to_real
from unfolded_msm.link.gains import unit_gain
from unfolded_msm.link.needs import ANY_PSK, FLAT, ONE_BIT
from unfolded_msm.lp.program import row_columns
from unfolded_msm.lp.solver import solve_msm
from unfolded_msm.precoders.base import Method
from unfolded_msm.twins.constants import LEVEL


class OPSU(Method):
    """Solve the LP, then settle the entries inside the box one at a time.

    They are visited from the most to the least influential, and each takes the sign that leaves
    the larger smallest margin.
    """

    name = "opsu"
    one_bit, uses_power = True, False
    needs = ANY_PSK, ONE_BIT, FLAT

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        h, _ = unit_gain(h)
        x = to_real(solve_msm(h, s, self.modulation).x)
        size, entries = x.abs().topk(min(2 * h.shape[-2] - 1, x.shape[-1]), largest=False)
        inside = size < LEVEL * (1 - 1e-6)
        columns = row_columns(h, self.modulation.rows(s).normal, entries)
        order = (columns.norm(dim=-1) * inside).argsort(descending=True, stable=True)

        current = self.modulation.margins(to_complex(x) @ h.mT, s).flatten(-2)
        for turn in order.split(1, dim=-1):
            entry = entries.gather(-1, turn)
            column = columns.take_along_dim(turn[..., None], -2)[..., 0, :]
            old = x.gather(-1, entry)
            without = current - old * column
            gain = (without + LEVEL * column).amin(-1, True) - (without - LEVEL * column).amin(
                -1, True
            )
            new = torch.where(inside.gather(-1, turn), signs(gain), signs(old)) * LEVEL
            x, current = x.scatter(-1, entry, new), without + new * column
        return to_complex(signs(x) * LEVEL)
