"""Our precoders against the best rival, on seeded random links."""

import multiprocessing
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.runs.runner import Output, run_sweep
from unfolded_msm.evaluation.sweep_plan import plan_sweep
from unfolded_msm.link.psk import PSK
from unfolded_msm.precoders.base import Precoder
from unfolded_msm.precoders.table import check_name, make_precoder
from unfolded_msm.reports.matches import MORE_VECTORS, Match, draw_match
from unfolded_msm.settings.of_sweeps import SweepSettings

NETWORK, DESCENDED = "unfolded-admm", "unfolded-admm+descent"
CONTROL = "qcm"
"""The same sweeps and choice of gain as the descent, with no network."""
PARALLEL_RIVALS = ("squid", "ide2", "msm", "qwf-equal")
RIVALS = (*PARALLEL_RIVALS, "qcm", "gemm", "nl1p", "unfolded-snr")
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
    """The BER at each of a match's powers, for the precoders that take its link.

    Attributes:
        refusals: Why a guest does not take it.
        rematch: With more vectors, for the rivals that beat us or a guest, and those beaten.
    """

    match: Match
    bers: dict[str, np.ndarray]
    refusals: Mapping[str, str] = {}
    rematch: "Outcome | None" = None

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

    def settled(self, ours: str, rivals: Sequence[str]) -> "Outcome":
        """A loss may be chance, so its rematch decides."""
        if self.rematch and ours in self.rematch.bers and self.result(ours, rivals) == "lost":
            return self.rematch
        return self

    def rise(self, name: str) -> float:
        """The largest factor by which the BER grows from one power to any higher one."""
        bers = self.bers[name] + FLOOR
        return float((bers / np.minimum.accumulate(bers)).max())


def match_at(seed: int, out: Path, place: int) -> tuple[Match, Path]:
    """With the folder for its curves. Every second link has an uneven array."""
    index, is_uneven = place // 2, place % 2 == 1
    folder = f"uneven-{index}" if is_uneven else str(index)
    return draw_match(seed, index, is_uneven), out / f"tournament-{seed}" / folder


def play(
    seed: int, folder: Path, players: Sequence[str], guests: Sequence[str], place: int
) -> Outcome:
    """All precoders see the same draws."""
    match, kept = match_at(seed, folder, place)
    first = outcome_of(match, kept, players, guests)
    losses = [
        (ours, rival)
        for ours, rival in product((NETWORK, DESCENDED, *guests), RIVALS)
        if {ours, rival} <= first.bers.keys() and first.result(ours, [rival]) == "lost"
    ]
    if not losses:
        return first
    again = ([name for name in names if name in chain(*losses)] for names in (players, guests))
    return first._replace(
        rematch=outcome_of(replace(match, more=MORE_VECTORS), kept / "rematch", *again)
    )


def outcome_of(
    match: Match, kept: Path, players: Sequence[str], guests: Sequence[str] = ()
) -> Outcome:
    """Each player's curve is kept, so a run resumes. A guest's is not, as it may be changing."""
    bers, refusals = {}, {}
    for name in filter(match.takes, players):
        bers[name] = _bers(match, name, Output(kept / name, lambda *_: None))
    for name in [name for name in guests if name not in bers]:
        try:
            bers[name] = _bers(match, name, None)
        except InputError as error:
            refusals[name] = str(error)
    return Outcome(match, bers, refusals)


def _bers(match: Match, name: str, output: Output | None) -> np.ndarray:
    settings = SweepSettings(**match.sweep, workers=1)
    sweep = plan_sweep(name, match.link, match.environment.channels, settings)
    _check_sends_points(sweep.job.precoders[name], name)
    return np.array([point.ber for point in run_sweep(sweep, output).points])


def _check_guest(name: str) -> None:
    """Before the first link, as far as one modulation can tell."""
    check_name(name)
    try:
        precoder = make_precoder(name, PSK(4))
    except InputError:
        return
    _check_sends_points(precoder, name)


def _check_sends_points(precoder: Precoder, name: str) -> None:
    if not precoder.one_bit:
        raise InputError(
            f"{name} must send the DACs' points; if yours does, set one_bit = True on it"
        )


def tournament(
    seed: int,
    links: int,
    guests: Sequence[str],
    out: Path,
    workers: int,
    progress: Callable[[int, int], None],
) -> list[Outcome]:
    """One outcome for each link."""
    for name in guests:
        _check_guest(name)
    return on_links(partial(play, seed, out, PLAYERS, guests), links, workers, progress)


def on_links(
    one: Callable[[int], Outcome], links: int, workers: int, progress: Callable[[int, int], None]
) -> list[Outcome]:
    """Links are small and many, so each worker is a process that takes whole ones."""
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
