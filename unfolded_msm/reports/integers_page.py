"""The study's section on the integer networks."""

from typing import Any

from unfolded_msm.reports.integers import (
    BITS,
    CHANNELS,
    LOWEST_BER,
    NETWORKS,
    NUDGE,
    SHOWN,
    SYMBOLS,
    Integers,
)
from unfolded_msm.reports.markdown import table
from unfolded_msm.reports.matches import MORE_VECTORS
from unfolded_msm.reports.tournament import TIE
from unfolded_msm.words import WordLengths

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
"""
_MARKERS = "os^vD"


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
    from unfolded_msm.plotting import canvas

    drawing, usual = canvas.new_figure(9, 3.8), vars(WordLengths())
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
