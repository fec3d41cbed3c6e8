"""How time samples reach the users: over a flat channel, or on the subcarriers of OFDM.

Inside the package, a symbol vector has F M entries and a transmit vector T N, with F = T = 1 on a
flat channel. Then both are one linear map, ``y = sqrt(P/N) A x + CN(0, 1)``.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.arrays import readable

MAX_FFT_SIZE = 8192


@dataclass(frozen=True)
class Flat:
    """One channel matrix, and one time sample for each symbol vector."""

    fft_size: ClassVar[int] = 1
    subcarriers: ClassVar[int] = 1
    band_axes: ClassVar[tuple[int, ...]] = ()
    time_axes: ClassVar[tuple[int, ...]] = ()

    def to_band(self, x: Tensor) -> Tensor:
        return x

    def to_time(self, band: Tensor) -> Tensor:
        return band


@dataclass(frozen=True)
class OFDM:
    """An OFDM symbol of T time samples carries F subcarriers, around an empty one at DC.

    The subcarriers are ``-F/2..-1, 1..F/2`` in that order, or ``-T/2..T/2-1`` if F = T. With X the
    unitary DFT of x, subcarrier f receives ``sqrt(P F/(T N)) h_f X_f + CN(0, 1)``. So power that
    spills into the guard band is paid for. The cyclic prefix is taken to cover the channel.

    Args:
        fft_size: T, at most 8,192.
        subcarriers: F: even and below T, or equal to T.
    """

    fft_size: int
    subcarriers: int

    def __post_init__(self) -> None:
        check_integer("`fft_size`", self.fft_size, 1, MAX_FFT_SIZE)
        check_integer("`subcarriers`", self.subcarriers, 1, self.fft_size)
        if self.subcarriers % 2 and self.subcarriers != self.fft_size:
            raise InputError(f"`subcarriers` must be even, not {self.subcarriers}")
        for name in ("fft_size", "subcarriers"):
            object.__setattr__(self, name, int(getattr(self, name)))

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
        below, first, above = self._layout()
        return torch.cat([torch.arange(-below, 0), torch.arange(first, first + above)])

    @property
    def guard_indices(self) -> Tensor:
        """``[T - F]``: the signed index of each unused subcarrier, rising."""
        every = torch.arange(self.fft_size) - self.fft_size // 2
        return every[~torch.isin(every, self.indices)]

    def response(self, taps: Tensor, indices: Tensor | None = None) -> Tensor:
        """``[..., F, M, N]``: the channel on each subcarrier, from ``taps`` ``[..., L, M, N]``.

        Tap l is delayed by l time samples. ``indices`` names other subcarriers than the used ones.
        """
        if taps.shape[-3] > self.fft_size:
            raise InputError(f"{taps.shape[-3]} taps do not fit in `fft_size` {self.fft_size}")
        indices = self.indices if indices is None else indices
        turns = indices[:, None].double() * torch.arange(taps.shape[-3]) / self.fft_size
        fourier = torch.exp(-2j * math.pi * turns).to(taps)
        return (fourier @ taps.flatten(-2)).unflatten(-1, taps.shape[-2:])

    def to_band(self, x: Tensor) -> Tensor:
        """From ``[..., T, N]`` to the used subcarriers of its unitary DFT, ``[..., F, N]``."""
        below, first, above = self._layout()
        spectrum = self.dft(x)
        halves = spectrum[..., self.fft_size - below :, :], spectrum[..., first : first + above, :]
        return torch.cat(halves, dim=-2)

    def to_time(self, band: Tensor) -> Tensor:
        """The adjoint of :meth:`to_band`: the guard band is left empty."""
        below, first, _ = self._layout()
        empty = band.new_zeros(()).expand(*band.shape[:-2], self.fft_size, band.shape[-1])
        guard = empty[..., first + self.subcarriers :, :]
        pieces = empty[..., :first, :], band[..., below:, :], guard, band[..., :below, :]
        return self.dft(torch.cat(pieces, dim=-2), inverse=True)

    def dft(self, x: Tensor, inverse: bool = False) -> Tensor:
        """Unitary, along the time axis of ``[..., T, N]``. The inverse may overwrite ``x``."""
        values = None if x.requires_grad else readable(x)
        if values is None:
            return (torch.fft.ifft if inverse else torch.fft.fft)(x, dim=-2, norm="ortho")
        from scipy import fft  # it takes many antennas at once where they lie; torch transposes

        options = {"norm": "ortho", "overwrite_x": inverse, "workers": torch.get_num_threads()}
        return torch.from_numpy((fft.ifft if inverse else fft.fft)(values, axis=-2, **options))

    def _layout(self) -> tuple[int, int, int]:
        """How many used subcarriers are negative, the first that is not, and how many are not."""
        below = self.subcarriers // 2
        return below, int(self.subcarriers < self.fft_size), self.subcarriers - below


Waveform = Flat | OFDM


def ofdm_from(fft_size: int | None, subcarriers: int | None) -> OFDM | None:
    """From two optional settings. By default every subcarrier is used."""
    if fft_size is None and subcarriers is not None:
        raise InputError("`subcarriers` needs `fft_size`")
    return (
        None
        if fft_size is None
        else OFDM(fft_size, fft_size if subcarriers is None else subcarriers)
    )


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
