"""Our precoders against the best rival, on seeded random links."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfolded_msm.evaluation.runs.runner import Output, run_sweep
from unfolded_msm.evaluation.sweep_plan import plan_sweep
from unfolded_msm.reports.matches import Match, draw_match
from unfolded_msm.settings.of_sweeps import SweepSettings

NETWORK, DESCENDED = "unfolded-snr", "unfolded-snr+descent"
CONTROL = "qcm"
"""The same sweeps and choice of gain, with no network."""
PARALLEL_RIVALS = ("squid", "ide2", "msm", "qwf-equal")
RIVALS = (*PARALLEL_RIVALS, "qcm", "gemm", "nl1p")
PLAYERS = (NETWORK, DESCENDED, *RIVALS)
FLOOR = 1e-6
"""Added to every BER, since a few thousand vectors say nothing of a smaller one."""
TIE = 1.1


class Verdict(NamedTuple):
    """Our BER over the best rival's, at the power where that is largest."""

    ratio: float
    power_db: float
    ber: float
    rival: str


class Outcome(NamedTuple):
    """The BER at each of a match's powers, for the precoders that take its link."""

    match: Match
    bers: dict[str, np.ndarray]

    def ratios(self, ours: str, rivals: Sequence[str]) -> np.ndarray:
        """To the best rival at each power."""
        best = np.min([self.bers[name] for name in rivals if name in self.bers], axis=0)
        return (self.bers[ours] + FLOOR) / (best + FLOOR)

    def verdict(self, ours: str, rivals: Sequence[str]) -> Verdict:
        ratios = self.ratios(ours, rivals)
        at = int(ratios.argmax())
        rival = min((name for name in rivals if name in self.bers), key=lambda n: self.bers[n][at])
        return Verdict(ratios[at], self.match.sweep["power_db"][at], self.bers[ours][at], rival)

    def result(self, ours: str, rivals: Sequence[str]) -> str:
        """Lost if it is behind at any power; else won if it is ahead at any."""
        ratios = self.ratios(ours, rivals)
        return "lost" if ratios.max() > TIE else "won" if ratios.min() < 1 / TIE else "tied"

    def rise(self, name: str) -> float:
        """The largest factor by which the BER grows from one power to any higher one."""
        bers = self.bers[name] + FLOOR
        return float((bers / np.minimum.accumulate(bers)).max())


def play(seed: int, folder: Path, players: Sequence[str], index: int) -> Outcome:
    """Each curve is kept in a folder of its own, so a run resumes. All see the same draws."""
    match, bers = draw_match(seed, index), {}
    settings = SweepSettings(**match.sweep, workers=1)
    for name in filter(match.takes, players):
        sweep = plan_sweep(name, match.link, match.setting.channels, settings)
        curves = run_sweep(sweep, Output(folder / str(index) / name, lambda *_: None))
        bers[name] = np.array([point.ber for point in curves.points])
    return Outcome(match, bers)


def tournament(
    seed: int, links: int, out: Path, workers: int, progress: Callable[[int, int], None]
) -> list[Outcome]:
    """Links are small and many, so each worker is a process that takes whole ones."""
    one = partial(play, seed, out / f"tournament-{seed}", PLAYERS)
    outcomes: list[Outcome] = []
    with ExitStack() as stack:
        played: Iterator[Outcome] = map(one, range(links))
        if 1 < workers < links:
            pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
            stack.callback(pool.shutdown, cancel_futures=True)
            played = pool.map(one, range(links))
        for outcome in played:
            outcomes.append(outcome)
            progress(len(outcomes), links)
    return outcomes
