"""Write the study as Markdown with figures. Its verdicts are computed from the measurements."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from unfolded_msm.evaluation.result import BERResult, Point
from unfolded_msm.io import files
from unfolded_msm.plotting.chart import chart, style_of
from unfolded_msm.reports.study import HEADLINE, IDEAL, RIVALS, SEED, Study
from unfolded_msm.reports.variants import DEPTH_STEPS, DEPTHS

_PARTS = {
    "msm": "(The teacher, MSM)",
    "untrained": "Untrained: the starting steps, which already push x to the corners",
    "imitation-only": "Imitation only, 600 steps",
    "tuning-only": "BER gradients only, 600 steps",
    "gradients-only": "Imitation, then BER gradients, 600 steps in all",
    "ber-only": "BER loss only: gradients, then search, 7,000 steps in all",
    "shipped": "Both: imitation, BER gradients, then search, 7,000 steps in all (shipped)",
    "seed-1": "The same with seed 1",
    "seed-2": "The same with seed 2",
}

_PAGE = """\
# The learned precoder against its teacher and rivals

`python eval/study.py --page docs` writes this page, in about 25 minutes on two cores.

Unless stated, there are 128 antennas and 16 users, and 200 i.i.d. Rayleigh channels from seed
{seed}, which played no part in training or tuning. Noise is averaged exactly. `?` marks a figure
that rests on a few rare vectors or channels: read it as an order of magnitude.

## The error floor

![BER against power for 16PSK](figures/headline.png)

With the shipped models and 1,000 vectors per channel:

{headline}

The flips' gain is not the network's: compare `unfolded+flip` with `msm+flip`.

## BER against time

![BER against time per vector](figures/ber-time.png)

Each channel carries 200 vectors for 16PSK and 50 for QPSK. Times are for 16PSK in blocks of 1,000,
on one thread of {hardware}.

{rivals}

Where a 1-bit rival wins, best first. `(tie)` means that the 95% intervals overlap.

{winners}

## BER against depth

![BER against the number of layers](figures/ber-depth.png)

16PSK. Each depth is trained for {depth_steps:,} steps, fewer than the shipped model.

{depths}

## Other sizes and channels

The shipped models, with no retraining, on 100 vectors per channel. The last three columns give the
largest ratio of `unfolded`'s BER to MSM's over 0 to 24 dB, wherever MSM's is above 1e-12.
**Worse** marks any power at which its whole interval lies above MSM's. The
[training mix](training.md) has neither CSI error nor the last two rows.

{kinds}

## What each part earns

16PSK with 14 layers, on 1,000 vectors per channel.

{parts}

{teacher}
"""


def write(folder: Path, study: Study) -> None:
    """Write ``study.md`` and ``figures/`` in a folder."""
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    _figures(folder / "figures", study)
    variants = study.variants
    page = _PAGE.format(
        seed=SEED,
        hardware=study.hardware,
        depth_steps=DEPTH_STEPS,
        headline=_headline(study),
        rivals=_rivals(study),
        winners=_winners(study),
        depths=_table(
            ["Layers", "16 dB", "24 dB", "µs per vector"],
            [
                [k, *variants.curve(f"depth-{k}"), f"{study.microseconds[f'depth-{k}']:.1f}"]
                for k in DEPTHS
            ],
        ),
        kinds=_kinds(study),
        parts=_table(
            ["Training", "16 dB", "24 dB"],
            [[label, *variants.curve(name)] for name, label in _PARTS.items()],
        ),
        teacher=_teacher(variants),
    )
    files.write_atomically(folder / "study.md", page)


def _table(header: list[str], rows: list[list[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _at(result: BERResult, name: str, power_db: float) -> Point | None:
    return next((p for p in result.points if (p.precoder, p.power_db) == (name, power_db)), None)


def _where(modulation: str, power_db: float) -> str:
    return f"{modulation.upper()}, {power_db:g} dB"


def _headline(study: Study) -> str:
    columns = [("qpsk", 6), ("8psk", 12), ("16psk", 16), ("16psk", 24)]
    rows = [
        [f"`{name}`", *(_at(study.headline[m], name, db) for m, db in columns)] for name in HEADLINE
    ]
    return _table(["BER", *(_where(*column) for column in columns)], rows)


def _rival_columns(study: Study) -> list[tuple[str, float]]:
    return [
        (m, point.power_db) for m, result in study.rivals.items() for point in result.curve("msm")
    ]


def _rivals(study: Study) -> str:
    columns, rows = _rival_columns(study), []
    for name in (*RIVALS, "mber", *IDEAL):
        cells = [_at(study.rivals[m], name, db) or "" for m, db in columns]
        time = f"{study.microseconds[name]:,.1f}" if name in study.microseconds else ""
        rows.append([f"`{name}`" + " (not 1-bit)" * (name in IDEAL), *cells, time])
    return _table(["BER", *(_where(*column) for column in columns), "µs per vector"], rows)


def _winners(study: Study) -> str:
    rows = []
    for modulation, power_db in _rival_columns(study):
        points = {p.precoder: p for p in study.rivals[modulation].points if p.power_db == power_db}
        rivals = [p for name, p in points.items() if p.one_bit and not name.startswith("unfolded")]
        cells = []
        for ours in (points["unfolded"], points["unfolded+flip"]):
            better = sorted((p for p in rivals if p.ber < ours.ber), key=lambda p: p.ber)
            names = [f"`{p.precoder}`" + " (tie)" * (p.ber_high >= ours.ber_low) for p in better]
            cells.append(", ".join(names) or "none")
        rows.append([_where(modulation, power_db), *cells])
    return _table(["", "Lower BER than `unfolded`", "Lower BER than `unfolded+flip`"], rows)


def _kinds(study: Study) -> str:
    def worst_ratio(result: BERResult) -> str:
        pairs = list(zip(result.curve("unfolded"), result.curve("msm"), strict=True))
        ratio = max(ours.ber / msm.ber for ours, msm in pairs if msm.ber > 1e-12)
        worse = [f"{ours.power_db:g}" for ours, msm in pairs if ours.ber_low > msm.ber_high]
        return f"{ratio:.3f}" + (f" **worse at {', '.join(worse)} dB**" if worse else "")

    rows = [
        [
            kind,
            *(_at(results["16psk"], name, 16) for name in ("msm", "unfolded")),
            *map(worst_ratio, results.values()),
        ]
        for kind, results in study.kinds.items()
    ]
    return _table(
        ["Channels", "`msm`, 16PSK, 16 dB", "`unfolded`, 16PSK, 16 dB", "QPSK", "8PSK", "16PSK"],
        rows,
    )


def _teacher(variants: BERResult) -> str:
    seeds = [variants.curve(name)[0].ber for name in ("shipped", "seed-1", "seed-2")]
    alone = variants.curve("ber-only")[0].ber
    ratio, scatter = alone / (sum(seeds) / len(seeds)), max(seeds) / min(seeds)
    if ratio > scatter:
        verdict = "Imitating the teacher helped"
    elif ratio < 1 / scatter:
        verdict = "Imitating the teacher did not help; it did harm"
    else:
        verdict = "Imitating the teacher made no measurable difference"
    return (
        f"**{verdict}.** At 16 dB, training without it gives {ratio:.2f} times the mean BER\n"
        f"of the three seeds with it, which lie within a factor {scatter:.2f} of each other.\n"
        "Either way, the teacher's margin sets the noise levels of the BER loss."
    )


def _figures(folder: Path, study: Study) -> None:
    from unfolded_msm.plotting import plots

    trade_off = plots.new_figure(9, 4)
    for axes, at in zip(trade_off.subplots(1, 2), range(2), strict=True):
        for name in RIVALS:
            style, point = style_of(name), study.rivals["16psk"].curve(name)[at]
            look: dict[str, Any] = {
                "fillstyle": "left" if name.endswith("+flip") else "full",
                "color": style.colour,
            }
            axes.loglog(
                study.microseconds[name], point.ber, style.marker, markersize=8, label=name, **look
            )
        axes.set(
            title=_where("16psk", point.power_db), xlabel="µs per vector", ylabel="Uncoded BER"
        )
        axes.grid(color="0.88")
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)

    depth = plots.new_figure(6, 3.6)
    axes = depth.add_subplot(xlabel="Layers", ylabel="Uncoded BER", yscale="log", xticks=DEPTHS)
    for at, (teacher, dashes) in enumerate(
        zip(study.variants.curve("msm"), ("-", "--"), strict=True)
    ):
        bers = [study.variants.curve(f"depth-{k}")[at].ber for k in DEPTHS]
        for name, values in [("msm", [teacher.ber] * len(DEPTHS)), ("unfolded", bers)]:
            style = style_of(name)
            look = {
                "color": style.colour,
                "marker": style.marker,
                "linestyle": dashes,
            }
            axes.plot(DEPTHS, values, label=f"{style.label}, {teacher.power_db:g} dB", **look)
    axes.grid(color="0.88")
    axes.legend(
        loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=8, handlelength=3.2
    )

    headline = plots.draw(replace(chart([study.headline["16psk"]]), lowest=1e-9))
    for name, figure in {"headline": headline, "ber-time": trade_off, "ber-depth": depth}.items():
        files.write_atomically(folder / f"{name}.png", plots.render(figure, "png", dpi=130))
