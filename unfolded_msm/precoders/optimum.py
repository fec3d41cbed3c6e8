"""The true 1-bit max-min optimum, by trying every choice of signs. For small arrays only."""

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.link.arrays import as_array, to_complex
from unfolded_msm.link.dacs import quantize
from unfolded_msm.link.gains import unit_gain
from unfolded_msm.link.needs import ANY_PSK, FLAT, ONE_BIT
from unfolded_msm.lp.program import row_matrix
from unfolded_msm.precoders.base import Method

MAX_ANTENNAS, MAX_USERS = 12, 12
_SIEVING_ROWS = 4  # the weakest rows rule out most of the second halves


class Optimum(Method):
    """The signs with the largest smallest margin, by enumeration."""

    name = "optimum"
    one_bit, uses_power = True, False
    needs = ANY_PSK, ONE_BIT, FLAT

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        users, antennas = h.shape[-2:]
        if antennas > MAX_ANTENNAS or users > MAX_USERS:
            raise InputError(
                f"optimum takes exponential time, and stops at {MAX_ANTENNAS} antennas and "
                f"{MAX_USERS} users; this channel has {antennas} and {users}"
            )
        channel = unit_gain(h.to(torch.complex128))[0][:, None]
        matrices = as_array(
            row_matrix(channel, self.modulation.rows(self.modulation.nearest(s)).normal)
        )
        x = np.empty((*s.shape[:2], 2 * antennas))
        for at in np.ndindex(s.shape[:2]):
            x[at] = _best_signs(matrices[at])
        return quantize(to_complex(torch.from_numpy(x).to(h.real)))


def _best_signs(c: np.ndarray) -> np.ndarray:
    """The signs with the largest ``min(c @ signs)``.

    Every sum is one of the first half's plus one of the second's. No tolerance is involved, as it
    would be in a mixed-integer solver, so users of very different strengths are safe.
    """
    half = c.shape[1] // 2
    patterns = 1.0 - 2 * (np.arange(2**half)[:, None] >> np.arange(half) & 1)
    firsts, seconds = patterns @ c[:, :half].T, c[:, half:] @ patterns.T
    best, signs = -np.inf, np.empty(2 * half)
    bounds = (firsts + seconds.max(1)).min(1)
    for first in np.argsort(-bounds, kind="stable"):
        if bounds[first] <= best:
            break
        alive = np.arange(len(patterns))
        for row in np.argsort(firsts[first] - best)[:_SIEVING_ROWS] if best > -np.inf else ():
            alive = alive[firsts[first, row] + seconds[row, alive] > best]
        worst = (firsts[first, :, None] + seconds[:, alive]).min(0, initial=np.inf)
        if len(alive) and worst.max() > best:
            best, signs = worst.max(), np.append(patterns[first], patterns[alive[worst.argmax()]])
    return signs
