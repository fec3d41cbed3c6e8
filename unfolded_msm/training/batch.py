"""One step's data, as a loss sees it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link
from unfolded_msm.lp.solution import MSMSolution
from unfolded_msm.precoders.msm import solve_on


@dataclass
class Batch:
    """Fresh channels and symbols. The teacher solves only what a loss asks for.

    Attributes:
        h: The true channels, ``[B, M, N]``; with OFDM ``[B, F, M, N]``.
        estimate: What the network and the teacher see of them.
        s: The symbols, ``[B, S, M]``; with OFDM ``[B, S, F, M]``.
        power: The linear transmit power P of this step, as a tensor with no axes.
        knows_power: Whether the network is told it.
    """

    h: Tensor
    estimate: Tensor
    s: Tensor
    power: Tensor
    knows_power: bool
    link: Link
    seed: int
    _solved: dict[int | None, MSMSolution] = field(default_factory=dict, init=False, repr=False)

    @property
    def modulation(self) -> Constellation:
        return self.link.modulation

    @property
    def teacher(self) -> MSMSolution:
        """The LP's answer for every vector."""
        return self.solve(None)

    def solve(self, vectors: int | None) -> MSMSolution:
        """The LP's answer for the first few vectors of each channel."""
        if vectors not in self._solved:
            with torch.no_grad():
                solution = solve_on(self.link, self.estimate, self.s[:, :vectors], strict=False)
            self._solved[vectors] = solution
        return self._solved[vectors]

    def receive(self, x: Tensor) -> Tensor:
        """``h x`` on the true channels, in the shape of ``s``; x may start with a layer axis."""
        if x.ndim > self.s.ndim:
            return torch.stack([self.receive(layer) for layer in x])
        return self.link.receive(self.h, x).reshape(self.s.shape)

    @cached_property
    def by_channel(self) -> list["Batch"]:
        """A batch for each channel."""
        parts = zip(self.h.split(1), self.estimate.split(1), self.s.split(1), strict=True)
        return [replace(self, h=h, estimate=estimate, s=s) for h, estimate, s in parts]

    def to(self, *arguments: Any, **options: Any) -> "Batch":
        """On another device."""
        names = "h", "estimate", "s", "power"
        return replace(
            self, **{name: getattr(self, name).to(*arguments, **options) for name in names}
        )
