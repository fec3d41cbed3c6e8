"""The projected primal-dual iteration on the MSM program, in torch.

The exact solver runs it with fixed scalars as a warm start, and the network learns them.
It works on the unit box. This file defines what ``kernels/iteration.py`` computes.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from unfolded_msm.kernels.channel import LARGEST_COHERENCE, SILENT
from unfolded_msm.kernels.steps import Start, Step
from unfolded_msm.link.dac import real_matrix, to_complex, to_real
from unfolded_msm.link.psk import PSK


class Channel(NamedTuple):
    """What the layers need of a channel. ``Hn`` is H with unit rows."""

    coherence: Tensor  # [B, 1, 1] log of how much more alike the users are than i.i.d. ones
    gain: Tensor  # [B, 1, 1] RMS of the first field
    weight: Tensor  # [B, 1, M] inverse row norms, at unit RMS
    whitener: Tensor  # [B, M, M] P, a blend of (Hn Hn^H + ridge)^-1 and the scaled identity
    forward: Tensor  # [B, 2N, 2M] x -> Hn x
    backward: Tensor  # [B, 2M, 2N] v -> Hn^H P v
    leverage: Tensor  # [B, 1, 2N] how far diag(Hn^H P Hn) is above its mean, squashed to +-1/2


def prepare(h: Tensor, start: Tensor) -> Channel:
    """The work done once per channel, ``[B, M, N]``. An all-zero user gets weight zero."""
    tiny = math.sqrt(torch.finfo(h.dtype).tiny)
    peak = h.abs().amax((-2, -1), keepdim=True)
    h = h / torch.where(peak > 0, peak, 1)
    norm = torch.linalg.vector_norm(h, dim=-1, keepdim=True)
    inverse_norm = torch.where(norm > SILENT, 1 / norm.clamp(min=tiny), 0)
    rows = h * inverse_norm
    weight = inverse_norm.mT / _rms(inverse_norm.mT).clamp(min=tiny)

    gram = rows @ rows.mH
    users, antennas = h.shape[-2:]
    overlap = (torch.view_as_real(gram).square().sum((1, 2, 3))[:, None, None] / users - 1).relu()
    coherence = ((overlap * antennas + 1) / users).log().clamp(0, LARGEST_COHERENCE)
    first = Start(*_on_channel(start, coherence))
    identity = torch.eye(users, dtype=h.dtype, device=h.device)
    inverse = torch.linalg.inv_ex(gram + first.log_ridge.exp() * identity).inverse
    norm_bound = gram.abs().sum(-1, keepdim=True).amax(-2, keepdim=True).clamp(min=1)
    whitener = (1 - first.blend) * inverse + first.blend * identity / norm_bound
    whitened = whitener @ rows

    leverage = (rows.conj() * whitened).real.sum(-2, keepdim=True)
    excess = leverage / leverage.mean(-1, keepdim=True).clamp(min=tiny) - 1
    leverage = (excess / (1 + 4 * excess**2).sqrt()).repeat_interleave(2, dim=-1)
    forward, backward = real_matrix(rows.mT), real_matrix(whitened.conj())
    return Channel(coherence, first.log_gain.exp(), weight, whitener, forward, backward, leverage)


def fields(
    h: Tensor, s: Tensor, psk: PSK, start: Tensor, steps: Tensor, gradient_decay: float = 1.0
) -> Iterator[Tensor]:
    """Yield the field ``a`` after each layer. The iterate is ``x = clip(a)``.

    Args:
        h: ``[B, M, N]``, complex.
        s: ``[B, S, M]``, complex.
        start: ``[2, 3]``: the values of :class:`Start`, and their slopes in the coherence.
        steps: ``[2, K, 15]``: the same for each layer's :class:`Step`.
        gradient_decay: Scales the gradient that passes back through each layer.

    Yields:
        ``[B, S, 2N]``, real.
    """
    users, antennas = h.shape[-2:]
    sin, cos = math.sin(psk.theta), math.cos(psk.theta)
    coherence, gain, weight, whitener, forward, backward, leverage = prepare(h, start)

    # Start from zero forcing. `probe` reads the amplitude that all users share off z.
    wanted = weight * s
    a = to_real(wanted) @ backward
    zf_amplitude = 1 / _rms(a).clamp(min=SILENT)
    a = a * (zf_amplitude * gain)
    probe = (wanted @ whitener.mT) * s.conj()
    probe = probe / (probe.real * weight).sum(-1, keepdim=True).clamp(min=SILENT)
    probe_re, probe_im, s_conj = probe.real.contiguous(), probe.imag.contiguous(), s.conj().clone()

    x = x_before = hardtanh(a)
    z_before = to_complex(x @ forward) * s_conj
    radial = tangential = torch.zeros_like(probe_re)
    for row in _on_channel(steps, coherence):
        step = Step(*row)

        # Dual step, in each user's received plane turned so that its symbol lies at angle 0.
        z = to_complex(x @ forward) * s_conj
        ahead = torch.view_as_real(z)
        ahead = ahead + step.extrapolation[..., None] * (ahead - torch.view_as_real(z_before))
        ahead_re, ahead_im = ahead.unbind(-1)
        target = (
            (1 + step.ambition) * (probe_re * ahead_re + probe_im * ahead_im).sum(-1, keepdim=True)
            + step.offset * zf_amplitude
            - step.restraint * (radial * weight).mean(-1, keepdim=True)
        )
        radial = step.radial_memory * radial + step.radial_step * (target * weight - ahead_re)
        tangential = step.tangential_memory * tangential - ahead_im

        # Project on the cone spanned by the two threshold normals, which is lambda >= 0.
        edge = (radial * sin + tangential.abs() * cos).relu()
        radial = torch.maximum(radial, edge * sin)
        tangential = torch.clamp(tangential, -edge * cos, edge * cos)

        # Primal step.
        slack = (2 * antennas - torch.linalg.vecdot(x, x)[..., None]) / users
        frozen = 1 / (1 + slack) - 0.5
        step_size = step.log_step.exp() * (1 + step.frozen_step * frozen)
        ascent = to_real(torch.complex(step_size * radial, step_size * tangential) * s)
        keep = 1 + step.push - step.field_memory + step.momentum + step.frozen_push * frozen
        a = (
            (step.field_memory * a)
            .addcmul(keep + step.leverage_push * leverage, x)
            .addcmul(-step.momentum, x_before)
            .addcmul(1 + step.leverage_step * leverage, ascent @ backward)
        )
        yield a

        if gradient_decay < 1:
            a, x, z, radial, tangential = (
                _Decay.apply(state, gradient_decay) for state in (a, x, z, radial, tangential)
            )
        x, x_before, z_before = hardtanh(a), x, z


def last_field(
    h: Tensor, s: Tensor, psk: PSK, start: Tensor, steps: Tensor, gradient_decay: float = 1.0
) -> Tensor:
    """The last of :func:`fields`, with the scalars moved to the channel's precision and device."""
    scalars = start.to(h.real), steps.to(h.real)
    return deque(fields(h, s, psk, *scalars, gradient_decay), maxlen=1)[0]


def ramp(start: Start, first: Step, last: Step, layers: int) -> tuple[Tensor, Tensor]:
    """Scalars that move evenly from the first layer's to the last's, on any channel."""
    ends = torch.tensor([first, last], dtype=torch.float32, device="cpu")
    progress = torch.linspace(0, 1, layers, dtype=torch.float32, device="cpu")[:, None]
    values = ends.new_tensor(start), ends[0].lerp(ends[1], progress)
    start_rows, step_rows = (torch.stack([part, torch.zeros_like(part)]) for part in values)
    return start_rows, step_rows


def plain_scalars(layers: int) -> tuple[Tensor, Tensor]:
    """The setting in which the iteration provably converges to the LP's optimum.

    It is the Condat-Vu form of PDHG on ``max T t - t^2/2`` over the LP's constraints. That has
    the LP's solution whenever the amplitude ``t`` stays below ``T``, here 8 times zero forcing's.
    """
    step = Step(*[0.0] * len(Step._fields))._replace(
        extrapolation=1.0,
        ambition=-1.0,
        offset=8.0,
        restraint=0.5,
        radial_step=1.0,
        radial_memory=1.0,
        tangential_memory=1.0,
        log_step=math.log(0.7),
    )
    return ramp(Start(log_gain=0.0, log_ridge=0.0, blend=1.0), step, step, layers)


def _on_channel(scalars: Tensor, coherence: Tensor) -> Tensor:
    """Each scalar's value on each channel, as trailing axes ``[B, 1, 1]``."""
    value, slope = scalars[..., None, None, None]
    return value + slope * coherence


def _rms(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True) / math.sqrt(x.shape[-1])


class _Decay(torch.autograd.Function):
    """The identity, with its gradient scaled."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, factor: float) -> Tensor:
        ctx.factor = factor
        return x.view_as(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * ctx.factor, None
