"""One step's data, as a loss sees it."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.evaluation.impairments import radiated
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.extras import Extras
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
        extras: What else the network knows of the channels: a dict of tensors ``[B, ...]``.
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
        extras: Extras | None = None,
        amplifier: Any = None,
    ) -> None:
        self.h, self.estimate, self.s, self.power = h, estimate, s, power
        self.knows_power, self.link, self.seed = knows_power, link, seed
        self.extras, self.amplifier = (extras or Extras()).with_error(0.0, h).like(h), amplifier
        self._solved: dict[int | None, MSMSolution] = {}

    @property
    def modulation(self) -> Constellation:
        """The constellation."""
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

        It includes any analogue gain, here set on the batch's own vectors, and any amplifier.
        """
        if x.ndim > self.s.ndim:
            return torch.stack([self.receive(layer) for layer in x])
        sent = radiated(self.amplifier, self._gain(x) * x)
        return self.link.receive(self.h, sent).reshape(self.s.shape)

    def amplification(self, x: Tensor) -> Tensor:
        """The amplifier's complex gain at the DAC's point nearest to each entry of x."""
        points = self._gain(x) * self.link.dac.round(x)
        points = torch.where(points == 0, 1e-6, points)  # at zero it is only a limit
        return radiated(self.amplifier, points) / points

    @property
    def inputs(self) -> tuple[Tensor, Tensor, float, Link, Extras]:
        """What a network is called with."""
        return self.estimate, self.s, float(self.power), self.link, self.extras

    @cached_property
    def by_channel(self) -> list["Batch"]:
        """A batch for each channel."""
        whole = self.h, self.estimate, self.s, self.power
        return [self._with(*whole, slice(at, at + 1)) for at in range(len(self.h))]

    def in_double(self) -> "Batch":
        """In double precision."""
        h, estimate = (part.to(torch.complex128) for part in (self.h, self.estimate))
        return self._with(h, estimate, self.modulation.nearest(self.s), self.power.double())

    def to(self, *arguments: Any, **options: Any) -> "Batch":
        """On another device."""
        tensors = self.h, self.estimate, self.s, self.power
        return self._with(*(tensor.to(*arguments, **options) for tensor in tensors))

    def _gain(self, x: Tensor) -> Tensor:
        return self.link.dac.mean_power(x).rsqrt().reshape(-1, *[1] * (x.ndim - 1))

    def _with(self, h: Tensor, known: Tensor, s: Tensor, power: Tensor, at: Any = ...) -> "Batch":
        others = self.knows_power, self.link, self.seed, self.extras.of(at), self.amplifier
        return Batch(h[at], known[at], s[at], power, *others)
