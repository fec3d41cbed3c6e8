"""The study's section on the integer networks, each beside its floats on the same draws."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_msm.evaluation.simulate import simulate_ber
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.modulations import modulation_named
from unfolded_msm.link.needs import FLAT, ONE_BIT
from unfolded_msm.link.seeds import Stream, complex_normal, generator
from unfolded_msm.plotting import plots
from unfolded_msm.plotting.ber_result import BERResult
from unfolded_msm.precoders.table import make_precoder
from unfolded_msm.reports.matches import MORE_VECTORS, Match, draw_match
from unfolded_msm.reports.sections import Sweeper, table
from unfolded_msm.reports.tournament import FLOOR, TIE
from unfolded_msm.twins.words import WordLengths

NETWORKS = "unfolded", "unfolded-snr"
_ON_LINKS = "unfolded-snr"
MODULATIONS = "qpsk", "8psk", "16psk", "16qam", "64qam"
LOWEST_BER, CHANNELS, SYMBOLS = 1e-4, 200, 250
BITS = {
    "channel": range(4, 9),
    "x": range(2, 8),
    "whitened": range(3, 9),
    "dual": range(3, 9),
    "fraction": range(2, 7),
}
SHOWN = ("unfolded", "16psk", 16), ("unfolded-snr", "16qam", 15)
"""The networks, modulations and powers at which each word length is varied."""
NUDGE = 1e-3
_SECTION = """\
## In integers

Every figure here is the BER of an [integer network](integer.md) over that of its floats, on the same draws and
without retraining. `--integers` runs this section alone.

![BER against each word length](figures/word-lengths.png)

One word is varied at a time, on {channels} channels of {symbols} vectors. Rings mark the defaults. With those, on such draws at 128 x 16
from 0 to 30 dB, the largest ratio down to a BER of {lowest:.0e} is:

{worst}

On {count} flat links with 1-bit DACs and even arrays, drawn as in the tournament, `unfolded-snr-int8` is scored at its worst power. The last layers are
close to chaotic, so any small change sends other vectors, and a few rare ones decide a low BER. To show that chance, the
floats are also run with a relative error of {nudge:g} in each entry of the channel.

{links}
"""  # noqa: E501
_MARKERS = "os^vD"


@dataclass(frozen=True)
class Integers:
    """Each figure is a BER over that of the floats.

    Attributes:
        by_bits: For each of ``SHOWN`` and each word, at its ``BITS``.
        worst: For each modulation and network, down to ``LOWEST_BER``.
        links: With the tournament's vectors and with more, ``[links, 2]`` at the worst power: of
            the integers, and of the floats on a nudged channel.
    """

    by_bits: list[dict[str, list[float]]]
    worst: dict[tuple[str, str], float]
    links: dict[int, np.ndarray]


def measure(sweep: Sweeper, seed: int, links: int) -> Integers:
    matches = [draw_match(seed, index) for index in range(links)]
    matches = [m for m in matches if FLAT.is_met(m.link) and ONE_BIT.is_met(m.link)]
    modulations = MODULATIONS[:1] if sweep.quick else MODULATIONS
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* do not fit their words")  # the page says so
        return Integers(
            [_by_bits(sweep, *shown) for shown in SHOWN],
            {(m, name): _worst(sweep, name, m) for m in modulations for name in NETWORKS},
            {more: _on_links(matches, more) for more in (1, MORE_VECTORS)},
        )


def _by_bits(sweep: Sweeper, name: str, modulation: str, power_db: int) -> dict[str, list[float]]:
    points, usual = modulation_named(modulation), WordLengths()
    precoders: dict[str, Any] = {name: name}
    for word, counts in BITS.items():
        for bits in counts:
            whole = {"field": bits + usual.field - usual.fraction} if word == "fraction" else {}
            lengths = replace(usual, **{word: bits}, **whole)
            precoders[f"{word} {bits}"] = make_precoder(
                f"{name}-int8", points, word_lengths=lengths
            )
    result = _run(sweep, f"bits-{modulation}", precoders, points, [power_db])
    floats = _bers(result, name)[0]
    return {w: [_bers(result, f"{w} {bits}")[0] / floats for bits in BITS[w]] for w in BITS}


def _worst(sweep: Sweeper, name: str, modulation: str) -> float:
    """Over the powers at which the floats are above the lowest BER, and where they cross it."""
    names = [name, f"{name}-int8"]
    folder, points = f"integers-{modulation}-{name}", modulation_named(modulation)
    result = _run(sweep, folder, names, points, range(0, 31, 2))
    floats, integers = (np.log(_bers(result, each)) for each in names)
    above = int(np.cumprod(floats >= np.log(LOWEST_BER)).sum())
    pair = slice(above - 1, above + 1)
    crossing = np.interp(-np.log(LOWEST_BER), -floats[pair], (integers - floats)[pair])
    return float(np.exp(max(*(integers - floats)[:above], crossing)))


def _run(
    sweep: Sweeper, folder: str, precoders: Any, points: Constellation, power_db: Iterable[int]
) -> BERResult:
    return sweep(folder, precoders, points, channels=CHANNELS, symbols=SYMBOLS, power_db=power_db)


def _on_links(matches: list[Match], more: int) -> np.ndarray:
    ratios = np.empty((len(matches), 2))
    for at, match in enumerate(matches):
        modulation, options = match.link.modulation, replace(match, more=more).sweep
        names: dict[str, Any] = {"floats": _ON_LINKS, "integers": f"{_ON_LINKS}-int8"}
        names["nudged"] = _Nudged(modulation)
        result = simulate_ber(names, modulation, match.environment.channels, **options)
        floats, *others = (_bers(result, name) + FLOOR for name in names)
        ratios[at] = (np.array(others) / floats).max(1)
    return ratios


class _Nudged:
    """The floats with a tiny error in each entry of the channel: what chance alone does."""

    def __init__(self, modulation: Constellation) -> None:
        self.network = make_precoder(_ON_LINKS, modulation)

    def __call__(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        error = complex_normal(generator(0, Stream.TRIES), *h.shape)
        return self.network(h * (1 + NUDGE * error), s, power)


def _bers(result: BERResult, name: str) -> np.ndarray:
    return np.array([point.ber for point in result.curve(name)])


def section(found: Integers) -> str:
    modulations = dict.fromkeys(modulation for modulation, _ in found.worst)
    worst = [
        [f"`{name}-int8`", *(f"{found.worst[each, name]:.3f}" for each in modulations)]
        for name in NETWORKS
    ]
    vectors = {1: "The tournament's", MORE_VECTORS: f"{MORE_VECTORS} times as many"}
    links = [
        [vectors[more], *(f"{(r <= TIE).mean():.1%}; at worst {r.max():.2f}" for r in ratios.T)]
        for more, ratios in found.links.items()
        if len(ratios)
    ]
    return _SECTION.format(
        channels=CHANNELS,
        symbols=SYMBOLS,
        lowest=LOWEST_BER,
        worst=table(["Ratio", *(each.upper() for each in modulations)], worst),
        count=len(found.links[1]),
        nudge=NUDGE,
        links=table(["Vectors", f"Integers within {TIE}", f"Nudged floats within {TIE}"], links),
    )


def figure(found: Integers) -> Any:
    drawing, usual = plots.new_figure(9, 3.8), vars(WordLengths())
    panels = drawing.subplots(1, len(SHOWN), sharey=True)
    for axes, (name, modulation, power_db), ratios in zip(
        panels, SHOWN, found.by_bits, strict=True
    ):
        for (word, bits), marker in zip(BITS.items(), _MARKERS, strict=True):
            (line,) = axes.plot(bits, ratios[word], marker=marker, markersize=4, label=word)
            default = usual[word], ratios[word][bits.index(usual[word])]
            axes.plot(*default, "o", markersize=11, fillstyle="none", color=line.get_color())
        title = f"{name}, {modulation.upper()} at {power_db} dB"
        axes.set(xlabel="Bits", ylim=(0.95, 2), title=title)
        axes.grid(color="0.88")
    panels[0].set_ylabel("BER over that of the floats")
    panels[-1].legend(frameon=False)
    return drawing
