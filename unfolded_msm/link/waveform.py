"""How time samples reach the users: over a flat channel, or on the subcarriers of OFDM.

Inside the package, a symbol vector has F M entries and a transmit vector T N, with F = T = 1 on a
flat channel. Then both are one linear map, ``y = sqrt(P/N) A x + CN(0, 1)``.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfolded_msm import twins
from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.arrays import Array, as_array, complex_tensor, readable
from unfolded_msm.settings.of_links import MAX_FFT_SIZE
from unfolded_msm.settings.parse import in_ranges, runs


@dataclass(frozen=True)
class Flat:
    """One channel matrix, and one time sample for each symbol vector."""

    name: ClassVar[str] = "flat channels"
    fft_size: ClassVar[int] = 1
    subcarriers: ClassVar[int] = 1
    band_axes: ClassVar[tuple[int, ...]] = ()
    time_axes: ClassVar[tuple[int, ...]] = ()

    def to_band(self, x: Tensor) -> Tensor:
        return x

    def to_time(self, band: Tensor) -> Tensor:
        return band


@dataclass(frozen=True, init=False, repr=False)
class OFDM:
    """An OFDM symbol of T time samples carries F subcarriers.

    With X the unitary DFT of x, subcarrier f receives ``sqrt(P F/(T N)) h_f X_f + CN(0, 1)``. So
    power that spills into the guard band is paid for. The cyclic prefix is taken to cover the
    channel.

    Args:
        fft_size: T, at most 8,192.
        subcarriers: Their signed indices, from ``-T/2`` to ``T/2 - 1``, in the order of your
            arrays. Or their count F, which stands for rising indices around DC. An even count
            below T leaves DC itself empty. The attribute is always the count.

    >>> OFDM(8, 4).indices.tolist(), OFDM(8, 3).indices.tolist(), OFDM(8, [2, -1]).subcarriers
    ([-2, -1, 1, 2], [-1, 0, 1], 2)
    """

    name: ClassVar[str] = "OFDM"
    fft_size: int
    subcarriers: int
    _indices: tuple[int, ...] = field(init=False)
    _bins: tuple[slice, ...] = field(init=False, compare=False)  # runs of the DFT's output
    _pieces: tuple[slice | int, ...] = field(init=False, compare=False)  # see _pieces_of

    def __init__(self, fft_size: int, subcarriers: int | Iterable[int]) -> None:
        check_integer("`fft_size`", fft_size, 1, MAX_FFT_SIZE)
        size = int(fft_size)
        indices = _checked_indices(size, subcarriers)
        bins = runs(index % size for index in indices)  # copying these is quicker than indexing
        vars(self).update(fft_size=size, subcarriers=len(indices), _indices=indices)
        vars(self).update(_bins=bins, _pieces=_pieces_of(bins, size))

    def __repr__(self) -> str:
        return f"OFDM(fft_size={self.fft_size}, subcarriers={self.argument})"

    def __hash__(self) -> int:
        return hash((self.fft_size, self.subcarriers, self._indices[0]))

    @property
    def in_words(self) -> str:
        return f"OFDM on the subcarriers {in_ranges(self.indices.tolist())} of {self.fft_size}"

    @property
    def argument(self) -> int | list[int]:
        """The ``subcarriers`` that build it again: the count, wherever that is enough."""
        is_usual = self._indices == _around_dc(self.fft_size, self.subcarriers)
        return self.subcarriers if is_usual else list(self._indices)

    @property
    def band_axes(self) -> tuple[int, ...]:
        """What OFDM adds to the shapes of h and s."""
        return (self.subcarriers,)

    @property
    def time_axes(self) -> tuple[int, ...]:
        """What OFDM adds to the shape of x."""
        return (self.fft_size,)

    @property
    def indices(self) -> Tensor:
        """``[F]``: the signed index of each used subcarrier."""
        return torch.tensor(self._indices)

    @property
    def guard_indices(self) -> Tensor:
        """``[T - F]``: the signed index of each unused subcarrier, rising."""
        every = torch.arange(self.fft_size) - self.fft_size // 2
        return every[~torch.isin(every, self.indices)]

    def response(self, taps: Array, indices: Tensor | None = None) -> Array:
        """``[..., F, M, N]``: the channel on each subcarrier, from ``taps`` ``[..., L, M, N]``.

        Tap l is delayed by l time samples. ``indices`` names other subcarriers than the used ones.
        """
        if not isinstance(taps, Tensor):
            return as_array(self.response(complex_tensor("taps", taps), indices))
        if complex_tensor("taps", taps).ndim < 3:
            raise InputError(f"taps must be [..., taps, users, antennas], not {list(taps.shape)}")
        if taps.shape[-3] > self.fft_size:
            raise InputError(f"{taps.shape[-3]} taps do not fit in `fft_size` {self.fft_size}")
        indices = self.indices if indices is None else torch.as_tensor(indices)
        turns = indices[:, None].double() * torch.arange(taps.shape[-3]) / self.fft_size
        fourier = torch.exp(-2j * math.pi * turns).to(taps)
        return (fourier @ taps.flatten(-2)).unflatten(-1, taps.shape[-2:])

    def to_band(self, x: Tensor) -> Tensor:
        """From ``[..., T, N]`` to the used subcarriers of its unitary DFT, ``[..., F, N]``."""
        spectrum = self.dft(x)
        return torch.cat([spectrum[..., run, :] for run in self._bins], dim=-2)

    def to_time(self, band: Tensor) -> Tensor:
        """The adjoint of :meth:`to_band`: the guard band is left empty."""
        empty = band.new_zeros(()).expand(*band.shape[:-2], self.fft_size, band.shape[-1])
        pieces = [
            empty[..., :piece, :] if isinstance(piece, int) else band[..., piece, :]
            for piece in self._pieces
        ]
        return self.dft(torch.cat(pieces, dim=-2), inverse=True)

    def dft(self, x: Tensor, inverse: bool = False) -> Tensor:
        """Unitary, along the time axis of ``[..., T, N]``. The inverse may overwrite ``x``."""
        values = None if x.requires_grad else readable(x)
        if values is None:
            return (torch.fft.ifft if inverse else torch.fft.fft)(x, dim=-2, norm="ortho")
        from scipy import fft  # it takes many antennas at once where they lie; torch transposes

        options = {"norm": "ortho", "overwrite_x": inverse, "workers": torch.get_num_threads()}
        return torch.from_numpy((fft.ifft if inverse else fft.fft)(values, axis=-2, **options))


def _around_dc(fft_size: int, count: int) -> tuple[int, ...]:
    below, skips_dc = count // 2, count % 2 == 0 and count < fft_size
    return (*range(-below, 0), *range(skips_dc, skips_dc + count - below))


def _checked_indices(fft_size: int, subcarriers: Any) -> tuple[int, ...]:
    given = subcarriers.tolist() if isinstance(subcarriers, Tensor | np.ndarray) else subcarriers
    if isinstance(given, str) or not isinstance(given, Iterable):
        check_integer("`subcarriers`", given, 1, fft_size)
        return _around_dc(fft_size, int(given))
    indices = list(islice(given, fft_size + 1))
    check_integer("the number of `subcarriers`", len(indices), 1, fft_size)
    for index in indices:
        whole = int(index) if isinstance(index, float) and index.is_integer() else index
        name = "a signed index in `subcarriers`"
        check_integer(name, whole, -(fft_size // 2), (fft_size - 1) // 2)
    if len(set(indices)) < len(indices):
        raise InputError(f"`subcarriers` names {max(indices, key=indices.count)} more than once")
    return tuple(map(int, indices))


def _pieces_of(bins: tuple[slice, ...], fft_size: int) -> tuple[slice | int, ...]:
    """The DFT's input from bin 0 on: in turn, a number of empty bins and a stretch of the band."""
    places, taken = {}, 0
    for run in bins:
        places[run.start] = slice(taken, taken + run.stop - run.start)
        taken = places[run.start].stop
    pieces: list[slice | int] = []
    filled = 0
    for first, place in sorted(places.items()):
        pieces += [first - filled, place]
        filled = first + place.stop - place.start
    return (*pieces, fft_size - filled)


Waveform = Flat | OFDM


def ofdm_record(ofdm: OFDM | None) -> dict[str, Any] | None:
    """As files store it. ``indices`` is there only if the count does not tell them."""
    if ofdm is None:
        return None
    listed = {"indices": ofdm.argument} if isinstance(ofdm.argument, list) else {}
    return {"fft_size": ofdm.fft_size, "subcarriers": ofdm.subcarriers, **listed}


def ofdm_of_record(record: dict[str, Any] | None) -> OFDM | None:
    """The inverse of :func:`ofdm_record`."""
    if record is None:
        return None
    return OFDM(record["fft_size"], record.get("indices", record["subcarriers"]))


def band_share(waveform: Waveform) -> float:
    """F / T."""
    return waveform.subcarriers / waveform.fft_size


class Operator:
    """The map from ``x`` ``[B, S, T N]`` to ``y`` ``[B, S, F M]`` with ``y_f = matrices_f X_f``."""

    def __init__(self, matrices: Tensor, waveform: Waveform) -> None:
        self.matrices, self.waveform = matrices, waveform  # [B, F, M, N]
        self._conjugate: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        band = self.waveform.to_band(x.unflatten(-1, (self.waveform.fft_size, -1)))
        return per_subcarrier(self.matrices, band).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        """``A^H y``."""
        users = y.unflatten(-1, (self.waveform.subcarriers, -1))
        if self._conjugate is None:  # or else every product would copy the matrices
            self._conjugate = self.matrices.conj().resolve_conj()
        return self.waveform.to_time(per_subcarrier(self._conjugate.mT, users)).flatten(-2)

    def spread(self, variance: Tensor) -> Tensor:
        """The variance of ``A x``, for independent entries of x with this variance."""
        by_antenna = variance.unflatten(-1, (self.waveform.fft_size, -1)).mean(-2)
        gains = torch.view_as_real(self.matrices).square().sum(-1)
        return by_antenna @ gains.flatten(1, 2).mT


def per_subcarrier(matrices: Tensor, vectors: Tensor) -> Tensor:
    """``[B, F, I, J]`` times ``[B, S, F, J]``, as ``[B, S, F, I]``."""
    return (vectors.transpose(1, 2) @ matrices.mT).transpose(1, 2)


twins.watch(globals())
