"""The tournament's part of the study, as Markdown."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from unfolded_msm.link.random_links import ANTENNAS, WATERFALL_DB
from unfolded_msm.reports.matches import MORE_VECTORS, Match
from unfolded_msm.reports.sections import table
from unfolded_msm.reports.tournament import (
    CONTROL,
    DESCENDED,
    FLOOR,
    NETWORK,
    PARALLEL_RIVALS,
    RIVALS,
    TIE,
    Outcome,
)

_WORST, _RISE, _FEW = 3, 1.25, 4
_CONTESTS = (
    (NETWORK, PARALLEL_RIVALS),
    (NETWORK, RIVALS),
    (DESCENDED, RIVALS),
)
_GROUPS: dict[str, Callable[[Match], bool]] = {
    "All": lambda match: True,
    f"Flat, up to {_FEW} users": lambda m: not m.link.ofdm and m.environment.channels.users <= _FEW,
    "Flat, more users": lambda m: not m.link.ofdm and m.environment.channels.users > _FEW,
    "OFDM": lambda match: bool(match.link.ofdm),
    "Levels": lambda match: match.link.dac.needs_gain,
    "Uneven arrays": lambda match: match.is_uneven,
}

_SECTION = """\
## A tournament on random links

A precoder can be good at 128 x 16 and poor elsewhere. So this part, which `--tournament` runs alone, draws {links} links from seed {seed}:

- QPSK to 256QAM, with 4, 8 or 16 phases, and for QAM also 2 to 4 bits.
- {fewest} to {most} antennas, and from one user to a third as many, both uniform on log scales.
- Flat channels, or on three links in ten OFDM with 32 to 128 samples and 1 to 8 taps.
- i.i.d., correlated, Rician, shadowed, clustered or 3GPP channels; one link in ten has a CSI error.
- On every second link, an uneven array: cell-free, with gains within ±4 to ±20 dB, an eighth or a quarter of a wavelength apart, or 10% to 60% dead.
  Such an array has fewer users. Or else it is even, and its users are nearly equal, with a clustering of 0.99 to 0.9997.
- Four powers over {span} dB, from a BER near 0.1. Each has 2 to 8 channels of 32 to 256 symbols a user.

We lose a link if, at any power, our BER is over {tie} times the best rival's. Otherwise we win if that rival is as far behind at some power.
The samples are small, so {floor:g} is added to every BER, and a single link's ratio is rough below a BER of 1e-4.
So a lost link has a **rematch** against the rivals that won it, with {more} times the vectors. A won or tied link has none.
The parallel rivals move all antennas at once: {parallel}. "All" adds {others}, where they take the link.

{contests}

{remarks}

### What the descent earns

Each cell is the BER over the best of all rivals', as a geometric mean over links and powers. The step from the first column
to the second is the descent's gain, and not the network's. `{control}` has the same passes with no network, overshoot or flips.

{shares}

### The worst links

These are the rematches.

{worst}
"""  # noqa: E501


def section(outcomes: Sequence[Outcome], seed: int, guests: Sequence[str] = ()) -> str:
    """With the command for each of the worst links. Guests meet the rivals on those they take."""
    visits = [(name, rivals) for name in guests for rivals in (PARALLEL_RIVALS, RIVALS)]
    contests = [
        (taken, ours, rivals)
        for ours, rivals in (*_CONTESTS, *visits)
        if (taken := [outcome for outcome in outcomes if ours in outcome.bers])
    ]
    after = "Lost the rematch too", "Worst ratio then"
    return _SECTION.format(
        links=len(outcomes),
        seed=seed,
        fewest=ANTENNAS[0],
        most=ANTENNAS[1],
        span=WATERFALL_DB,
        floor=FLOOR,
        more=MORE_VECTORS,
        tie=TIE,
        parallel=_listed(PARALLEL_RIVALS),
        others=_listed(RIVALS[len(PARALLEL_RIVALS) :]),
        control=CONTROL,
        contests=table(
            ["Precoder", "Rivals", "Links", "Won", "Tied", "Lost", "Worst ratio", *after],
            [_contest(*contest) for contest in contests],
        ),
        remarks="\n\n".join([_rises(outcomes), *_refusals(outcomes, guests)]),
        shares=_shares(outcomes),
        worst="\n\n".join(_worst(*contest) for contest in contests),
    )


def _contest(outcomes: Sequence[Outcome], ours: str, rivals: Sequence[str]) -> list[object]:
    counts = Counter(outcome.result(ours, rivals) for outcome in outcomes)
    shares = [f"{counts[result] / len(outcomes):.1%}" for result in ("won", "tied", "lost")]
    first = [outcome.verdict(ours, rivals).ratio for outcome in outcomes]
    then = [outcome.settled(ours, rivals).verdict(ours, rivals).ratio for outcome in outcomes]
    worst = f"{max(first):,.2f}", f"{np.mean(np.array(then) > TIE):.1%}", f"{max(then):,.2f}"
    return [f"`{ours}`", _kind_of(rivals), len(outcomes), *shares, *worst]


def _refusals(outcomes: Sequence[Outcome], guests: Sequence[str]) -> Iterator[str]:
    for name in guests:
        if refused := [outcome for outcome in outcomes if name in outcome.refusals]:
            first = f"{refused[0].match.in_words}: {refused[0].refusals[name]}"
            yield f"`{name}` was left out of {len(refused)} links. The first is {first}."


def _rises(outcomes: Sequence[Outcome]) -> str:
    rises = [max(outcome.rise(name) for name in (NETWORK, DESCENDED)) for outcome in outcomes]
    return (
        "More power should never raise the BER. It raises either of ours by over a quarter on "
        f"{sum(rise > _RISE for rise in rises)} links, and at most by a factor {max(rises):.2f}."
    )


def _shares(outcomes: Sequence[Outcome]) -> str:
    names, rows = (NETWORK, DESCENDED, CONTROL, "unfolded-snr"), []
    for label, belongs in _GROUPS.items():
        if group := [outcome for outcome in outcomes if belongs(outcome.match)]:
            logs = (np.log([outcome.ratios(name, RIVALS) for outcome in group]) for name in names)
            rows.append([label, len(group), *(f"{np.exp(each.mean()):.2f}" for each in logs)])
    return table(["Links", "Count", *(f"`{name}`" for name in names)], rows)


def _worst(outcomes: Sequence[Outcome], ours: str, rivals: Sequence[str]) -> str:
    settled = (outcome.settled(ours, rivals) for outcome in outcomes)
    ranked = sorted(settled, key=lambda outcome: -outcome.verdict(ours, rivals).ratio)
    lines = []
    for outcome in ranked[:_WORST]:
        if (found := outcome.verdict(ours, rivals)).ratio <= TIE:
            break
        lines += [
            f"- {outcome.match.in_words}: {found.ratio:,.2f} times `{found.rival}` at "
            f"{found.power_db:g} dB, where our BER is {found.ber:.1e}.",
            f"  `{outcome.match.command([ours, found.rival])}`",
        ]
    return "\n".join(
        [f"`{ours}` against {_kind_of(rivals)} rivals:", "", *(lines or ["- No link was lost."])]
    )


def _kind_of(rivals: Sequence[str]) -> str:
    return "all" if rivals == RIVALS else "parallel"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}`" for name in names[:-1]) + f" and `{names[-1]}`"
