"""The primal update on the time samples of OFDM symbols. Twin: ``Iteration.move``."""

import numpy as np

from unfolded_msm.kernels.compiling import kernel
from unfolded_msm.kernels.hulls import Box, Polygon, project
from unfolded_msm.kernels.lanes import fill, one_single, total


@kernel
def move(
    dac: Box | Polygon,
    memory: float,
    momentum: float,
    own: np.ndarray,
    gain: np.ndarray,
    ascent: np.ndarray,
    field: np.ndarray,
    x: np.ndarray,
    x_before: np.ndarray,
) -> None:
    """Update one symbol's ``field`` ``[T, 2N]``, and write the new x over ``x_before``."""
    zero = one_single()
    for t in range(len(field)):
        a, now, before, up = field[t], x[t], x_before[t], ascent[t]
        for i in range(len(a)):
            a[i] = memory * a[i] + own[i] * now[i] - momentum * before[i] + gain[i] * up[i]
        for n in range(len(a) // 2):
            re, im = project(dac, fill(zero, a[2 * n]), fill(zero, a[2 * n + 1]))
            before[2 * n], before[2 * n + 1] = total(re), total(im)
