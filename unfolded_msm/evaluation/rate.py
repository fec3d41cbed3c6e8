"""The bitwise achievable rate: the generalised mutual information (GMI) at its best scale."""

import math

import numpy as np
from torch import Tensor
from torch.nn.functional import softplus

SCALES = tuple(2 ** math.sinh(step / 4) for step in range(-10, 13))
"""Of the log-likelihood ratios: from 1/66 to 1,036, and closest around one.

Every block is scored at all of them, and the best is chosen for the whole run. Choosing for each
block would fit its noise.
"""


def information(llr: Tensor) -> np.ndarray:
    """``[B, scales]``: the bits that a bitwise decoder can draw from each block."""
    against = -llr.flatten(1).float()
    lost = [softplus(scale * against).sum(1).double().numpy() for scale in SCALES]
    return against.shape[1] - np.stack(lost, axis=1) / math.log(2)


def hard_rate(ber: np.ndarray) -> np.ndarray:
    """What each bit's hard decision carries: one less the binary entropy."""
    from scipy.special import entr

    wrong = ber.clip(0, 0.5)
    return 1 - (entr(wrong) + entr(1 - wrong)) / math.log(2)
