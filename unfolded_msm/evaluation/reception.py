"""The users' side of some blocks: what was sent, their gains, and the errors that they make."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.evaluation.job import Job
from unfolded_msm.kernels import error_rates_kernel as compiled
from unfolded_msm.link.arrays import Array, as_array
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.demapper import log_likelihood_ratios
from unfolded_msm.link.extras import Extras
from unfolded_msm.link.gains import equalized
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.receivers import Heard
from unfolded_msm.link.seeds import Stream, complex_normal
from unfolded_msm.precoders.base import Method
from unfolded_msm.results.statistics import SMALLEST_RATE

Gains = Sequence[Tensor | None]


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


def expected_errors(
    y: Tensor, sent: np.ndarray, modulation: Constellation, amplitudes: list[float], gains: Gains
) -> np.ndarray:
    """Errors per vector, averaged exactly over ``CN(0, 1)`` noise added to ``amplitude * y``.

    Args:
        y: Noiseless received points, ``[..., M]``, complex.
        sent: Symbol indices, ``[..., M]``.
        gains: What the users divide by at each amplitude, where they need to.

    Returns:
        ``[amplitudes, 2, ...]``: bit errors, then symbol errors.
    """
    out = np.zeros((len(amplitudes), 2, *sent.shape[:-1]))
    if type(modulation) is PSK and twins.PSK_ERRORS.has_kernel():
        index, by_vector = sent.reshape(-1, sent.shape[-1]), out.reshape(len(out), 2, -1)
        points, scales = as_array(y).reshape(index.shape), np.array(amplitudes, float)
        compiled.expected_errors(points, index, scales, _tables(modulation), by_vector)
    else:
        for amplitude, gain, row in zip(amplitudes, gains, out, strict=True):
            divisor = np.ones(()) if gain is None else as_array(gain)
            row[:] = modulation.expected_errors(amplitude * as_array(y), sent, divisor).sum(-1)
    return out.clip(min=0)


def counted_errors(
    y: Tensor,
    sent: np.ndarray,
    modulation: Constellation,
    amplitudes: list[float],
    gains: Gains,
    noise: Tensor,
) -> np.ndarray:
    """Like :func:`expected_errors`, for the one draw of ``noise``."""
    rows = []
    for amplitude, gain in zip(amplitudes, gains, strict=True):
        noisy = amplitude * y + noise
        scaled = equalized(noisy, gain) if gain is not None else noisy
        bits = modulation.bit_errors[sent, as_array(modulation.decide(scaled))]
        rows.append([bits.sum(-1), (bits > 0).sum(-1)])
    return np.array(rows)


@cache
def _tables(psk: PSK) -> compiled.Tables:
    index, k = np.arange(psk.order), np.arange(compiled.HARMONICS)
    bits = psk.bit_errors[index[:, None], (index[:, None] + index) % psk.order]
    cost = np.stack([bits, bits > 0], axis=1)  # by the symbol sent, in each sector from its own on
    angles = psk.theta * (2 * index[: psk.order // 2] + 1)
    one_sector = np.where(k > 0, 2, 1) * np.sinc(k / psk.order) / psk.order
    return compiled.Tables(
        turns=psk.point_array.conj(),
        lines=np.column_stack([np.cos(angles), np.sin(angles)]),
        jumps=np.ascontiguousarray(np.roll(cost, -1, axis=-1) - cost),
        series=np.ascontiguousarray(np.fft.fft(cost)[..., k % psk.order] * one_sector),
    )
