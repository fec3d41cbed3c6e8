"""The unfolded networks in integers, as a transmitter would run them."""

import numpy as np
from torch import Tensor, nn

from unfolded_msm import twins
from unfolded_msm.errors import InputError
from unfolded_msm.integer.converter import NEEDS, Converter, check_model, send
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.link import Link
from unfolded_msm.lp import fused
from unfolded_msm.precoders.network import Network
from unfolded_msm.twins.words import WordLengths


class IntegerNetwork(Network):
    """The float network in integers, as ``integer/definition.py`` states, on the CPU."""

    name, needs = "unfolded-int8", NEEDS

    def __init__(
        self, link: Link, model: nn.Module, name: str = name, bits: WordLengths | None = None
    ) -> None:
        super().__init__(link, model, name)
        check_model(model)
        self.tables_of = Converter(link, WordLengths() if bits is None else bits)

    @property
    def record(self) -> dict[str, str]:
        return {"word_lengths": repr(self.tables_of.bits)}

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
