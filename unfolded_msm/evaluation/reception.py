"""The users' side of some blocks: what was sent, their gains, and the errors that they make."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.evaluation.error_rates import Gains, counted_errors, expected_errors
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.statistics import SMALLEST_RATE
from unfolded_msm.link.arrays import Array
from unfolded_msm.link.demapper import log_likelihood_ratios
from unfolded_msm.link.extras import Extras
from unfolded_msm.link.receivers import Heard
from unfolded_msm.link.seeds import Stream, complex_normal
from unfolded_msm.precoders.base import Method


class Group(NamedTuple):
    """Blocks of one length, with their true channels, and on the guard band too if known."""

    blocks: range
    h: np.ndarray
    guard: np.ndarray | None
    extras: Extras


class Sent(NamedTuple):
    """What a precoder knew, and its x for the scored symbols before and after the amplifier."""

    precoder: Method
    extras: Extras
    precoded: Tensor
    radiated: Tensor
    gap: Tensor | None


class Reception:
    """What a group's precoders share.

    ``s`` is what they get: the ``vectors`` that are scored, the rest of their frame, and pilots.
    """

    def __init__(self, job: Job, group: Group) -> None:
        self.job, self.indices, self.h = job, group.blocks, torch.tensor(group.h)
        self.guard = None if group.guard is None else torch.tensor(group.guard)
        self.sent = np.stack([job.sent(index) for index in self.indices])  # [B, S, F M]
        self.s, self.vectors = job.points(self.sent), job.scored(self.indices[0])
        if job.uses_pilots:
            self.s = torch.cat([self.s, torch.stack([job.pilots(i) for i in self.indices])], dim=1)

    @cached_property
    def noise(self) -> Tensor:
        streams = [self.job.stream(Stream.NOISE, index) for index in self.indices]
        return torch.stack([complex_normal(rng, *self.sent.shape[1:]) for rng in streams])

    def errors(
        self, y: Tensor, amplitudes: list[float], gains: Gains, by_user: bool = False
    ) -> np.ndarray:
        """``[2, amplitudes, B, vectors, F]``: bit and symbol errors of ``amplitude y`` in noise.

        ``by_user`` makes the last axis F M.
        """
        together = 1 if by_user else self.job.users

        def by_vector(values: Array) -> Array:  # in the statistics, each subcarrier is a vector
            return values.reshape(*values.shape[:2], -1, min(together, values.shape[2]))

        points, sent = by_vector(y[:, : self.sent.shape[1]]), by_vector(self.sent)
        divisors = [None if gain is None else by_vector(gain) for gain in gains]
        arguments = points, sent, self.job.link.modulation, amplitudes, divisors
        if self.job.noise == "exact":
            errors = expected_errors(*arguments)
            errors[errors < SMALLEST_RATE] = 0
        else:
            errors = counted_errors(*arguments, by_vector(self.noise))
        return errors[:, :, :, : self.vectors].swapaxes(0, 1)


class Block:
    """One precoder at one power, on B channels. With OFDM, F or T follows the axis S.

    Attributes:
        h: The true channels, ``[B, M, N]``.
        x: What was radiated for the symbols that are scored, ``[B, S, N]``.
        precoded: The same before any amplifier.
        received: ``A x`` for all of ``reception.s``, ``[B, ..., F M]``.
        gap: Each vector's duality gap, for a precoder that has one.
    """

    def __init__(self, reception: Reception, sent: Sent, received: Tensor, power: float) -> None:
        self.reception, self.received, self.power = reception, received, power
        self.h, self.guard, self.indices = reception.h, reception.guard, reception.indices
        self.precoder, self.extras, self.precoded, self.x, self.gap = sent
        self.vectors, self._link = reception.vectors, reception.job.link
        self.modulation = self._link.modulation
        self.amplitude = (power / reception.job.antennas) ** 0.5

    @property
    def s(self) -> Tensor:
        """The symbols that are scored, ``[B, S, M]``."""
        return self.reception.s[:, : self.vectors]

    @property
    def unscaled(self) -> Tensor:
        """``A x``, in the shape of ``s``."""
        return self.received[:, : self.vectors].reshape(self.s.shape)

    @property
    def y(self) -> Tensor:
        """The points that the users receive, without their unit noise, in the shape of ``s``."""
        return self.amplitude * self.unscaled

    @cached_property
    def bit_errors(self) -> Tensor:
        """The wrong bits of each symbol, expected or counted, in the shape of ``s``."""
        gain = self.gain if self._link.modulation.needs_gain else None
        bits, _ = self.reception.errors(self.received, [self.amplitude], [gain], by_user=True)
        return torch.tensor(bits).reshape(self.s.shape)

    def heard(self) -> Heard:
        """The whole frame and its pilots."""
        reception, frame = self.reception, [self.reception.sent.shape[1]]
        s, pilot_s = reception.s.flatten(2).tensor_split(frame, dim=1)
        y, pilot_y = (self.amplitude * self.received).tensor_split(frame, dim=1)
        users = reception.job.users
        return Heard(s, y, y + reception.noise, pilot_s, pilot_y, users, self._link.modulation)

    @cached_property
    def gain(self) -> Tensor:
        return self._link.receiver.gain(self.heard())

    @cached_property
    def llr(self) -> Tensor:
        """``[B, frame, F M, bits]``: log-likelihood ratios, in favour of the bits sent."""
        heard = self.heard()
        model = self._link.receiver.model(heard, self.gain)
        return log_likelihood_ratios(heard.noisy, *model, self.reception.sent, heard.modulation)
