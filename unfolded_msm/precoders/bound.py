"""The curve that no precoder can pass. It takes a precoder's place in a sweep."""

import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.link.needs import FLAT, GRAY_PSK, SHIPPED_PHASES
from unfolded_msm.lp.crossings import least_crossings
from unfolded_msm.precoders.base import Method


class LowerBound(Method):
    """A certified lower bound on the errors of any x that the DACs can send."""

    name = "bound"
    needs = GRAY_PSK, SHIPPED_PHASES, FLAT
    usual_iterations = 400

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        raise no_vectors()

    def errors(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        """``[2, B, S]``: each vector's expected bit and symbol errors are at least these.

        Past one of its borders a symbol has a wrong bit. Past both it lies opposite, where a Gray
        label has two. The noises across them are not positively correlated, so of c crossings at
        most ``c^2 / 4`` share a symbol. The two borders of BPSK are one.
        """
        crossings = least_crossings(h, s, self.link, power, self.iterations)
        if self.modulation.order == 2:
            return torch.stack([crossings / 2] * 2)
        return torch.stack([crossings, crossings - crossings.square() / 4])


def no_vectors() -> InputError:
    return InputError(f"{LowerBound.name} is a curve for a sweep, and has no vectors to send")
