"""``unfolded-msm export``."""

from typing import Any

import numpy as np

from unfolded_msm.cli.arguments import Export
from unfolded_msm.cli.choices import link_of
from unfolded_msm.cli.printing import say
from unfolded_msm.errors import InputError
from unfolded_msm.integer import c_export
from unfolded_msm.integer.c_export import usual_channels, vectors_on
from unfolded_msm.integer.converter import NEEDS
from unfolded_msm.io import files
from unfolded_msm.io.replacing import replacing
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.networks.checkpoint import read_checkpoint
from unfolded_msm.precoders.integer_network import IntegerNetwork
from unfolded_msm.settings.of_precoders import is_integer
from unfolded_msm.twins.words import WordLengths


def run(asked: Export, flags: dict[str, Any]) -> None:
    if asked.out.is_file():
        raise InputError(f"`out` must be a folder, and {asked.out} is a file")
    files.refuse_to_overwrite((asked.out / name for name in c_export.FILE_NAMES), asked.overwrite)
    bits, model = _word_lengths(asked.word_lengths), read_checkpoint(asked.model)
    if not is_integer(f"{model.architecture}-int8"):
        raise InputError(f"export takes unfolded and unfolded-snr, not {model.architecture}")
    antennas, users = asked.antennas or model.antennas, asked.users or model.users
    c_export.check_size(antennas, users, asked.test_vectors)
    link = link_of({}, [model], ChannelModel(antennas=antennas, users=users))
    for need in NEEDS:
        need.check("export", link)

    network, power = IntegerNetwork(link, model.network(), bits=bits), 10 ** (asked.power_db / 10)
    scalars, rng = network.scalars((users, antennas)), np.random.default_rng(asked.seed)
    channels = usual_channels(antennas, users, asked.seed)
    tests = [
        vectors_on(h, power, scalars, network.tables_of, rng, asked.test_vectors) for h in channels
    ]
    contents = c_export.exported(scalars, network.tables_of, tests)
    asked.out.mkdir(parents=True, exist_ok=True)
    with replacing() as new:
        for name, content in contents.items():
            new.write(asked.out / name, content)
    say(f"Wrote {model.path.name} at {antennas} x {users} to {asked.out}.")
    say("Check it there with: cc -std=c99 -O2 *.c -lm && ./a.out")


def _word_lengths(bits: list[int] | None) -> WordLengths:
    names = vars(WordLengths())
    if bits is not None and len(bits) != len(names):
        raise InputError(f"`word_lengths` takes {len(names)} numbers: {', '.join(names)}")
    return WordLengths(*bits or ())
