"""Is each rival as strong as it should be? On the tournament's links, as a part of the study."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.network import Network
from unfolded_msm.precoders.table import make_precoder
from unfolded_msm.reports.sections import table
from unfolded_msm.reports.tournament import (
    DESCENDED,
    NETWORK,
    RIVALS,
    Outcome,
    match_at,
    on_links,
    outcome_of,
)

PLAINER = {
    "qwf-equal": "qzf",
    **dict.fromkeys(("msm", "linf", "mber", "squid", "c2po", "ide2", "qcm"), "qwf-equal"),
    **dict.fromkeys(("gemm", "nl1p", "opsu"), "msm"),
    "learned-c2po": "c2po",
}
_CLEARLY = 2

_SECTION = """\
## Are the rivals at their best?

On the first {links} of the tournament's links, each rival meets a plainer precoder that it should
beat, and itself with twice the iterations. It is **behind** on a link if, at any power, its BER is
over {clearly} times the other's. There is no rematch. `--audit` runs this section alone.

{rivals}

If the tournament's rivals may also take twice their iterations, {losses}.
[What follows for your comparisons](precoders.md#fair-rivals).
"""


def audit(
    seed: int, links: int, out: Path, workers: int, progress: Callable[[int, int], None]
) -> list[Outcome]:
    """On half of the tournament's links, in its folders. Twice the iterations is ``NAME twice``."""
    return on_links(partial(_audited, seed, out), -(-links // 2), workers, progress)


def _audited(seed: int, out: Path, place: int) -> Outcome:
    match, kept = match_at(seed, out, place)
    names = {name: name for name in (NETWORK, DESCENDED, *RIVALS, *PLAINER, *PLAINER.values())}
    with warnings.catch_warnings(action="ignore"):  # a rival's doubts are what is measured
        for name in filter(match.takes, PLAINER):
            rival = make_precoder(name, match.link.modulation, **match.link.options)
            assert isinstance(rival, Method)
            if rival.unrefined.iterations and not isinstance(rival.unrefined, Network):
                names[f"{name}@{2 * rival.unrefined.iterations}"] = _twice(name)
        bers = outcome_of(match, kept, list(names)).bers
    return Outcome(match, {names[name]: curve for name, curve in bers.items()})


def _twice(name: str) -> str:
    return f"{name} twice"


def section(outcomes: Sequence[Outcome]) -> str:
    """As Markdown."""
    header = ["Rival", "DACs", "Links", "Plainer", "Behind it", "At worst"]
    losses = []
    for ours in (NETWORK, DESCENDED):
        usual, longer = (
            np.mean([outcome.result(ours, rivals) == "lost" for outcome in outcomes])
            for rivals in (RIVALS, [*RIVALS, *map(_twice, RIVALS)])
        )
        change = "as before" if longer == usual else f"in place of {usual:.1%}"
        losses.append(f"`{ours}` loses {longer:.1%} of these links {change}")
    return _SECTION.format(
        links=len(outcomes),
        clearly=_CLEARLY,
        rivals=table([*header, "Behind twice the iterations", "At worst"], _rows(outcomes)),
        losses=", and ".join(losses),
    )


def _rows(outcomes: Sequence[Outcome]) -> Iterator[list[object]]:
    for dacs, (name, plainer) in product(("phases", "levels"), PLAINER.items()):
        links = [o for o in outcomes if o.match.link.dac.needs_gain == (dacs == "levels")]
        if links := [outcome for outcome in links if name in outcome.bers]:
            behind = (*_behind(links, name, plainer), *_behind(links, name, _twice(name)))
            yield [f"`{name}`", dacs, len(links), f"`{plainer}`", *behind]


def _behind(outcomes: Sequence[Outcome], name: str, other: str) -> list[str | None]:
    """On what share of the links, and the largest ratio."""
    if other not in outcomes[0].bers:
        return [None, None]
    ratios = np.array([outcome.ratios(name, [other]).max() for outcome in outcomes])
    return [f"{np.mean(ratios > _CLEARLY):.0%}", f"{ratios.max():,.1f}"]
