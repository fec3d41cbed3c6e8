"""Constructive-interference precoding with ideal DACs.

After Masouros and Zheng, "Exploiting Known Interference as Green Signal Power for Downlink
Beamforming Optimization".
"""

import importlib

from torch import Tensor

from unfolded_msm.link.link import Link
from unfolded_msm.link.scaling import unit_mean_square
from unfolded_msm.lp.least_power import least_power
from unfolded_msm.precoders.base import Look, Method


class ConstructiveInterference(Method):
    """The largest smallest margin at ``|x|^2 = N``.

    Users who hold one gain for a channel get one margin for all its vectors, at that mean power.
    """

    name, look = "ci", Look("CI (not 1-bit)", "#004488", "4", ":")
    uses_power = has_dac = False
    allows_for_receiver = True

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        importlib.import_module("scipy.optimize")  # now, and not within a call that is timed

    @property
    def needs_gain(self) -> bool:
        return self.modulation.needs_gain and not self.link.receiver.per_vector

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        x = least_power(h, s, self.link)[0]
        return self.link.samples(x if self.needs_gain else unit_mean_square(x, (-1,))).to(h.dtype)
