"""The benchmark's contenders beside ``unfolded-int8``: its bare products, and the exported C."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.integer import c_export
from unfolded_msm.integer.vectors import usual_channels, vectors_on
from unfolded_msm.kernels.integer_kernel import bare_products
from unfolded_msm.link.link import Link
from unfolded_msm.networks.checkpoint import load_model
from unfolded_msm.precoders.integer_network import IntegerNetwork
from unfolded_msm.reports.timing import POWER, PSK16, Contender

_ANTENNAS, _USERS, _BLOCK = 128, 16, 1000
_STRUCT_BYTES = 2**18  # more than any of the C's structs takes at this size


def contenders(folder: Path) -> list[Contender]:
    """The C is built in the folder, if there is a compiler."""
    network = IntegerNetwork(Link.of(PSK16), load_model(PSK16.name))
    scalars, h = network.scalars((_USERS, _ANTENNAS)), usual_channels(_ANTENNAS, _USERS, 0)[0]
    test = vectors_on(h, POWER, scalars, network.tables_of, np.random.default_rng(0))
    found = [
        Contender("integer products", lambda h, s: bare_products(test.tables, len(s)), _BLOCK, 5)
    ]
    if shutil.which("cc"):
        for name, content in c_export.exported(scalars, network.tables_of, [test]).items():
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        found.append(_compiled(folder))
    return found


def _compiled(folder: Path) -> Contender:
    sources = ["layers.c", "whitening.c", "tables.c", "weights.c"]
    command = ["cc", "-std=c99", "-O2", "-shared", "-fPIC", *sources, "-lm", "-o", "network.so"]
    subprocess.run(command, cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "network.so"))
    work, tables, state = (np.zeros(_STRUCT_BYTES // 8).ctypes for _ in range(3))

    def call(h: Tensor, s: Tensor) -> None:
        channel, symbols = h.to(torch.complex128).numpy(), PSK16.decide(s).numpy().astype(np.uint16)
        signs, count = np.empty((len(s), _ANTENNAS, 2), np.int8), ctypes.c_long(len(s))
        status = library.um_set_up(channel.ctypes, ctypes.c_double(POWER), work, tables)
        status |= library.um_precode(tables, symbols.ctypes, count, state, signs.ctypes)
        assert status == 0

    return Contender("exported C", call, _BLOCK)
