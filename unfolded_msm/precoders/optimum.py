"""The true 1-bit max-min optimum, by mixed-integer programming. For small arrays only."""

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import ConvergenceError, InputError
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.dac import quantize, to_complex
from unfolded_msm.link.psk import margin_matrix
from unfolded_msm.precoders.base import Precoder
from unfolded_msm.precoders.scaling import unit_gain

MAX_ANTENNAS, MAX_USERS = 12, 12
_SECONDS = 120


class Optimum(Precoder):
    """The signs with the largest smallest margin, from ``scipy.optimize.milp``."""

    one_bit = True
    uses_power = False

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        users, antennas = h.shape[-2:]
        if antennas > MAX_ANTENNAS or users > MAX_USERS:
            raise InputError(
                f"optimum takes exponential time, and stops at {MAX_ANTENNAS} antennas and "
                f"{MAX_USERS} users; this channel has {antennas} and {users}"
            )
        matrices = as_array(margin_matrix(unit_gain(h)[0][:, None], s, self.psk))
        x = np.empty((*s.shape[:2], 2 * antennas))
        for at in np.ndindex(s.shape[:2]):
            x[at] = _best_signs(matrices[at].astype(float))
        return quantize(to_complex(torch.from_numpy(x).to(h.real)))


def _best_signs(c: np.ndarray) -> np.ndarray:
    """Maximise delta subject to ``c (2 bits - 1) >= delta``."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    is_bit = np.append(np.ones(c.shape[1]), 0)
    result = milp(
        is_bit - 1,
        integrality=is_bit,
        bounds=Bounds(np.where(is_bit, 0, -np.inf), np.where(is_bit, 1, np.inf)),
        constraints=LinearConstraint(np.column_stack([2 * c, -np.ones(len(c))]), c.sum(1)),
        options={"mip_rel_gap": 0, "time_limit": _SECONDS},
    )
    if not result.success:
        raise ConvergenceError(f"optimum could not finish a vector: {result.message}")
    return 2 * result.x[:-1] - 1
