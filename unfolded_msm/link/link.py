"""The choices that make a link, and the one check of a caller's channels and symbols."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.errors import InputError, check_choice, check_integer, check_number
from unfolded_msm.link.arrays import ArrayLike, as_array, complex_tensor, readable
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dac import DAC
from unfolded_msm.link.dacs import chosen_dac
from unfolded_msm.link.extras import Extras, checked_extras
from unfolded_msm.link.modulations import checked_modulation
from unfolded_msm.link.receivers import RECEIVERS, Receiver
from unfolded_msm.link.seeds import Stream, generator
from unfolded_msm.link.waveform import OFDM, Flat, Operator, Waveform, band_share, ofdm_record

MAX_ANTENNAS = 4096
MAX_USERS = 512
MAX_CHANNEL_ENTRIES = 2**24
"""Of subcarriers x users x antennas: 256 MB in double precision."""
MAX_SAMPLES = 2**24
"""Of one OFDM symbol's time samples x antennas."""
_TRIAL_SYMBOLS, _LEAST_TRIAL_VECTORS = 512, 4


def check_size(antennas: int, users: int, subcarriers: int = 1, fft_size: int = 1) -> None:
    """Refuse an array past the stated limits."""
    check_integer("the number of antennas", antennas, 1, MAX_ANTENNAS)
    check_integer("the number of users", users, 1, MAX_USERS)
    if int(antennas) * int(users) * subcarriers > MAX_CHANNEL_ENTRIES:
        raise InputError(
            f"{subcarriers} subcarriers x {users} users x {antennas} antennas "
            f"are past the limit of {MAX_CHANNEL_ENTRIES:,}"
        )
    if int(antennas) * fft_size > MAX_SAMPLES:
        raise InputError(
            f"`fft_size` {fft_size} x {antennas} antennas are past the limit of {MAX_SAMPLES:,}"
        )


def check_trial(name: str, vectors: int, entries: int, what: str, most: int) -> None:
    """Refuse a precoder whose trial vectors would not fit in memory, however short the block."""
    if vectors * entries > most:
        raise InputError(
            f"{name} would try {vectors} vectors of {entries:,} {what} on each channel, past the "
            f"limit of {most:,} in all"
        )


def checked_power(power: Any, needed_by: str | None) -> float:
    """A caller's linear power as a float; 1 where none is given or needed."""
    if power is None and needed_by:
        raise InputError(f"{needed_by} depends on the transmit power; pass power=P")
    value = 1.0 if power is None else power.item() if isinstance(power, Tensor) else power
    check_number("power (linear, not dB)", value, 1e-30, 1e30)
    return float(value)


@dataclass(frozen=True)
class Blocks:
    """Checked inputs: ``h`` ``[B, M, N]`` and ``s`` ``[B, S, M]``.

    With OFDM they are ``[B, F, M, N]`` and ``[B, S, F, M]``.
    """

    h: Tensor
    s: Tensor
    shape: tuple[int, ...]
    from_numpy: bool
    extras: Extras | None = None

    def restore(self, result: Tensor) -> Any:
        """Give a ``[B, S, ...]`` result the caller's leading shape and array type."""
        if result.shape[:2] != self.shape:
            result = result.reshape(self.shape + result.shape[2:])
        return as_array(result) if self.from_numpy else result


@dataclass(frozen=True)
class Link:
    """What is sent, by which DACs, over which waveform, and how the users learn their gains."""

    modulation: Constellation
    dac: DAC
    waveform: Waveform
    receiver: Receiver

    @staticmethod
    def of(
        modulation: Constellation,
        phases: int | None = None,
        ofdm: OFDM | None = None,
        receiver: str = "block",
        dac: DAC | str | None = None,
    ) -> "Link":
        """From the arguments of a public call."""
        modulation = checked_modulation(modulation)
        if not isinstance(ofdm, OFDM | None):
            raise InputError(f"ofdm must be an OFDM, such as OFDM(1024, 600), not {ofdm!r}")
        check_choice("`receiver`", receiver, RECEIVERS)
        return Link(modulation, chosen_dac(phases, dac), ofdm or Flat(), RECEIVERS[receiver])

    @property
    def ofdm(self) -> OFDM | None:
        return self.waveform if isinstance(self.waveform, OFDM) else None

    @property
    def users_share_gain(self) -> bool:
        """Whether they all divide by the same one, and not each by its own."""
        return self.modulation.needs_gain and self.receiver.per_vector

    @property
    def gain_may_vary(self) -> bool:
        """Whether each vector may have its own."""
        return not self.modulation.needs_gain or self.receiver.per_vector

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that name this link in a public call, where they are not the default."""
        return self.dac.options | ({"ofdm": self.ofdm} if self.ofdm else {})

    @property
    def record(self) -> dict[str, Any]:
        """As files store it."""
        return {
            "modulation": self.modulation.name,
            "constellation": self.modulation.record,
            "dac": self.dac.name,
            "phases": None if self.dac.needs_gain else self.dac.hull.phases,
            "ofdm": ofdm_record(self.ofdm),
            "receiver": self.receiver.name,
        }

    def pilots(self, users: int, count: int, seed: int = 0, *index: int) -> Tensor:
        """Whole symbol vectors, ``[S, M]`` or ``[S, F, M]``, at least ``count`` for each user."""
        shape = (-(-count // self.waveform.subcarriers), *self.waveform.band_axes, users)
        sent = generator(seed, Stream.PILOTS, *index).integers(self.modulation.order, size=shape)
        return torch.from_numpy(self.modulation.point_array[sent])

    def trial_symbols(
        self, users: int, least: int = _LEAST_TRIAL_VECTORS, each: int = _TRIAL_SYMBOLS
    ) -> Tensor:
        """Fixed vectors on which a gain is set: ``least`` of them, and ``each`` symbols a user.

        A user gets every point equally often.
        """
        order, subcarriers = self.modulation.order, self.waveform.subcarriers
        vectors = max(-(-max(each, order) // subcarriers), least)
        rng = generator(0, Stream.TRIAL)
        drawn = [np.resize(rng.permutation(order), vectors * subcarriers) for _ in range(users)]
        sent = rng.permuted(drawn, axis=1).T.reshape(vectors, *self.waveform.band_axes, users)
        return torch.from_numpy(self.modulation.point_array[sent])

    def matrices(self, h: Tensor) -> Tensor:
        """Checked channels as ``[B, F, M, N]``."""
        return h if self.ofdm else h[:, None]

    def operator(self, h: Tensor) -> Operator:
        """A, for checked channels. Users receive ``sqrt(P/N) A x + CN(0, 1)``."""
        share = band_share(self.waveform)
        return Operator(self.matrices(h if share == 1 else h * math.sqrt(share)), self.waveform)

    def receive(self, h: Tensor, x: Tensor) -> Tensor:
        """``A x`` ``[B, S, F M]``, for x as a precoder returns it."""
        y = Operator(self.matrices(h), self.waveform)(x.flatten(2))
        return y * math.sqrt(band_share(self.waveform)) if self.ofdm else y

    def samples(self, x: Tensor) -> Tensor:
        """``[..., T N]`` in the shape that a precoder returns."""
        return x.unflatten(-1, (self.waveform.fft_size, -1)) if self.ofdm else x

    def blocks(
        self, h: ArrayLike, s: ArrayLike, extras: Any = None, *, require_finite: bool = True
    ) -> Blocks:
        """Check a caller's ``h``, ``s`` and any extras, and broadcast their leading axes.

        Values are checked only where reading them is free of cost and side effects.
        """
        from_numpy = isinstance(h, np.ndarray) and isinstance(s, np.ndarray)
        h, s = complex_tensor("h", h), complex_tensor("s", s)
        band = self.waveform.band_axes
        axes = len(band) + 1  # of one symbol vector
        channel, vector = tuple(h.shape[-axes - 1 :]), tuple(s.shape[-axes:])
        if len(channel) <= axes or channel[:-1] != vector or vector[:-1] != band:
            carriers = f"{band[0]} subcarriers, " if band else ""
            raise InputError(
                f"h must be [..., {carriers}users, antennas] and s [..., vectors, {carriers}users],"
                f" not {list(h.shape)} and {list(s.shape)}"
            )
        check_size(channel[-1], channel[-2], self.waveform.subcarriers, self.waveform.fft_size)
        if h.device != s.device:
            raise InputError(f"h is on {h.device} but s is on {s.device}")
        self._check_values(readable(h) if require_finite else None, readable(s))

        # The channel sets the precision: ``modulation.points`` is always double.
        if s.dtype != h.dtype:
            s = s.to(h.dtype)
        vectors, leading = tuple(s.shape[-axes - 1 : -axes]), tuple(h.shape[: -axes - 1])
        block, given = (*(vectors or (1,)), *vector), leading
        if s.shape[: -axes - 1] != leading:
            if vectors and s.ndim == axes + 1 and leading[-1:] == vectors != (1,):
                _warn_of_every_pairing(h, s)
            try:
                leading = tuple(torch.broadcast_shapes(leading, s.shape[: -axes - 1]))
            except RuntimeError:
                raise InputError(
                    f"the leading axes of h {list(h.shape)} and s {list(s.shape)} do not broadcast"
                ) from None
            h, s = h.expand(*leading, *channel), s.expand(*leading, *block)
        count = math.prod(leading)
        h, s = h.reshape(count, *channel), s.reshape(count, *block)
        if extras is not None:
            extras = checked_extras(extras, "this call", given).like(h)
            for name, value in extras.items():
                own = value.shape[len(given) :]
                extras[name] = value.expand((*leading, *own)).reshape(count, *own)
        return Blocks(h, s, leading + vectors, from_numpy, extras)

    def _check_values(self, h: np.ndarray | None, s: np.ndarray | None) -> None:
        if h is not None and not np.isfinite(h).all():
            raise InputError("h holds NaN or infinite entries")
        if s is None:
            return
        with np.errstate(all="ignore"):
            valid = self.modulation.contains(s)
        if not valid.all():
            raise InputError(
                f"s holds {complex(s[~valid][0]):.4g}, which is not a {self.modulation.name} "
                f"point as in modulation.points: {self.modulation.definition}"
            )


def _warn_of_every_pairing(h: Tensor, s: Tensor) -> None:
    if not torch.compiler.is_compiling():
        warnings.warn(
            f"h {list(h.shape)} with s {list(s.shape)} sends all {len(s)} vectors over every "
            "channel. For one vector on each channel pass s[:, None]; to mean all, pass s[None].",
            stacklevel=4,
        )


twins.watch(globals())
