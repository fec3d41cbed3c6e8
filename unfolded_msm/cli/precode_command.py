"""``unfolded-msm precode``."""

from typing import Any

from unfolded_msm.cli.arguments import Precode
from unfolded_msm.cli.choices import allow_local_modules, link_of, networks_of
from unfolded_msm.cli.printing import say
from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.export import precode_all
from unfolded_msm.io import files
from unfolded_msm.io.channel_axes import read_channel_array
from unfolded_msm.io.channel_bands import read_band
from unfolded_msm.io.symbol_files import SymbolFile, read_symbols
from unfolded_msm.io.vector_files import ENCODERS
from unfolded_msm.networks.checkpoint import read_checkpoint
from unfolded_msm.precoders.own import is_unclaimed
from unfolded_msm.precoders.table import base_precoder, check_name, refined
from unfolded_msm.settings.of_precoders import NETWORKS, Name

_NOTABLE_POWER = 0.1


def run(asked: Precode, flags: dict[str, Any]) -> None:
    out, normalize = asked.out, asked.normalize
    if out.suffix.lower() not in ENCODERS:
        raise InputError(f"--out must end in one of {', '.join(ENCODERS)}, not {out.name}")
    files.refuse_to_overwrite([out], asked.overwrite)
    if asked.model is None and "modulation" not in flags:
        raise InputError("name the symbols' modulation with --modulation")
    allow_local_modules([asked.precoder, asked.architecture])
    check_name(asked.precoder or "msm")
    models = [] if asked.model is None else [read_checkpoint(asked.model)]
    networks = networks_of(asked.architecture, models)

    read = read_channel_array(
        asked.channel_file, asked.channel_key, asked.channel_axes, asked.users
    )
    # With taps or paths, the order is that of the symbols alone.
    order = asked.subcarrier_order if read.band in ("subcarriers", None) else None
    band, notes = read_band(
        asked.channel_file, read, order, asked.channel_delays, flags.get("spacing_khz")
    )
    (draws, users, _, _), name = read.array.shape, asked.precoder
    say("\n".join([*read.notes, *notes]))
    if asked.users not in (None, users):
        raise InputError(
            f"the channels have {users} users, and precode serves them all; it draws no groups of "
            f"{asked.users} from a pool, so pick them first"
        )
    link = link_of(flags, models, band)
    for note in band.notes(link.ofdm):
        say(note)
    if silent := int((~read.array.any(axis=(2, 3))).sum()):
        say(f"Warning: {silent} all-zero users. No vector on their channels has a positive margin.")
    symbol_file, channel_file = map(files.as_path, (asked.symbol_file, asked.channel_file))
    is_shared = symbol_file.resolve() == channel_file.resolve()
    header = None if asked.symbol_header is None else asked.symbol_header == "yes"
    file = SymbolFile(
        asked.symbol_file,
        asked.symbol_key,
        asked.symbol_axes,
        header,
        asked.symbol_mapping,
        read.name if is_shared else None,
    )
    symbols = read_symbols(file, link, draws, users, band.bins)
    say("\n".join(symbols.notes))
    # Turning the channel back makes users receive the file's own phases, from the DAC's own points.
    h = [
        band.draw(read.array, (draw, slice(None)), normalize, link.ofdm).h / symbols.turn
        for draw in range(draws)
    ]

    name = name or (networks[0].serves(NETWORKS) if networks else "msm")
    network = networks[0].network if networks else None
    precoder = refined(base_precoder(Name.of(name), link, network, lambda: h[0]), Name.of(name))
    power = None if asked.power_db is None else 10 ** (asked.power_db / 10)
    if power is None and precoder.uses_power:
        raise InputError(f"{name} depends on the transmit power; pass --power-db")

    out.parent.mkdir(parents=True, exist_ok=True)
    precoded = precode_all(precoder, h, symbols.s, power)
    arrays = precoded | {"precoder": name, "normalize": normalize}
    files.write_atomically(out, ENCODERS[out.suffix.lower()](arrays))
    is_on = precoder.one_bit or (is_unclaimed(precoder) and precoded["dac"] == link.dac.name)
    kind = f"vectors of {link.dac.in_words}" if is_on else "vectors off the DAC's points"
    margin = precoded["margin"]
    say(f"Wrote {margin.size} {kind} from {name} to {out}.")
    sent = float((abs(precoded["x"]) ** 2).mean())
    if is_unclaimed(precoder) and abs(sent - 1) > _NOTABLE_POWER:
        say(f"Warning: their mean |x_n|^2 is {sent:.3g}. Margins can be compared only at 1.")
    say(f"The smallest margin is {margin.min():.4g}, with --normalize {normalize}.")
