"""The page ``docs/peers.md``: public simulators' curves, ours, and coded OFDM.

The figures come from running these on Octave, for 16QAM at 128 x 16, with their default settings:
``1bit_precoding``, ``3bit_CM_precoding`` and ``1bit_precoding_ofdm`` by quantizedmassivemimo, and
``Matlab_IDE`` by Wangchangjen, all on GitHub. Only points with 300 errors are kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.qam import QAM
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.plotting import plots
from unfolded_msm.plotting.ber_result import BERResult
from unfolded_msm.plotting.chart import chart
from unfolded_msm.reports.sections import Sweeper, point_at, table, write_page
from unfolded_msm.results.curves import Point
from unfolded_msm.settings.of_plots import PlotSettings

FLAT_DB, WIDEBAND_DB = (0, 3, 6, 9), (0, 5, 10, 15)
WIDEBAND, TAPS, CODE_RATE = OFDM(1024, 600), ChannelModel(taps=10), 0.75
_TARGET_BLER, _SPECTRUM_DB = 1e-2, 10

_PAGE = """\
# Public simulators, OFDM and codes

[The study](study.md) writes this page too. Everything here is 16QAM at 128 x 16.

## Beside the public simulators

Each cell is ours, then theirs. Theirs were run on Octave with their default settings, and are shown
wherever they counted 300 errors. They are on GitHub: `1bit_precoding` (SQUID), `3bit_CM_precoding` (C2PO
and C3PO) and `1bit_precoding_ofdm` by quantizedmassivemimo, and `Matlab_IDE` by Wangchangjen.

Flat channels with the `genie` receiver, and a new channel for each of 2,000 vectors (theirs: 1,000). Their
C2PO and C3PO take a complex gain, and our `genie` a real one.

{flat}

OFDM with 600 of 1,024 subcarriers, 10 equal taps and the `blind` receiver, on 20 symbols (theirs: 3). Our
`squid` runs 30 iterations with a step that follows the power, and theirs 20. The rates are in bits per
user; theirs were computed from their outputs.

{wideband}

{rates}

## The network with OFDM

On the same draws.

{network}

The last two columns are the guard band's mean power over the used band's, at {spectrum_db} dB. The public SQUID-OFDM
has -5.8 dB at the antennas and -12.9 dB at the users.

![The spectrum](figures/spectrum.png)

## A coded link

The same link with the `block` receiver, and the 5G LDPC code with 900 bits in 1,200, on 30 channels of 4
symbols.

![Block error rate against power](figures/coded.png)

{coded}
"""  # noqa: E501


class Published(NamedTuple):
    """One curve, from the lowest power up."""

    precoder: str
    phases: int
    ber: tuple[float, ...]
    gmi: tuple[float, ...] = ()


FLAT = (
    Published("squid", 4, (1.494e-1, 8.353e-2, 3.448e-2, 9.719e-3)),
    Published("ide2", 4, (1.442e-1, 8.053e-2, 3.261e-2, 7.812e-3)),
    Published("c2po", 4, (1.421e-1, 8.297e-2, 3.802e-2, 1.291e-2)),
    Published("c2po", 8, (1.208e-1, 6.242e-2, 2.064e-2)),
    Published("zf", 4, (8.844e-2, 3.516e-2, 7.125e-3)),
)
WITH_OFDM = (
    Published("squid", 4, (1.437e-1, 4.969e-2, 3.194e-3), (2.146, 3.291, 3.949)),
    Published("squid", 8, (1.260e-1, 3.679e-2), (2.350, 3.454)),
    Published("zf", 4, (8.911e-2, 1.438e-2), (2.777, 3.788)),
)
# Each precoder with its phases, and powers around its waterfall.
CODED = (
    ("zf", 4, (1.8, 2.1, 2.4, 2.7)),
    ("unfolded-snr", 8, (3.3, 3.6, 3.9, 4.2)),
    ("unfolded-snr", 4, (4.2, 4.5, 4.8, 5.1)),
    ("squid", 4, (4.2, 4.5, 4.8, 5.1)),
    ("qwf", 4, (7.6, 8.1, 8.6, 9.1, 9.6)),
)


@dataclass(frozen=True)
class Peers:
    """Results by the number of phases, and ``coded`` in the order of ``CODED``."""

    flat: dict[int, BERResult]
    blind: dict[int, BERResult]
    block: dict[int, BERResult]
    coded: list[BERResult]


def flat(sweep: Sweeper, phases: int) -> BERResult:
    """As the flat simulators run: a new channel for every vector, and the genie receiver."""
    names = [curve.precoder for curve in FLAT if curve.phases == phases]
    options = {"phases": phases, "receiver": "genie", "power_db": FLAT_DB}
    return sweep(f"flat{phases}", names, QAM(16), channels=2000, symbols=1, **options)


def wideband(sweep: Sweeper, phases: int, receiver: str, channels: int = 20) -> BERResult:
    """At the size of SQUID-OFDM."""
    names = ["unfolded-snr", "squid", "zf"] if receiver == "blind" else ["unfolded-snr"]
    options = {"phases": phases, "receiver": receiver, "ofdm": WIDEBAND, "power_db": WIDEBAND_DB}
    folder = f"{receiver}{phases}"
    return sweep(folder, names, QAM(16), TAPS, channels=channels, symbols=1, gmi=True, **options)


def measure(sweep: Sweeper) -> Peers:
    """Run every sweep."""
    coded = [
        sweep(
            f"coded-{name}{phases}",
            name,
            QAM(16),
            TAPS,
            channels=30,
            symbols=4,
            phases=phases,
            ofdm=WIDEBAND,
            ldpc=CODE_RATE,
            power_db=powers,
        )
        for name, phases, powers in CODED
    ]
    return Peers(
        {phases: flat(sweep, phases) for phases in (4, 8)},
        {phases: wideband(sweep, phases, "blind") for phases in (4, 8)},
        {phases: wideband(sweep, phases, "block") for phases in (4, 8)},
        coded,
    )


def write(folder: Path, peers: Peers) -> None:
    """Write ``peers.md`` and its figures in a folder."""
    needed = [
        [_label(name, phases), result.power_for(name, _TARGET_BLER, measure="bler")]
        for (name, phases, _), result in zip(CODED, peers.coded, strict=True)
    ]
    page = _PAGE.format(
        flat=_side_by_side("BER", FLAT, peers.flat, FLAT_DB),
        wideband=_side_by_side("BER", WITH_OFDM, peers.blind, WIDEBAND_DB[:3]),
        rates=_side_by_side("Rate", WITH_OFDM, peers.blind, WIDEBAND_DB[:3]),
        network=_network(peers),
        spectrum_db=_SPECTRUM_DB,
        coded=table(["Precoder", f"Power for a block error rate of {_TARGET_BLER:g}"], needed),
    )
    spectrum = chart([peers.blind[4]], PlotSettings(measure="spectrum"))
    figures = {
        "spectrum": plots.draw(replace(spectrum, lowest=-20)),
        "coded": plots.draw(chart(peers.coded, PlotSettings(measure="bler", min_ber=1e-4))),
    }
    write_page(folder, "peers.md", page, figures)


def _label(name: str, phases: int) -> str:
    return f"`{name}`" if phases == 4 else f"`{name}`, {phases} phases"


def _side_by_side(
    measure: str, curves: Sequence[Published], ours: dict[int, BERResult], powers: Sequence[int]
) -> str:
    cell: Callable[[Point, Published, int], str] = {
        "BER": lambda point, curve, at: f"{point} / {curve.ber[at]:.2e}",
        "Rate": lambda point, curve, at: f"{point.gmi:.3f} / {curve.gmi[at]:.3f}",
    }[measure]
    rows = []
    for curve in curves:
        points = [point_at(ours[curve.phases], curve.precoder, db) for db in powers]
        cells = [
            cell(p, curve, at) if p and at < len(curve.ber) else None for at, p in enumerate(points)
        ]
        rows.append([_label(curve.precoder, curve.phases), *cells])
    return table([measure, *(f"{db} dB" for db in powers)], rows)


def _network(peers: Peers) -> str:
    rows = []
    for phases in peers.blind:
        block, blind = peers.block[phases], peers.blind[phases]
        for name, result in [("unfolded-snr", block), ("unfolded-snr", blind), ("squid", blind)]:
            spill = point_at(result, name, _SPECTRUM_DB) or result.curve(name)[0]
            levels = (f"{db:.1f} dB" for db in (spill.guard_antennas_db, spill.guard_users_db))
            bers = (point_at(result, name, db) for db in WIDEBAND_DB)
            rows.append([_label(name, phases), f"`{spill.receiver}`", *bers, *levels])
    powers = (f"{db} dB" for db in WIDEBAND_DB)
    return table(["BER", "Receiver", *powers, "At the antennas", "At the users"], rows)
