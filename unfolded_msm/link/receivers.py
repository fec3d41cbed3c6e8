"""How a user learns the real gain that it divides by, and the noise that it assumes."""

from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_msm.compat.aliases import moved_from
from unfolded_msm.link.arrays import squared
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.demapper import blind_variance, pilot_variance
from unfolded_msm.link.gains import blind_mean, block_gain, vector_gain

PILOTS = 128
"""Symbols for each user and channel."""


class Heard(NamedTuple):
    """Symbols and the points that they arrive as, ``[B, S, F M]``; noiseless but for ``noisy``."""

    s: Tensor
    y: Tensor
    noisy: Tensor
    pilot_s: Tensor
    pilot_y: Tensor
    users: int
    modulation: Constellation


class Receiver(ABC):
    """A way to learn the gain.

    Attributes:
        is_blind: It learns from ``noisy`` alone, over an OFDM symbol or a flat channel's frame.
        per_vector: All users share a gain for each vector, which precoders may then let vary.
    """

    name: ClassVar[str]
    is_blind: ClassVar[bool] = False
    per_vector: ClassVar[bool] = False

    @abstractmethod
    def gain(self, heard: Heard) -> Tensor:
        """What each user divides by. It broadcasts to ``[B, S, F M]``."""

    def model(self, heard: Heard, gain: Tensor) -> tuple[Tensor, Tensor]:
        """The demapper's g and v in ``y = g s + CN(0, v)``, from what this receiver could know."""
        pilots = heard.pilot_y, heard.pilot_s
        fitted = block_gain(*pilots, heard.users)
        return gain, pilot_variance(*pilots, fitted, heard.modulation, heard.users)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(self.name)


class BlockReceiver(Receiver):
    """The least-squares fit on the pilots."""

    name = "block"

    def gain(self, heard: Heard) -> Tensor:
        return block_gain(heard.pilot_y, heard.pilot_s, heard.users)


class BlindReceiver(Receiver):
    """``sqrt(mean |y|^2 - 1)``."""

    name, is_blind = "blind", True

    def gain(self, heard: Heard) -> Tensor:
        return (blind_mean(squared(heard.noisy), heard.users) - 1).relu().sqrt()

    def model(self, heard: Heard, gain: Tensor) -> tuple[Tensor, Tensor]:
        return gain, blind_variance(heard.noisy, gain, heard.modulation, heard.users)


class GenieReceiver(Receiver):
    """``(|y|^2 + M) / Re(s^H y)``, which has the least mean squared error."""

    name, per_vector = "genie", True

    def gain(self, heard: Heard) -> Tensor:
        y, s = heard.y, heard.s
        overlap = (y.real * s.real + y.imag * s.imag).sum(-1, keepdim=True)
        power = squared(y).sum(-1, keepdim=True) + y.shape[-1]
        return power / torch.where(overlap.abs() > 1e-100, overlap, 1e-100)

    def model(self, heard: Heard, gain: Tensor) -> tuple[Tensor, Tensor]:
        # Its own divisor holds the noise over the energy of s. As a demapper's gain, that would
        # give the symbols away at low power.
        pilots = heard.pilot_y, heard.pilot_s
        variance = pilot_variance(*pilots, vector_gain(*pilots), heard.modulation, heard.users)
        return vector_gain(heard.y, heard.s), variance


RECEIVERS = {
    receiver.name: receiver for receiver in (BlockReceiver(), BlindReceiver(), GenieReceiver())
}

__getattr__ = partial(moved_from, __name__)
