"""Where an OFDM precoder's power goes, at the antennas and at the users."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.metric import Metric
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.link.arrays import parts_of, squared
from unfolded_msm.link.needs import WIDEBAND
from unfolded_msm.link.waveform import band_share, per_subcarrier
from unfolded_msm.results.curves import Spectrum
from unfolded_msm.results.statistics import Estimate, around

_MOST_BINS = 128
_EMPTY = 1e-30  # a band's share of the power, to double precision
_PLACES = "antenna", "user"


class GuardBand(Metric):
    """An unused DC subcarrier counts as guard band. Spectra are kept as means over equal bins."""

    names = "guard_antennas_db", "guard_users_db"
    uses_power = False

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        WIDEBAND.check("the guard band", job.link)
        self._ofdm: Any = job.link.ofdm
        self._bins = min(job.link.waveform.fft_size, _MOST_BINS)

    @staticmethod
    def is_part_of(job: Job) -> bool:
        return bool(job.link.ofdm)

    def rows(self) -> dict[str, int]:
        widths = {"bands": 2, "product": 1, "spectrum": self._bins}
        return {f"{place}_{name}": width for place in _PLACES for name, width in widths.items()}

    def measure(self, block: Block) -> dict[str, Any]:
        ofdm, found = self._ofdm, {}
        used, unused = ofdm.indices + ofdm.fft_size // 2, ofdm.guard_indices + ofdm.fft_size // 2
        sent = torch.fft.fftshift(torch.fft.fft(block.x, dim=-2, norm="ortho"), dim=-2)
        spectra = {"antenna": parts_of(sent).square().sum((1, 3, 4)) / sent.shape[-1]}
        if block.guard is not None:
            heard = spectra["user"] = torch.zeros_like(spectra["antenna"])
            heard[:, used] = squared(block.unscaled).mean(-1).sum(1) / band_share(ofdm)
            spilt = per_subcarrier(block.guard, sent[:, :, unused])
            heard[:, unused] = squared(spilt).mean(-1).sum(1)
        for place, power in spectra.items():
            bands = [power[:, band].sum(1) / max(len(band), 1) for band in (used, unused)]
            found[f"{place}_bands"] = torch.stack(bands, 1)
            found[f"{place}_spectrum"] = self._binned(power)
        return found

    def close(self, sums: dict[str, np.ndarray]) -> None:
        for place in _PLACES:
            sums[f"{place}_product"][:] = sums[f"{place}_bands"].prod(0)

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        has_guard = self._ofdm.subcarriers < self._ofdm.fft_size
        return {f"guard_{place}s_db": band_ratio(tally, place) for place in _PLACES if has_guard}

    def spectra(self, tally: Tally) -> tuple[Spectrum, ...]:
        """Each curve's at its highest power."""
        job, size = self.job, self._ofdm.fft_size

        def relative(place: str, at: tuple[int, int, int]) -> list[float] | None:
            used = tally.total(f"{place}_bands")[at]
            sums = tally.total(f"{place}_spectrum", slice(None))
            return _decibels(sums[:, *at] / used).tolist() if used else None

        centres = self._binned(torch.arange(size).double() - size // 2).tolist()
        return tuple(
            Spectrum(
                name, std, job.power_db[-1], centres, *(relative(p, (i, j, -1)) for p in _PLACES)
            )
            for i, std in enumerate(job.csi_error_std)
            for j, name in enumerate(job.precoders)
        )

    def _binned(self, values: Tensor) -> Tensor:
        return torch.stack([part.mean(-1) for part in values.tensor_split(self._bins, -1)], -1)


class ACLR(Metric):
    """The power in the band over that in the worse of its two neighbours, which are as wide.

    The band runs from the lowest subcarrier in use to the highest.
    """

    names = ("aclr",)
    uses_power = False

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        WIDEBAND.check("aclr", job.link)
        assert job.link.ofdm
        used, size = job.link.ofdm.indices, job.link.ofdm.fft_size
        first, width = int(used.min()), int(used.max() - used.min()) + 1
        if 3 * width > size:
            raise InputError(
                f"aclr needs room for both neighbours of a band of {width} subcarriers; "
                f"raise `fft_size` from {size} to {3 * width} or more"
            )
        self._bins = torch.arange(first - width, first + 2 * width).reshape(3, width) % size

    def rows(self) -> dict[str, int]:
        return {"three_channels": 3, "adjacent_bands": 2, "adjacent_product": 1}

    def measure(self, block: Block) -> dict[str, Any]:
        power = squared(torch.fft.fft(block.x, dim=-2, norm="ortho")).sum((1, 3))
        return {"three_channels": power[:, self._bins].sum(-1)}

    def close(self, sums: dict[str, np.ndarray]) -> None:
        below, own, above = sums["three_channels"]
        sums["adjacent_bands"][:] = own, np.maximum(below, above)
        sums["adjacent_product"][:] = sums["adjacent_bands"].prod(0)

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        leak = band_ratio(tally, "adjacent")
        return {"aclr": leak._replace(value=-leak.value, low=-leak.high, high=-leak.low)}


def band_ratio(tally: Tally, name: str) -> Estimate:
    """The second of two bands' powers over the first, in dB. Its interval is to first order."""
    used, other = tally.total(f"{name}_bands", slice(None))
    used, other = np.where(used > 0, used, np.nan), np.maximum(other, _EMPTY * used)
    squares = tally.channel_squares(f"{name}_bands", slice(None))
    with np.errstate(all="ignore"):
        shared = 2 * tally.total(f"{name}_product") / (used * other)
        spread = squares[0] / used**2 + squares[1] / other**2 - shared
    variance = tally.channels * spread * (10 / np.log(10)) ** 2 * (other > _EMPTY * used)
    return around(_decibels(other / used), variance, tally.channels)


def _decibels(ratio: np.ndarray) -> np.ndarray:
    return 10 * np.log10(ratio.clip(min=_EMPTY))
