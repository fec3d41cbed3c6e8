"""What the optimiser moves, and how a network's weights follow from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_msm.errors import InputError
from unfolded_msm.link.link import Link
from unfolded_msm.networks.loop import UnfoldedNetwork


class TrainableWeights(nn.Module):
    """A network's trainable weights: as they are, or through the ``coordinates()`` that it offers.

    Coordinates are a module with one parameter, ``vector``, which it maps to weights by name.
    """

    def __init__(self, model: nn.Module, link: Link) -> None:
        super().__init__()
        self.model: Any = model
        # A search would move weights at random that have no effect on this link.
        idle = {
            part.get_parameter(name)
            for part in model.modules()
            if isinstance(part, UnfoldedNetwork)
            for name in part.idle_on(link)
        }
        named = model.named_parameters()
        trainable = [name for name, each in named if each.requires_grad and each not in idle]
        if not trainable:
            raise InputError(f"{type(model).__name__} has no weights to train")
        self.coordinates: Any = getattr(model, "coordinates", lambda: None)()
        offered = self.coordinates(self.coordinates.vector) if self.coordinates else {}
        self._mapped = [name for name in trainable if name in offered]
        self._direct = [name for name in trainable if name not in offered]

    def moved(self) -> list[nn.Parameter]:
        """The optimiser's parameters."""
        vector = [self.coordinates.vector] if self._mapped else []
        return [*vector, *map(self.model.get_parameter, self._direct)]

    def flat(self) -> Tensor:
        """:meth:`moved` as one real vector, which carries their gradient."""
        parts = (torch.view_as_real(part) if part.is_complex() else part for part in self.moved())
        return torch.cat([part.flatten() for part in parts])

    def weights(self, flat: Tensor) -> dict[str, Tensor]:
        """The weights at vectors like :meth:`flat`, which may have leading axes."""
        moved = self.moved()
        parts = list(flat.split([part.numel() * (1 + part.is_complex()) for part in moved], dim=-1))
        found = {}
        if self._mapped:
            offered = self.coordinates(parts.pop(0))
            found = {name: offered[name] for name in self._mapped}
        for name, part in zip(self._direct, parts, strict=True):
            like = self.model.get_parameter(name)
            if like.is_complex():
                part = torch.view_as_complex(part.unflatten(-1, (-1, 2)).contiguous())
            found[name] = part.reshape((*flat.shape[:-1], *like.shape))
        return found

    @torch.no_grad()
    def assign(self, weights: dict[str, Tensor]) -> None:
        """Write these into the network."""
        for name, value in weights.items():
            self.model.get_parameter(name).copy_(value)

    def mapped_weights(self) -> dict[str, Tensor]:
        """Those that follow from the coordinates, with their graph."""
        offered = self.coordinates(self.coordinates.vector) if self._mapped else {}
        return {name: offered[name] for name in self._mapped}

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put the network's weights back afterwards."""
        names = self._mapped + self._direct
        before = {name: self.model.get_parameter(name).detach().clone() for name in names}
        try:
            yield
        finally:
            self.assign(before)
