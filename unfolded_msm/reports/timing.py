"""Timed contenders, and the loop that takes turns between them."""

import ctypes
import importlib.util
import platform
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_msm.evaluation.lineup import Loaded
from unfolded_msm.evaluation.simulate import simulate_ber
from unfolded_msm.integer import c_export
from unfolded_msm.integer.c_export import usual_channels, vectors_on
from unfolded_msm.io.files import write_atomically
from unfolded_msm.kernels.integer_kernel import bare_products
from unfolded_msm.kernels.lanes import WIDTH
from unfolded_msm.kernels.threads import torch_threads, usable_cores
from unfolded_msm.link.arrays import real_matrix
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dacs import quantize
from unfolded_msm.link.link import Link
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.qam import QAM
from unfolded_msm.link.seeds import complex_normal
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.lp.reference import constraints, linear_program
from unfolded_msm.lp.solver import solve_msm
from unfolded_msm.networks.checkpoint import load_model
from unfolded_msm.precoders.integer_network import IntegerNetwork
from unfolded_msm.precoders.table import make_precoder, shipped_model

PSK16 = PSK(16)
POWER = 10**1.6
_ANTENNAS, _USERS, _BLOCK = 128, 16, 1000
_STRUCT_BYTES = 2**18  # more than any of the C's structs takes at this size


@dataclass(frozen=True)
class Contender:
    """``call(h, s)`` handles one block. A round times it on ``calls`` fresh channels."""

    name: str
    call: Callable[[Tensor, Tensor], Any]
    block: int
    calls: int = 1
    modulation: Constellation = PSK16
    band: tuple[int, ...] = ()


def precoder(
    name: str, block: int, calls: int = 1, modulation: Constellation = PSK16, **options: Any
) -> Contender:
    """A precoder through its public call, with its input checks and per-channel set-up."""
    built, ofdm = make_precoder(name, modulation, **options), options.get("ofdm")
    label = f"{name}, {options['phases']} phases" if "phases" in options else name
    band = ofdm.band_axes if ofdm else ()
    return Contender(label, lambda h, s: built(h, s, power=POWER), block, calls, modulation, band)


def sweep(names: Sequence[str], channels: int, symbols: int) -> Contender:
    """A whole sweep at 13 powers, which draws its own channels and symbols."""

    def run(h: Tensor, s: Tensor) -> None:
        simulate_ber(names, PSK16, channels=channels, symbols=symbols, workers=1)

    return Contender(f"{' '.join(names)}, in blocks of {symbols:,}", run, channels * symbols)


def linprog(calls: int, modulation: Constellation = PSK16) -> Contender:
    """SciPy's default HiGHS on the LP, with the box given as bounds."""
    from scipy import optimize

    def solve(h: Tensor, s: Tensor) -> None:
        program = linear_program(constraints(h.numpy(), s[0].numpy(), modulation))
        result = optimize.linprog(**program, method="highs")
        assert result.success, result.message

    return Contender("linprog", solve, 1, calls, modulation)


def highs(calls: int) -> list[Contender]:
    """HiGHS called directly with presolve off, if ``highspy`` is installed."""
    if importlib.util.find_spec("highspy") is None:
        return []
    import highspy

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")

    def solve(h: Tensor, s: Tensor) -> None:
        program = linear_program(constraints(h.numpy(), s[0].numpy(), PSK16))
        matrix, cost, bounds = program["A_ub"], program["c"], program["bounds"]
        rows, columns = matrix.shape
        starts = np.arange(rows, dtype=np.int32) * columns
        index = np.tile(np.arange(columns, dtype=np.int32), rows)
        solver.clearModel()
        solver.addVars(columns, bounds[:, 0].copy(), bounds[:, 1].copy())
        solver.changeColsCost(columns, index[:columns], cost)
        solver.addRows(
            rows, np.full(rows, -np.inf), np.zeros(rows), matrix.size, starts, index, matrix.ravel()
        )
        solver.run()
        assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal

    return [Contender("highspy", solve, 1, calls)]


def torch_form(name: str, modulation: Constellation = PSK16) -> Contender:
    """A shipped network, called as a module and rounded."""
    network = Loaded.of(shipped_model(name, modulation)).network.requires_grad_(False)
    label = f"{name}, torch form"
    return Contender(label, lambda h, s: quantize(network(h, s, POWER)), 1000, 1, modulation)


def torch_forms() -> list[Contender]:
    """The forms that run off the CPU, and the network's matrix products alone."""
    network = load_model(PSK16.name)
    x, y = torch.ones(1000, 256), torch.ones(1000, 32)
    x_out, y_out = torch.empty_like(x), torch.empty_like(y)

    def products(h: Tensor, s: Tensor) -> None:
        forward, backward = real_matrix(h.mT), real_matrix(h.conj())
        for _ in range(network.layers):
            torch.mm(x, forward, out=y_out)
            torch.mm(y, backward, out=x_out)

    return [
        Contender("msm, torch form", lambda h, s: solve_msm(h, s, PSK16, backend="torch"), 100),
        torch_form("unfolded"),
        Contender("torch.mm floor", products, 1000, 3),
    ]


def bare_ofdm(ofdm: OFDM, block: int, layers: int) -> Contender:
    """A network's FFTs and matrix products alone, by torch, on arrays of the same shapes."""
    x = torch.ones(block, ofdm.fft_size, 128, dtype=torch.complex64)
    band = torch.ones(ofdm.subcarriers, block, 128, dtype=torch.complex64)

    def run(h: Tensor, s: Tensor) -> None:
        back = h.conj().resolve_conj()
        for _ in range(layers):
            torch.fft.fft(x, dim=1)
            torch.fft.ifft(x, dim=1)
            (band @ h.mT) @ back

    return Contender("FFTs and products", run, block, 1, QAM(16), ofdm.band_axes)


def beside_integers(folder: Path) -> list[Contender]:
    """The bare products of ``unfolded-int8``, and its C, built in the folder if ``cc`` is there."""
    network = IntegerNetwork(Link.of(PSK16), load_model(PSK16.name))
    scalars, h = network.scalars((_USERS, _ANTENNAS)), usual_channels(_ANTENNAS, _USERS, 0)[0]
    test = vectors_on(h, POWER, scalars, network.tables_of, np.random.default_rng(0))
    found = [
        Contender("integer products", lambda h, s: bare_products(test.tables, len(s)), _BLOCK, 5)
    ]
    if shutil.which("cc"):
        for name, content in c_export.exported(scalars, network.tables_of, [test]).items():
            write_atomically(folder / name, content)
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


def draw(
    rng: np.random.Generator, antennas: int, users: int, contender: Contender
) -> tuple[Tensor, Tensor]:
    """A fresh channel and block, in single precision."""
    modulation, band = contender.modulation, contender.band
    s = modulation.points[rng.integers(modulation.order, size=(contender.block, *band, users))]
    return complex_normal(rng, *band, users, antennas).to(torch.complex64), s.to(torch.complex64)


def take_turns(
    contenders: list[Contender], rounds: int, seed: int, antennas: int = 128, users: int = 16
) -> np.ndarray:
    """``[contenders, rounds]`` seconds per vector on one thread, after a round of warming up."""
    rng = np.random.default_rng(seed)
    seconds = np.empty((len(contenders), rounds + 1))
    with torch_threads(1):
        for turn in range(rounds + 1):
            for at, contender in enumerate(contenders):
                times = []
                for h, s in [draw(rng, antennas, users, contender) for _ in range(contender.calls)]:
                    began = time.perf_counter()
                    contender.call(h, s)
                    times.append(time.perf_counter() - began)
                seconds[at, turn] = np.median(times) / contender.block
    return seconds[:, 1:]


def spread(values: np.ndarray) -> dict[str, float]:
    """The median, with the quartiles."""
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75]).tolist()
    return {"median": median, "low": low, "high": high}


def hardware() -> str:
    """The processor, its usable cores, and the vector width that the kernels were compiled for."""
    name, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = lines[0].partition(":")[2].strip() if lines else name
    return f"{name}, {usable_cores()} cores, {32 * WIDTH}-bit vectors"
