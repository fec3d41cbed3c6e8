"""``unfolded-msm precode``."""

from argparse import Namespace

import torch

from unfolded_msm import files
from unfolded_msm.cli.ber import allow_local_modules, modulation_of
from unfolded_msm.cli.printing import say
from unfolded_msm.errors import InputError, check_number
from unfolded_msm.evaluation.export import ENCODERS, precode_all
from unfolded_msm.link.channel_axes import read_channel_array
from unfolded_msm.link.channel_files import normalized
from unfolded_msm.link.symbol_files import read_symbols
from unfolded_msm.precoders.table import make_precoder
from unfolded_msm.unfolded.checkpoint import read_checkpoint


def run(arguments: Namespace) -> None:
    out = arguments.out
    if out.suffix.lower() not in ENCODERS:
        raise InputError(f"--out must end in one of {', '.join(ENCODERS)}, not {out.name}")
    files.refuse_to_overwrite([out], arguments.overwrite)
    if arguments.model is None and arguments.modulation is None:
        raise InputError("name the symbols' modulation with --modulation")
    model = None if arguments.model is None else read_checkpoint(arguments.model)
    psk, name = (
        modulation_of(arguments, model),
        arguments.precoder or ("unfolded" if model else "msm"),
    )
    allow_local_modules([name])
    precoder = make_precoder(name, psk, model.network if model else None)
    power = None
    if arguments.power_db is not None:
        check_number("--power-db", arguments.power_db, -200, 200)
        power = 10 ** (arguments.power_db / 10)
    elif precoder.uses_power:
        raise InputError(f"{name} depends on the transmit power; pass --power-db")

    h, notes = read_channel_array(
        arguments.channel_file, arguments.channel_key, arguments.channel_axes, arguments.users
    )
    say("\n".join(notes))
    if silent := int((~h.any(axis=2)).sum()):
        say(f"Warning: {silent} all-zero users. No vector on their channels has a positive margin.")
    s, reading = read_symbols(
        arguments.symbol_file, arguments.symbol_key, arguments.symbol_axes, psk, *h.shape[:2]
    )
    say(reading)
    normalize = arguments.normalize or "matrix"
    out.parent.mkdir(parents=True, exist_ok=True)
    arrays = precode_all(precoder, torch.from_numpy(normalized(h, normalize)), s, power)
    arrays |= {"precoder": name, "normalize": normalize}
    files.write_atomically(out, ENCODERS[out.suffix.lower()](arrays))
    margin, kind = arrays["margin"], "1-bit vectors" if precoder.one_bit else "vectors (not 1-bit)"
    say(f"Wrote {margin.size} {kind} from {name} to {out}.")
    say(f"The smallest margin is {margin.min():.4g}, with --normalize {normalize}.")
