"""A trained network on one link, ready to turn channels into tables and symbols into signs."""

import math
import warnings
from collections import deque

import numpy as np
from torch import nn

from unfolded_msm import twins
from unfolded_msm.errors import ConvergenceError, InputError
from unfolded_msm.integer.definition import IntegerIteration, symbol_words
from unfolded_msm.kernels import integer_kernel
from unfolded_msm.kernels.integer_tables import tables_of
from unfolded_msm.link.link import Link
from unfolded_msm.link.needs import FLAT, ONE_BIT, PSK_OR_QAM
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.qam import QAM
from unfolded_msm.networks import calling
from unfolded_msm.networks.msm import UnfoldedMSM
from unfolded_msm.twins.constants import LEVEL
from unfolded_msm.twins.scalars import Scalars
from unfolded_msm.twins.words import ONE, Limits, Regions, Tables, WordLengths, largest

NEEDS = FLAT, ONE_BIT, PSK_OR_QAM


def check_model(model: nn.Module) -> None:
    """Only the shipped iteration has an integer form."""
    if not (isinstance(model, UnfoldedMSM) and calling.has_kernel(model)):
        raise InputError(
            f"this {type(model).__name__} has no integer form; only unfolded and unfolded-snr do, "
            "without subclasses, hooks or replaced methods"
        )
    if not twins.ITERATION.has_kernel():
        raise InputError(
            "the layers have been changed, and the integer form is that of the shipped ones"
        )
    if not all(weights.isfinite().all() for weights in model.parameters()):
        raise ConvergenceError("the network's weights are not finite")


class Converter:
    """Turns channels into tables, for one constellation and choice of word lengths."""

    def __init__(self, link: Link, bits: WordLengths) -> None:
        if not isinstance(bits, WordLengths):
            raise InputError(f"`word_lengths` must be a WordLengths, not {bits!r}")
        self.modulation, self.bits = link.modulation, bits
        words = bits.channel, bits.x, bits.whitened, bits.dual, bits.field
        self.limits = Limits._make([*map(largest, words), bits.fraction])
        self.regions = _regions(link)

    def __call__(self, h: np.ndarray, power: float | None, scalars: Scalars) -> Tables:
        """For ``h`` ``[M, N]``, and a network's ``kernel_scalars`` for that size."""
        tables, fit = tables_of(
            np.ascontiguousarray(h, np.complex128),
            *scalars.for_kernel(power),
            self.modulation.half_distance,
            float(self.modulation.kurtosis),
            self.regions,
            self.limits,
        )
        if not fit:
            warnings.warn(
                "On some channels the network's scalars do not fit their words, and saturate.",
                stacklevel=1,
            )
        return tables


def send(tables: Tables, s: np.ndarray, x: np.ndarray) -> None:
    """Write the DAC's points to complex64 ``x`` ``[S, N]``, by the kernel if the words fit it."""
    if integer_kernel.takes(tables.limits) and twins.INTEGERS.takes_kernel():
        integer_kernel.run(tables, s, x)
        return
    (last,) = deque(IntegerIteration(tables, symbol_words(s)).states(), maxlen=1)
    x.view(np.float32)[:] = np.where(last.field < 0, -LEVEL, LEVEL).reshape(len(x), 2 * x.shape[1])


def _regions(link: Link) -> Regions:
    modulation = link.modulation
    if isinstance(modulation, QAM):
        return Regions(0, 0, round(ONE * modulation.last_threshold), needs_gain=1)
    assert isinstance(modulation, PSK)
    sin, cos = math.sin(modulation.theta), math.cos(modulation.theta)
    return Regions(round(ONE * sin), round(ONE * cos), 0, needs_gain=0)
