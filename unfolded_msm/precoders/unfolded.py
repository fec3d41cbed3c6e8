"""The learned precoder."""

from torch import Tensor

from unfolded_msm.precoders.base import Precoder
from unfolded_msm.unfolded.network import UnfoldedMSM, rounded


class Unfolded(Precoder):
    """Run the network's layers, then round. It keeps a copy of the weights as they are now."""

    one_bit = True
    uses_power = False

    def __init__(self, network: UnfoldedMSM) -> None:
        super().__init__(network.psk)
        self._start, self._steps = network.start.detach().clone(), network.steps.detach().clone()

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return rounded(h, s, self.psk, self._start, self._steps)
