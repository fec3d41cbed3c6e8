"""The primal-dual iteration on the MSM program. It defines ``kernels/iteration_kernel.py``.

The exact solver runs it with fixed scalars as a warm start, and the networks learn them. It works
on the DAC's hull scaled by sqrt(2), which for 1-bit DACs is the unit box.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.errors import InputError
from unfolded_msm.link.arrays import parts_of, squared, to_complex, to_real
from unfolded_msm.link.levels import Levels
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import per_subcarrier
from unfolded_msm.lp.whitening import prepare, rms
from unfolded_msm.twins.constants import LEVEL, SILENT
from unfolded_msm.twins.scalars import Scalars, Start, Step


class State(NamedTuple):
    """What one layer of a shipped network hands to the next, for B channels of S vectors.

    All are real tensors. On a flat channel, the numbers T of samples and F of subcarriers are 1.

    Attributes:
        field: ``[B, S, T, 2N]``, each antenna's real and imaginary part in turn. Its sign is the
            decision so far, and its size past 1 says how firm that is.
        x: The field held inside the DAC's hull. That is scaled by sqrt(2), so that 1-bit DACs
            send +-1.
        x_before: x one layer earlier.
        z_before: ``[B, S, F M, 2]``, what each user receives of ``x_before``, over the channel
            as the network scales its rows; None before the first layer. For PSK, the two parts are
            along and across the user's symbol, and otherwise real and imaginary.
        dual: In the same shape and frame, how hard each user pulls on x.
    """

    field: Tensor
    x: Tensor
    x_before: Tensor
    z_before: Tensor | None
    dual: Tensor


Correction = Callable[[Tensor], Tensor]


class Iteration:
    """The layers for checked channels ``h`` and symbols ``s``."""

    def __init__(
        self,
        h: Tensor,
        s: Tensor,
        link: Link,
        scalars: Scalars,
        power: Tensor | float | None = None,
    ) -> None:
        if scalars.steps.ndim == 3:
            scalars = scalars.mapped(lambda part: part[..., None])
        scalars = scalars.mapped(lambda part: part.to(h.real))
        self.levels = link.dac if scalars.stairs and isinstance(link.dac, Levels) else None
        self.link, self.channel = link, prepare(h, link, scalars, power)
        channel, symbols = self.channel, s.flatten(2)
        slopes = scalars.steps[1:, ..., None, None] * channel.features[:, None, None]
        self.steps = scalars.steps[0, ..., None, None] + slopes.sum(0)  # [K, 15, B, 1, 1]
        self.turn, point, self.outward = link.modulation.frame(symbols)
        self.aim = parts_of(channel.weight * point)

        # Start from the linear precoder, and read off it the amplitude that all users share.
        wanted = channel.weight * symbols
        linear = to_real(channel.whitened.adjoint(wanted))
        linear_rms = rms(linear).clamp(min=SILENT)
        scale = channel.gain / linear_rms
        pressure = self._in_frame(self._whiten(wanted))
        self.leaked, overlap = None, _dot(pressure, self.aim)
        if channel.leakage is not None:
            self.leaked = channel.leakage[..., None] * pressure
            least = linear_rms.square() * linear.shape[-1]
            overlap = torch.maximum(overlap - _dot(pressure, self.leaked), least)
        self.probe = pressure / overlap.clamp(min=SILENT)[..., None]

        # A user who needs its gain needs the same one for every vector.
        if link.modulation.needs_gain:
            row_energy = squared(channel.whitened.matrices).sum(-1).flatten(1)[:, None]
            energy = (row_energy * channel.weight.square()).sum(-1, keepdim=True)
            linear_rms = (energy / linear.shape[-1]).clamp(min=SILENT**2).sqrt()
            scale = scale + channel.common * (channel.gain / linear_rms - scale)
        self.first_field = self._by_sample(linear * scale)
        self.zf_amplitude = (link.dac.drive if self.levels else link.dac.hull.reach) / linear_rms

    def start(self) -> State:
        """The state before the first layer."""
        x = self.project(self.first_field)
        return State(self.first_field, x, x, None, torch.zeros_like(self.probe))

    def step(self, state: State, layer: int, correction: Correction | None = None) -> State:
        """One layer. ``docs/model.md`` has the equations."""
        step, channel, x = Step(*self.steps[layer]), self.channel, state.x

        # Dual step, in each user's received plane.
        z = self._in_frame(channel.rows(to_complex(x).flatten(2)))
        z_before = z if state.z_before is None else state.z_before
        ahead = z + step.extrapolation[..., None] * (z - z_before)
        amplitude, users = _dot(self.probe, ahead), z.shape[-2]
        target = (
            (1 + step.growth) * amplitude
            + step.offset * self.zf_amplitude
            - step.damping * _dot(state.dual, self.aim) / users
        )
        shortfall = target[..., None] * self.aim - ahead
        if self.leaked is not None:
            shortfall = shortfall - amplitude[..., None] * self.leaked
        radial = self.outward != 0
        memory = torch.where(
            radial, step.radial_memory[..., None], step.tangential_memory[..., None]
        )
        dual = memory * state.dual + torch.where(radial, step.radial_step[..., None], 1) * shortfall
        allowed = self.link.modulation.project_dual(dual, self.outward)
        # Users take an overshoot for a higher gain, the more so the fewer they are.
        dual = allowed.lerp(dual, channel.pinning) if self.link.modulation.needs_gain else allowed

        # Primal step.
        flat = (self.levels.step_of(x)[1] if self.levels else x).flatten(2)
        slack = flat.shape[-1] - torch.linalg.vector_norm(flat, dim=-1, keepdim=True).square()
        frozen = 1 / (1 + slack / (users * self.link.dac.hull.coarseness)) - 0.5
        step_size = step.log_step.exp() * (1 + step.frozen_step * frozen)
        ascent = channel.whitened.adjoint(self.received(step_size[..., None] * dual))
        keep = 1 + step.push - step.field_memory + step.momentum + step.frozen_push * frozen
        leverage = channel.leverage.repeat_interleave(2, dim=-1)
        own, gain = keep + step.leverage_push * leverage, 1 + step.leverage_step * leverage
        ascent = self._by_sample(to_real(ascent))
        field, moved = self.move(step, state, own, gain, ascent, correction)
        return State(field, moved, x, z, dual)

    def move(
        self,
        step: Step,
        state: State,
        own: Tensor,
        gain: Tensor,
        ascent: Tensor,
        correction: Correction | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The next field and x. ``own`` and ``gain`` are the same for all time samples."""
        if self.levels:  # the push steepens the stairs instead
            neutral = 1 - step.field_memory + step.momentum
            own, slope = neutral, 1 + (own - neutral).relu()[:, :, None]
        field = (
            (step.field_memory[..., None] * state.field)
            .addcmul(own[:, :, None], state.x)
            .addcmul(-step.momentum[..., None], state.x_before)
            .addcmul(gain[:, :, None], ascent)
        )
        if correction is not None:
            field = corrected(field, correction)
        return field, self.levels.staircase(field, slope) if self.levels else self.project(field)

    def last(self) -> State:
        """The state after every layer."""
        state = self.start()
        for layer in range(len(self.steps)):
            state = self.step(state, layer)
        return state

    def project(self, field: Tensor) -> Tensor:
        """On the scaled hull."""
        return to_real(self.link.dac.hull.project(to_complex(field), radius=1 / LEVEL))

    def output(self, state: State) -> Tensor:
        """``x`` ``[B, S, T N]``, complex, in the DAC's own hull."""
        return to_complex(LEVEL * state.x).flatten(2)

    def pull(self, state: State) -> Tensor:
        """``P p`` ``[B, S, F M]``: the combination of the unit rows that x climbs along."""
        return self._whiten(self.received(state.dual))

    def received(self, in_frame: Tensor) -> Tensor:
        """From the symbols' frames back to the users' complex planes."""
        return torch.view_as_complex(in_frame) * self.turn

    def _whiten(self, y: Tensor) -> Tensor:
        by_subcarrier = y.unflatten(-1, (self.link.waveform.subcarriers, -1))
        return per_subcarrier(self.channel.whitener, by_subcarrier).flatten(2)

    def _in_frame(self, y: Tensor) -> Tensor:
        return parts_of(y * self.turn.conj())

    def _by_sample(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.link.waveform.fft_size, -1))


def corrected(field: Tensor, correction: Correction) -> Tensor:
    """With what a user's correction adds to it."""
    change = correction(field)
    is_tensor = isinstance(change, Tensor)
    if not is_tensor or change.is_complex() or change.shape != field.shape:
        found = f"{change.dtype} {list(change.shape)}" if is_tensor else type(change).__name__
        raise InputError(
            f"a correction must be a real tensor of the field's shape {list(field.shape)}, "
            f"not {found}"
        )
    return field + change.to(field.dtype)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """``[B, S, 1]``: the inner product over the users' planes."""
    return (a * b).sum((-2, -1))[..., None]


def ramp(start: Start, first: Step, last: Step, layers: int) -> Scalars:
    """Scalars that move evenly from the first layer's to the last's, on any channel."""
    ends = torch.tensor([first, last], dtype=torch.float32, device="cpu")
    progress = torch.linspace(0, 1, layers, dtype=torch.float32, device="cpu")[:, None]
    values = ends.new_tensor(start), ends[0].lerp(ends[1], progress)
    setup, steps = (torch.stack([part, torch.zeros_like(part)]) for part in values)
    return Scalars(setup, steps)


def plain_scalars(layers: int, reach: float = 8.0) -> Scalars:
    """The setting in which the iteration provably converges to the LP's optimum.

    It is the Condat-Vu form of PDHG on ``max T t - t^2/2`` over the LP's constraints. That has
    the LP's solution whenever the amplitude ``t`` stays below ``T``, which is ``reach`` times
    the matched filter's.
    """
    step = Step(
        extrapolation=1.0,
        growth=-1.0,
        offset=reach,
        damping=0.5,
        radial_step=1.0,
        radial_memory=1.0,
        tangential_memory=1.0,
        log_step=math.log(0.7),
    )
    return ramp(Start(blend=1.0), step, step, layers)


twins.watch(globals())
