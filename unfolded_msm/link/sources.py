"""Where channels come from: the built-in models and files, or any generator of a user's."""

import hashlib
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError, check_integer, first_line, warn_of
from unfolded_msm.link.arrays import complex_tensor, squared
from unfolded_msm.link.extras import Extras, split_extras
from unfolded_msm.link.link import check_size
from unfolded_msm.link.seeds import Stream, generator
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.settings.declare import MAX_SEED

_MOST_DRAWN = 2**27  # entries, by a call of `draw`
_ODD_GAIN_DB = 20
Known = tuple[Tensor, Extras]  # h and its extras, with the channels first
_CHUNK = 2**22  # entries asked of a user's source at once


class Draw(NamedTuple):
    """One channel.

    Attributes:
        h: ``[M, N]``, or with OFDM ``[F, M, N]``.
        guard: The channel on the unused subcarriers by rising index, if the source knows it.
    """

    h: Tensor
    guard: Callable[[], Tensor] | None = None
    extras: Extras = Extras()


def stacked(draws: list[Draw]) -> Known:
    shapes = [{name: list(value.shape) for name, value in one.extras.items()} for one in draws]
    for other in filter(shapes[0].__ne__, shapes):
        raise InputError(f"one channel has the extras {shapes[0]}, and another {other}")
    extras = {name: torch.stack([one.extras[name] for one in draws]) for name in shapes[0]}
    return torch.from_numpy(np.stack([one.h.numpy() for one in draws])), Extras(extras)


class Sequence(NamedTuple):
    """A sweep's channels by index, how many there are, and all that decides them as JSON.

    A run of fewer than ``least_channels`` may well miss a kind of channel that decides the BER.
    """

    channel: Callable[[int], Draw]
    length: float
    description: dict[str, Any]
    least_channels: int = 0


class Channels(ABC):
    """A source as evaluation and training use it."""

    antennas: int
    users: int

    def draw(self, count: int, seed: int = 0, *, ofdm: OFDM | None = None) -> Tensor:
        """The first ``count`` channels that a sweep with this seed uses.

        Returns:
            ``[count, M, N]``, or with ``ofdm`` ``[count, F, M, N]``; complex128.
        """
        entries = self.antennas * self.users * (ofdm.subcarriers if ofdm else 1)
        sequence = self.sequence(seed, count, ofdm)
        most = int(min(sequence.length, _MOST_DRAWN // entries))
        check_integer("the number of channels", count, 1, most)
        return torch.stack([sequence.channel(index).h for index in range(count)])

    @abstractmethod
    def sequence(self, seed: int, count: int, ofdm: OFDM | None) -> Sequence:
        """The channels of a sweep that asks for ``count`` of them."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int, ofdm: OFDM | None) -> list[Draw]:
        """``count`` channels for a step of training."""


def gain_notes(gain_db: float) -> list[str]:
    """A warning if channels that are not normalised are far from unit mean gain."""
    doubt = (
        f"Warning: the channels have a mean gain of {gain_db:.0f} dB, and powers are relative to "
        f"unit noise. Shift the powers by {-gain_db:+.0f} dB, or normalise the channels."
    )
    return [doubt] if abs(gain_db) > _ODD_GAIN_DB else []


def from_taps(taps: Tensor, ofdm: OFDM | None) -> Draw:
    """The channel whose impulse response is ``taps`` ``[L, M, N]``."""
    if ofdm:
        return Draw(ofdm.response(taps), lambda: ofdm.response(taps, ofdm.guard_indices))
    if len(taps) > 1:
        raise InputError(f"a channel of {len(taps)} taps needs OFDM: `fft_size`, `subcarriers`")
    return Draw(taps[0])


@dataclass
class OwnSource(Channels):
    """A user's object with ``antennas``, ``users`` and ``draw``, with every draw checked.

    A sweep asks it for ``draw(channels, seed)``. One too long for memory asks in several calls, the
    later ones with seeds made from the sweep's.
    """

    source: Any

    def __post_init__(self) -> None:
        check_size(self.source.antennas, self.source.users)
        self.antennas, self.users = int(self.source.antennas), int(self.source.users)
        self._last_drawn: list[Tensor] = []

    def sequence(self, seed: int, count: int, ofdm: OFDM | None) -> Sequence:
        entries = self.antennas * self.users * (ofdm.subcarriers if ofdm else 1)
        size = min(count, max(_CHUNK // entries, 1))
        held: dict[int, Known] = {}

        def chunk(number: int) -> Known:
            if number not in held:
                own = number == 0 and seed <= MAX_SEED
                its_seed = seed if own else _new_seed(generator(seed, Stream.CHANNEL, number))
                drawn = self._checked(size, its_seed, ofdm)
                _warn_of_repeats(self.name, [h for h, _ in [*held.values(), drawn]])
                held.clear()
                held[number] = drawn
            return held[number]

        h, extras = chunk(0)
        warn_of(gain_notes(float(10 * squared(h).mean().log10())))
        if h.ndim == 4 and (nulls := int((h == 0).all((0, 2, 3)).sum())):
            raise InputError(
                f"{self.name}.draw is zero on {nulls} of its subcarriers, where every bit would be "
                "a guess; leave them out of it and of the OFDM's `subcarriers`"
            )
        description = {
            "antennas": self.antennas,
            "users": self.users,
            "source": self.name,
            "first_sha256": _digest(h[0], extras.of(0)),
        }
        return Sequence(
            lambda at: _as_draw(*chunk(at // size), at % size, ofdm), math.inf, description
        )

    def sample(self, rng: np.random.Generator, count: int, ofdm: OFDM | None) -> list[Draw]:
        h, extras = self._checked(count, _new_seed(rng), ofdm)
        _warn_of_repeats(self.name, [*self._last_drawn, h[:1]])
        self._last_drawn = [h[:1].clone()]
        return [_as_draw(h, extras, at, ofdm) for at in range(count)]

    @property
    def name(self) -> str:
        return type(self.source).__name__

    def _checked(self, count: int, seed: int, ofdm: OFDM | None) -> Known:
        call = f"{self.name}.draw({count}, {seed})"
        try:
            drawn = self.source.draw(count, seed)
        except Exception as error:
            raise InputError(f"{call} failed: {first_line(error)}") from error
        drawn, extras = split_extras(drawn, call, [count], Extras())
        h = complex_tensor(call, drawn).detach().resolve_conj().to("cpu", torch.complex128)
        shapes = [
            [count, *band, self.users, self.antennas]
            for band in (ofdm.band_axes if ofdm else (), ())
        ]
        if list(h.shape) not in shapes:
            raise InputError(f"{call} returned {list(h.shape)}, not {shapes[0]}")
        if not h.isfinite().all():
            raise InputError(f"{call} returned NaN or infinite entries")
        return h, extras


def _as_draw(h: Tensor, extras: Extras, at: int, ofdm: OFDM | None) -> Draw:
    draw = Draw(h[at]) if h.ndim == 4 else from_taps(h[at, None], ofdm)
    return draw._replace(extras=extras.of(at))


def _new_seed(rng: np.random.Generator) -> int:
    """Clear of the small seeds that people choose, and within what every generator takes."""
    return int(rng.integers(2**20, 2**31))


def _digest(h: Tensor, extras: Extras) -> str:
    parts = (name.encode() + value.numpy(force=True).tobytes() for name, value in extras.items())
    return hashlib.sha256(b"".join([h.numpy().tobytes(), *parts])).hexdigest()


def _warn_of_repeats(name: str, chunks: list[Tensor]) -> None:
    digests = [_digest(h, Extras()) for chunk in chunks for h in chunk]
    if len(set(digests)) < len(digests):
        warnings.warn(
            f"{name}.draw repeats channels, or ignores its seed. The intervals take every draw as "
            "independent; for a fixed array use load_channels(array).",
            stacklevel=2,
        )
