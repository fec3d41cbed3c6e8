"""The unit of work: every precoder on the same channels, symbols and noise."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.errors import ConvergenceError
from unfolded_msm.evaluation import spectrum
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.reception import Reception
from unfolded_msm.link.arrays import squared
from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.flip import Flipped
from unfolded_msm.precoders.exact_msm import MSM
from unfolded_msm.precoders.own import OwnPrecoder

_MOST_KEPT = 2**24  # entries of the solutions that wait for a refinement of the same precoder
_ENTRIES_AT_ONCE = 2**21  # of x, in one call of a precoder


class Group(NamedTuple):
    """Blocks of one length, with their true channels, and on the guard band too if known."""

    blocks: range
    h: np.ndarray
    guard: np.ndarray | None


def simulate_group(job: Job, group: Group, wanted: np.ndarray) -> np.ndarray:
    """``[blocks, *job.sums_shape]``: each block's sums at the ``wanted`` points of the grid."""
    h, reception = torch.tensor(group.h), Reception(job, group.blocks)
    guard = None if group.guard is None else torch.tensor(group.guard)
    channels = [block // job.blocks_per_channel for block in group.blocks]
    if any(job.csi_error_std):
        error = torch.stack([job.csi_error(channel, h.shape[1:]) for channel in channels])
    powers = np.array([10 ** (db / 10) for db in job.power_db])

    sums = np.zeros((len(h), *job.sums_shape))
    for row, std in enumerate(job.csi_error_std):
        transmitter = _Transmitter(job, h + std * error if std else h, reception.s)
        for column, (name, precoder) in enumerate(job.precoders.items()):
            points = np.flatnonzero(wanted[row, column])
            for served, x in transmitter.send(precoder, powers[points].tolist()):
                y, x = job.link.receive(h, x), x[:, : reception.vectors]
                if not y.sum().isfinite():
                    channel = channels[int(y.isfinite().flatten(1).all(1).int().argmin())]
                    raise ConvergenceError(f"{name} gave NaN or overflow on channel {channel}")
                shared = transmitter.measures(precoder, x)
                if job.link.ofdm:
                    shared |= spectrum.measures(job.link.ofdm, h, guard, x, y, reception.s)
                at = points[served]
                amplitudes = [math.sqrt(power / job.antennas) for power in powers[at]]
                curve = sums[:, :, row, column]
                for measure, values in shared.items():
                    curve[:, job.rows[measure], at] = values.reshape(len(h), -1, 1)
                for measure, values in reception.measures(y, amplitudes).items():
                    by_row = values.reshape(len(at), len(h), -1)
                    curve[:, job.rows[measure], at] = by_row.transpose(1, 2, 0)
    return sums


class _Transmitter:
    """Precodes one group, solving once for whatever ignores the power or is refined as well."""

    def __init__(self, job: Job, h: Tensor, s: Tensor) -> None:
        self._size = max(1, _ENTRIES_AT_ONCE // (job.antennas * job.link.waveform.fft_size))
        self._h, self._pieces = h.to(job.device), s.to(job.device).split(self._size, dim=1)
        self._is_wideband = bool(job.link.ofdm)
        self._users = Counter(precoder.unrefined for precoder in job.precoders.values())
        self._solved: dict[tuple[Method, float | None], Tensor] = {}
        self._gaps: dict[Method, Tensor] = {}

    def send(self, precoder: Method, powers: list[float]) -> Iterator[tuple[slice, Tensor]]:
        """Each x, with the powers that it serves."""
        if not precoder.uses_power:
            yield from ((slice(None), x.cpu()) for x in self._at(precoder, powers[:1]))
            return
        for at, x in enumerate(self._at(precoder, powers)):
            yield slice(at, at + 1), x.cpu()

    def measures(self, precoder: Method, x: Tensor) -> dict[str, np.ndarray]:
        """Of the transmit side, ``[B]`` each."""
        if precoder in self._gaps:
            return {"gap": self._gaps[precoder][:, : x.shape[1]].sum(1).numpy(force=True)}
        if not isinstance(precoder, OwnPrecoder):
            return {}
        power = squared(x).flatten(2).mean(-1).numpy()
        return {"power": power.sum(1), "squared_power": (power**2).sum(1)}

    def _at(self, precoder: Method, powers: list[float]) -> Iterator[Tensor]:
        h, pieces, solved = self._h, self._pieces, self._solved
        if isinstance(precoder, Flipped):
            for power, x in zip(powers, self._at(precoder.base, powers), strict=True):
                pairs = zip(pieces, x.split(self._size, dim=1), strict=True)
                yield _joined([precoder.refine(h, s, part.clone(), power) for s, part in pairs])
        elif not precoder.uses_power:
            if powers and (precoder, None) not in solved:
                solved[precoder, None] = self._solve(precoder, powers[0])
            yield from (solved[precoder, None] for _ in powers)
        else:
            missing = [power for power in powers if (precoder, power) not in solved]
            by_piece = (precoder.at_powers(h, s, missing) for s in pieces)
            fresh = map(_joined, zip(*by_piece, strict=True))
            for power in powers:
                x = next(fresh) if power in missing else solved[precoder, power]
                if self._users[precoder] > 1 and len(solved) * x.numel() < _MOST_KEPT:
                    solved[precoder, power] = x
                yield x

    def _solve(self, precoder: Method, power: float) -> Tensor:
        if not (self._is_wideband and isinstance(precoder, MSM)):
            return _joined([precoder.precode(self._h, s, power) for s in self._pieces])
        x, gaps = zip(*(precoder.with_gap(self._h, s) for s in self._pieces), strict=True)
        self._gaps[precoder] = _joined(gaps)
        return _joined(x)


def _joined(pieces: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(pieces), dim=1) if pieces[1:] else pieces[0]
