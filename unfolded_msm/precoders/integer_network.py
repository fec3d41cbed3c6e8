"""The unfolded networks in integers, as a transmitter would run them."""

import numpy as np
from torch import Tensor, nn

from unfolded_msm import twins
from unfolded_msm.errors import InputError
from unfolded_msm.integer.converter import NEEDS, Converter, check_model, send
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.link import Link
from unfolded_msm.lp import fused
from unfolded_msm.precoders.base import Look
from unfolded_msm.precoders.network import Network, SNRNetwork
from unfolded_msm.words import WordLengths


class IntegerNetwork(Network):
    """``unfolded``, bit for bit as ``integer/definition.py`` states it. It runs on the CPU."""

    name, look = "unfolded-int8", Look("#994F00", (6, 2, 0), "dotted")
    integer_form_of, needs = Network.name, NEEDS

    def __init__(self, link: Link, model: nn.Module, bits: WordLengths | None = None) -> None:
        super().__init__(link, model)
        check_model(model)
        self.tables_of = Converter(link, WordLengths() if bits is None else bits)

    @property
    def deciding(self) -> list[object]:
        return [*super().deciding, *vars(self.tables_of.bits).values()]

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        x = self._by_kernel(as_array(h), as_array(s), power)
        return fused.dac_tensor(x, self.link.dac, h.dtype).to(h.device)

    def _by_kernel(self, h: np.ndarray, s: np.ndarray, power: float | None) -> np.ndarray:
        if twins.are_chosen():
            raise InputError(f"{self.name} has no torch form to run or count")
        x, scalars = np.empty((*s.shape[:2], h.shape[2]), np.complex64), self.scalars(h.shape[1:])
        symbols = np.ascontiguousarray(s, np.complex64)
        for block in range(len(h)):
            send(self.tables_of(h[block], power, scalars), symbols[block], x[block])
        return x


class IntegerSNRNetwork(IntegerNetwork):
    """The same for ``unfolded-snr``."""

    name, look = "unfolded-snr-int8", Look("#555555", (10, 2, 0), "dotted")
    integer_form_of, shipped_suffix, uses_power = SNRNetwork.name, SNRNetwork.shipped_suffix, True
