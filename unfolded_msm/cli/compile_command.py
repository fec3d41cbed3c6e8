"""``unfolded-msm compile``."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

from unfolded_msm.cli.arguments import Compile
from unfolded_msm.cli.printing import say
from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.simulate import simulate_ber
from unfolded_msm.kernels import compiling
from unfolded_msm.kernels.checks import are_valid
from unfolded_msm.kernels.threads import torch_threads, usable_cores
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.dacs import DACS
from unfolded_msm.link.modulations import modulation_named
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.precoders.table import make_precoder

# Between them, these precoders and links take every form of a sweep's kernels. Slowest first.
_MODULATIONS, _DACS = ["qpsk", "16qam"], ["1bit", "8phase", "2bit"]
CASES = [
    *product(["unfolded unfolded-snr", "unfolded-admm"], _MODULATIONS, _DACS),
    ("msm+flip", "qpsk 16qam", "1bit"),
    ("unfolded-int8 unfolded-snr-int8 qwf", "qpsk", "1bit"),
    *product(["qcm"], _MODULATIONS, [*_DACS, "ideal"]),
]
_CHANNELS, _VECTORS = ChannelModel(antennas=8, users=2), (1, 32)


def run(asked: Compile, flags: dict[str, Any]) -> None:
    if not compiling.can_keep(are_valid):
        raise InputError(compiling.NOT_CACHED)
    workers = min(asked.workers or usable_cores(), len(CASES))
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(build, *zip(*CASES, strict=True)))
    say("The kernels of every shipped precoder are compiled and cached.")


def build(precoders: str, modulations: str, dac: str) -> None:
    """Call each precoder on a tiny link of each kind, and in a sweep."""
    constellations = map(modulation_named, modulations.split())
    compiling.advice_given.add(compiling.CACHED)
    for name, points, ofdm in product(precoders.split(), constellations, [None, OFDM(4, 2)]):
        with torch_threads(1), warnings.catch_warnings(action="ignore"):
            try:
                precoder = make_precoder(name, points, dac=DACS[dac], ofdm=ofdm)
            except InputError:  # it does not take this link
                continue
            h = _CHANNELS.draw(1, ofdm=ofdm)[0]
            for vectors in _VECTORS:
                precoder(h, points.points[0].expand(vectors, *h.shape[:-1]), power=1.0)
            simulate_ber(
                name, points, _CHANNELS, dac=dac, ofdm=ofdm, channels=1, symbols=2, power_db=0
            )
        if compiling.NOT_CACHED in compiling.advice_given:
            raise InputError("a kernel could not be kept")
