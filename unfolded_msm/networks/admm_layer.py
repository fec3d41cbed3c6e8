"""One layer of ``unfolded-admm``. It defines ``kernels/admm_kernel.py``.

The users say how hard they pull. Then each antenna in turn answers what is left of that pull:

    p = the projection on the dual cone of  memory p + (t w s - A x)
    r = p + extrapolation (p - p_before)
    for each antenna, strongest first, with its column a and its filter b:
        field = x + field_memory (field - x) + step_size (b^H r - price x)
        x'    = soft_round(field)
        r    -= a (x' - x)
"""

import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.link.arrays import parts_of, to_complex, to_real
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import Operator
from unfolded_msm.lp.iteration import Correction, State, corrected
from unfolded_msm.networks.admm_channel import Channel, has_fixed_gain
from unfolded_msm.twins.constants import LEAST_SQUARED_MARGIN, LEVEL
from unfolded_msm.twins.scalars import ADMMStep


class Layers:
    """For symbols ``s`` ``[B, S, F M]``, and the gain t ``[B, S, 1]`` that each vector aims at."""

    def __init__(self, channel: Channel, link: Link, s: Tensor, gain: Tensor) -> None:
        self.channel, self.link, self.s, self.gain = channel, link, s, gain
        self.turn, point, self.outward = link.modulation.frame(s)
        self.aim = parts_of(channel.shares * point)  # w s, in each symbol's frame

    def start(self) -> State:
        """From the linear precoder."""
        channel, link = self.channel, self.link
        field = Operator(channel.linear, link.waveform).adjoint(self.gain * channel.shares * self.s)
        field, x = self._stored(field), self._stored(link.dac.project(field))
        return State(field, x, x, None, parts_of(torch.zeros_like(self.s)))

    def step(self, state: State, layer: int, correction: Correction | None = None) -> State:
        """The state after one more layer."""
        channel, x = self.channel, self._in_turn(state.x)
        step = ADMMStep(*channel.steps[:, layer, :, None, None, None].unbind(1))
        y = Operator(channel.matrices, self.link.waveform)(x.flatten(2))
        z = parts_of(y * self.turn.conj())
        dual = self.dual_step(step, state.dual, z)
        pull = dual + step.extrapolation * (dual - state.dual)
        residual = torch.view_as_complex(pull) * self.turn

        field = state.x.lerp(state.field, step.field_memory)
        field = self._in_turn(corrected(field, correction) if correction else field)
        if self.link.dac.needs_gain:
            field = field - channel.shrinkage[:, layer, None, None] * x
        whitening = step.whitening.clamp(0, 1)
        filters = (1 - whitening) * channel.matrices + whitening * channel.whitened
        filters = filters * channel.step_size[:, layer, None, None]
        field, x = self.sweep(field, x, residual, filters, channel.slope[:, layer])
        return State(self._stored(field), self._stored(x), state.x, z, dual)

    def dual_step(self, step: ADMMStep, dual: Tensor, z: Tensor) -> Tensor:
        """Each user's pull p, from the points z ``[B, S, F M, 2]`` that arrive."""
        modulation, is_radial = self.link.modulation, self.outward != 0
        kept = torch.where(is_radial, step.radial_memory, step.tangential_memory) * dual
        rate = torch.where(is_radial, step.radial_step, 1)
        if has_fixed_gain(self.link):
            target = self.gain[..., None] * self.aim
        else:
            # Ask for a little more than the present gain; errors fall by e over about 1 / margin.
            # The gain takes up what the dual remembers, so that the users' pulls have a set sum.
            gain, remembered = self._along_aim(z), self._along_aim(kept / rate)
            margin = modulation.half_distance * gain
            stretch = (margin.square() + LEAST_SQUARED_MARGIN).rsqrt()
            offset = step.log_growth.exp() * gain.relu() + step.log_offset.exp() * stretch
            target = (gain - remembered) * self.aim + offset * self.outward
        dual = kept + rate * (target - z)
        allowed = modulation.project_dual(dual, self.outward)
        # Users who need their gain take an overshoot for a higher one, so it is held back.
        return allowed.lerp(dual, step.pinning) if modulation.needs_gain else allowed

    def sweep(
        self, field: Tensor, x: Tensor, residual: Tensor, filters: Tensor, slope: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The field and x after a visit to every antenna. With OFDM its samples move together."""
        waveform, dac = self.link.waveform, self.link.dac
        residual = residual.unflatten(-1, (waveform.subcarriers, -1)).permute(0, 2, 3, 1)
        residual, fields, sent = residual.contiguous(), [], []  # [B, F, M, S]
        for own, before, column, adjoint, steepness in zip(
            _each_antenna(field.transpose(1, 2)),  # [B, T, S]
            _each_antenna(x.transpose(1, 2)),
            _each_antenna(self.channel.matrices[:, :, :, None]),  # [B, F, M, 1]
            _each_antenna(filters.conj()[:, :, None]),  # [B, F, 1, M]
            _each_antenna(slope[:, None, None]),
            strict=True,
        ):
            fields.append(own + waveform.to_time((adjoint @ residual).squeeze(2)))
            sent.append(dac.soft_round(fields[-1], steepness))
            residual = residual.addcmul(column, waveform.to_band(before - sent[-1]).unsqueeze(2))
        return torch.stack(fields).permute(1, 3, 2, 0), torch.stack(sent).permute(1, 3, 2, 0)

    def output(self, state: State) -> Tensor:
        """``x`` ``[B, S, T N]``, complex, in the DAC's own hull."""
        return to_complex(LEVEL * state.x).flatten(2)

    def _along_aim(self, points: Tensor) -> Tensor:
        return (points * self.aim).sum((-2, -1), keepdim=True) / points.shape[-2]

    def _in_turn(self, stored: Tensor) -> Tensor:
        """From a :class:`State` to complex ``[B, S, T, N]``, with the strongest antenna first."""
        values = to_complex(LEVEL * stored)
        return values.gather(-1, self.channel.order[:, None, None].expand_as(values))

    def _stored(self, values: Tensor) -> Tensor:
        """The inverse of :meth:`_in_turn`."""
        place = self.channel.order.argsort()[:, None, None]
        values = values.reshape(*self.s.shape[:2], self.link.waveform.fft_size, place.shape[-1])
        return to_real(values.contiguous().gather(-1, place.expand_as(values))) / LEVEL


def _each_antenna(values: Tensor) -> tuple[Tensor, ...]:
    return values.movedim(-1, 0).resolve_conj().contiguous().unbind()


twins.watch(globals())
