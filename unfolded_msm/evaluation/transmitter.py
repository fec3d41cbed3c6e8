"""The base station's side of some blocks: each precoder's x, and the time that it took."""

import importlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.stopwatch import Time, timed
from unfolded_msm.link.extras import Extras
from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.flip import Flipped

_MOST_KEPT = 2**24  # entries of the solutions that wait for a refinement of the same precoder
_ENTRIES_AT_ONCE = 2**21  # of x, in one call of a precoder


class Transmitter:
    """Precodes one group, solving once for whatever ignores the power or is refined as well."""

    def __init__(self, job: Job, h: Tensor, extras: Extras, s: Tensor) -> None:
        self.extras = extras
        if job.link.ofdm:
            importlib.import_module("scipy.fft")  # now, and not within a call that is timed
        self._size = max(1, _ENTRIES_AT_ONCE // (job.antennas * job.link.waveform.fft_size))
        self._h, self._pieces = h.to(job.device), s.to(job.device).split(self._size, dim=1)
        self._users = Counter(precoder.unrefined for precoder in job.precoders.values())
        self._solved: dict[tuple[Method, float | None], tuple[Tensor, Time]] = {}
        self.gaps: dict[Method, Tensor] = {}

    def send(self, precoder: Method, powers: list[float]) -> Iterator[tuple[slice, Tensor, Time]]:
        """Each x, with the powers that it serves, and the time that it took with its base's."""
        if not precoder.uses_power:
            yield from ((slice(None), x.cpu(), took) for x, took in self._at(precoder, powers[:1]))
            return
        for at, (x, took) in enumerate(self._at(precoder, powers)):
            yield slice(at, at + 1), x.cpu(), took

    def _at(self, precoder: Method, powers: list[float]) -> Iterator[tuple[Tensor, Time]]:
        h, pieces, solved = self._h, self._pieces, self._solved
        if isinstance(precoder, Flipped):
            refiners = [precoder.knowing(self.extras).refiner(h, s) for s in pieces]

            def refine(x: Tensor, power: float) -> Tensor:
                pairs = zip(refiners, x.split(self._size, dim=1), strict=True)
                return _joined([refiner(part.clone(), power) for refiner, part in pairs])

            for power, (x, before) in zip(powers, self._at(precoder.base, powers), strict=True):
                x, took = timed(refine, x, power)
                yield x, before.plus(took)
        elif not precoder.uses_power:
            if powers and (precoder, None) not in solved:
                solved[precoder, None] = timed(self._solve, precoder, powers[0])
            yield from (solved[precoder, None] for _ in powers)
        else:
            missing = [power for power in powers if (precoder, power) not in solved]
            fresh = self._at_powers(precoder, missing)
            for power in powers:
                found = timed(next, fresh) if power in missing else solved[precoder, power]
                if self._users[precoder] > 1 and len(solved) * found[0].numel() < _MOST_KEPT:
                    solved[precoder, power] = found
                yield found

    def _at_powers(self, precoder: Method, powers: list[float]) -> Iterator[Tensor]:
        told = precoder.knowing(self.extras)
        by_piece = [told.at_powers(self._h, s, powers) for s in self._pieces]
        yield from map(_joined, zip(*by_piece, strict=True))

    def _solve(self, precoder: Any, power: float) -> Tensor:
        if not precoder.has_gap:
            told = precoder.knowing(self.extras)
            return _joined([told.precode(self._h, s, power) for s in self._pieces])
        x, gaps = zip(*(precoder.with_gap(self._h, s) for s in self._pieces), strict=True)
        self.gaps[precoder] = _joined(gaps).cpu()
        return _joined(x)


def _joined(pieces: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(pieces), dim=1) if pieces[1:] else pieces[0]
