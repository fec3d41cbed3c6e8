"""One step's data, as a loss sees it."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link
from unfolded_msm.lp.solution import MSMSolution
from unfolded_msm.precoders.exact_msm import solve_on


class Batch:
    """Fresh channels and symbols. The teacher solves only what a loss asks for.

    Attributes:
        h: The true channels, ``[B, M, N]``; with OFDM ``[B, F, M, N]``.
        estimate: What the network and the teacher see of them.
        s: The symbols, ``[B, S, M]``; with OFDM ``[B, S, F, M]``.
        power: The linear transmit power P of this step, as a tensor with no axes.
        knows_power: Whether the network is told it.
    """

    # No dataclass: Lightning would take one apart to convert its precision.
    def __init__(
        self,
        h: Tensor,
        estimate: Tensor,
        s: Tensor,
        power: Tensor,
        knows_power: bool,
        link: Link,
        seed: int,
    ) -> None:
        self.h, self.estimate, self.s, self.power = h, estimate, s, power
        self.knows_power, self.link, self.seed = knows_power, link, seed
        self._solved: dict[int | None, MSMSolution] = {}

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
        """``h x`` on the true channels, in the shape of ``s``; x may start with a layer axis.

        It includes any analogue gain, which here is set on the batch's own vectors.
        """
        if x.ndim > self.s.ndim:
            return torch.stack([self.receive(layer) for layer in x])
        gain = self.link.dac.mean_power(x).rsqrt()[:, None, None]
        return (gain * self.link.receive(self.h, x)).reshape(self.s.shape)

    @cached_property
    def by_channel(self) -> list["Batch"]:
        """A batch for each channel."""
        parts = zip(self.h.split(1), self.estimate.split(1), self.s.split(1), strict=True)
        return [self._with(h, estimate, s, self.power) for h, estimate, s in parts]

    def in_double(self) -> "Batch":
        """In double precision."""
        h, estimate = (part.to(torch.complex128) for part in (self.h, self.estimate))
        return self._with(h, estimate, self.modulation.nearest(self.s), self.power.double())

    def to(self, *arguments: Any, **options: Any) -> "Batch":
        """On another device."""
        tensors = self.h, self.estimate, self.s, self.power
        return self._with(*(tensor.to(*arguments, **options) for tensor in tensors))

    def _with(self, h: Tensor, estimate: Tensor, s: Tensor, power: Tensor) -> "Batch":
        return Batch(h, estimate, s, power, self.knows_power, self.link, self.seed)
