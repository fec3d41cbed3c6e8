"""The primal update on the time samples of OFDM symbols. Twin: ``Iteration.move``."""

import numpy as np

from unfolded_msm.kernels.compiling import kernel
from unfolded_msm.kernels.hulls import Hull, activate, pushed
from unfolded_msm.kernels.lanes import fill, one_single, total


@kernel("the unfolded layers with OFDM")
def move(
    dac: Hull,
    memories: np.ndarray,
    momenta: np.ndarray,
    own: np.ndarray,
    gains: np.ndarray,
    ascent: np.ndarray,
    field: np.ndarray,
    x: np.ndarray,
    x_before: np.ndarray,
) -> None:
    """Update ``field`` ``[B, S, T, 2N]``, and write the new x over ``x_before``."""
    blocks, vectors, samples, size = field.shape
    zero, factor, slope = one_single(), np.empty(size, np.float32), np.empty(size, np.float32)
    for b, v in np.ndindex(blocks, vectors):
        memory, momentum, gain = memories[b], momenta[b], gains[b, 0]
        for i in range(size):
            both = pushed(dac, fill(zero, own[b, v, i]), 1 - memory + momentum)
            factor[i], slope[i] = total(both[0]), total(both[1])
        for t in range(samples):
            a, now, before, up = field[b, v, t], x[b, v, t], x_before[b, v, t], ascent[b, v, t]
            for i in range(size):
                a[i] = memory * a[i] + factor[i] * now[i] - momentum * before[i] + gain[i] * up[i]
            for n in range(size // 2):
                re, im = fill(zero, a[2 * n]), fill(zero, a[2 * n + 1])
                re, im = activate(dac, re, im, fill(zero, slope[2 * n]))
                before[2 * n], before[2 * n + 1] = total(re), total(im)
