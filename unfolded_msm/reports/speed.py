"""The speed benchmark. Every figure is a ratio between things timed in turn in one run."""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_msm.evaluation.simulate import simulate_ber
from unfolded_msm.kernels.lanes import WIDTH
from unfolded_msm.kernels.threads import torch_threads
from unfolded_msm.link.qam import QAM
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.networks.checkpoint import load_model
from unfolded_msm.reports import timing
from unfolded_msm.reports.commands import peak_megabytes
from unfolded_msm.reports.timing import PSK16, Contender, spread, take_turns

Rows = list[dict[str, Any]]

SIZES = ((32, 4), (64, 8), (128, 16), (256, 32), (512, 64), (1280, 160))
_MAIN_JOB = ("msm", "unfolded", "qwf")
_RIVALS = ("squid", "c2po", "nl1p")
FFT_SIZES, _OFDM_BLOCK = (256, 1024, 4096), 3  # a sweep's block at 1,024 points, with its pilot
_DESCENT_SIZES = 128, 512, 2048
_SPAWN = multiprocessing.get_context("spawn")


def against_linprog(rounds: int, seed: int) -> Rows:
    """The main table: time per vector at 128 x 16, and how many times faster than ``linprog``."""
    contenders = [
        timing.linprog(calls=7),
        *timing.highs(calls=7),
        timing.precoder("msm", 1000),
        timing.precoder("unfolded", 1000, calls=5),
        timing.precoder("unfolded-int8", 1000, calls=5),
        timing.precoder("unfolded+flip", 1000, calls=5),
        timing.precoder("unfolded+search", 1000),
        timing.precoder("unfolded-snr", 1000, calls=5),
        timing.precoder("unfolded", 1000, calls=5, phases=8),
        timing.precoder("unfolded", 1, calls=100),
        *timing.torch_forms(),
    ]
    return _against_first(contenders, rounds, seed)


def in_integers(rounds: int, seed: int) -> Rows:
    """The integer networks, their bare products and the exported C, against ``unfolded``."""
    names = "unfolded", "unfolded-int8", "unfolded-snr", "unfolded-snr-int8"
    contenders = [timing.precoder(name, 1000, calls=5) for name in names]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return _against_first(contenders + timing.beside_integers(Path(folder)), rounds, seed)


def with_qam(rounds: int, seed: int) -> Rows:
    """The same for 16QAM, against ``linprog`` on its own LP."""
    qam = QAM(16)
    contenders = [
        timing.linprog(7, qam),
        timing.precoder("msm", 1000, 1, qam),
        timing.precoder("unfolded", 1000, 5, qam),
        timing.precoder("unfolded-snr", 1000, 5, qam),
        timing.precoder("unfolded", 1000, 5, qam, phases=8),
    ]
    return _against_first(contenders, rounds, seed)


def with_admm(rounds: int, seed: int) -> Rows:
    """``unfolded-admm`` over ``unfolded-snr``: in blocks, in torch, alone, and with OFDM."""
    names, qam = ("unfolded-admm", "unfolded-snr"), QAM(16)
    links: dict[str, Callable[[str], Contender]] = {
        "16PSK": partial(timing.precoder, block=1000, calls=5),
        "16QAM": partial(timing.precoder, block=1000, calls=5, modulation=qam),
        "64QAM, 2 bits": partial(
            timing.precoder, block=1000, calls=3, modulation=QAM(64), dac="2bit"
        ),
        "16PSK, torch form": timing.torch_form,
        "16QAM, torch form": partial(timing.torch_form, modulation=qam),
        "16PSK, one vector": partial(timing.precoder, block=1, calls=20),
        "16QAM, one vector": partial(timing.precoder, block=1, calls=20, modulation=qam),
    }
    with_ofdm = partial(timing.precoder, block=_OFDM_BLOCK, modulation=qam)
    links |= {
        f"16QAM, OFDM, T = {T:,}": partial(with_ofdm, ofdm=OFDM(T, T * 600 // 1024))
        for T in _DESCENT_SIZES
    }
    rows = []
    for link, contender in links.items():
        ours, theirs = take_turns([*map(contender, names)], 3 if "OFDM" in link else rounds, seed)
        rows.append(
            {"link": link, "microseconds": spread(ours * 1e6), "over": spread(ours / theirs)}
        )
    return rows


def whole_sweeps(rounds: int, seed: int) -> Rows:
    """In long blocks, and with a new channel for every vector."""
    contenders = [
        timing.linprog(calls=21),
        timing.sweep(_MAIN_JOB, 20, 1000),
        timing.sweep(_MAIN_JOB, 1920, 1),
        timing.sweep(_RIVALS, 1, 1000),
        timing.sweep(_RIVALS, 128, 1),
    ]
    return _against_first(contenders, rounds, seed)


def with_ofdm(rounds: int, seed: int) -> Rows:
    """The 16QAM network beside its bare FFTs and products, as the symbol grows."""
    rows, layers = [], load_model("16qam").layers
    for size in FFT_SIZES:
        ofdm = OFDM(size, size * 600 // 1024)
        network = timing.precoder("unfolded", _OFDM_BLOCK, 1, QAM(16), ofdm=ofdm)
        ours, bare = take_turns(
            [network, timing.bare_ofdm(ofdm, _OFDM_BLOCK, layers)], rounds, seed
        )
        rows.append({"fft_size": size, "seconds": spread(ours), "over_bare": spread(ours / bare)})
    return rows


def with_descent(rounds: int, seed: int) -> Rows:
    """``unfolded-snr+descent`` over the network alone: flat, and with OFDM as the symbol grows."""
    rows, flat = [], [(PSK16, None), (QAM(16), None)]
    for modulation, ofdm in flat + [(QAM(16), OFDM(T, T * 600 // 1024)) for T in _DESCENT_SIZES]:
        block, calls = (_OFDM_BLOCK, 1) if ofdm else (1000, 3)
        contenders = [
            timing.precoder(name, block, calls, modulation, ofdm=ofdm)
            for name in ("unfolded-snr", "unfolded-snr+descent")
        ]
        alone, descended = take_turns(contenders, 1 + rounds // 8 if ofdm else rounds, seed)
        link = {"modulation": modulation.name, "fft_size": ofdm.fft_size if ofdm else 1}
        rows.append(
            link | {"seconds": spread(descended), "over_network": spread(descended / alone)}
        )
    return rows


def _against_first(contenders: list[Contender], rounds: int, seed: int) -> Rows:
    seconds = take_turns(contenders, rounds, seed)
    return [
        {
            "name": c.name,
            "block": c.block,
            "microseconds": spread(row * 1e6),
            "speedup": spread(seconds[0] / row),
        }
        for c, row in zip(contenders, seconds, strict=True)
    ]


def with_avx2(rounds: int, seed: int) -> Rows:
    """The main table in a process whose kernels are compiled for AVX2, on an AVX-512 machine."""
    if WIDTH < 16:
        return []
    code = f"import json, {__name__} as s; print(json.dumps(s.against_linprog({rounds}, {seed})))"
    environment = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment)
    rows = json.loads(output)
    return [row for row in rows if row["name"] in ("linprog", "msm", "unfolded", "unfolded+flip")]


def by_size(seed: int) -> Rows:
    """Microseconds per vector as the array grows at a fixed load."""
    rows = []
    for antennas, users in SIZES:
        large = antennas > 256
        contenders = [
            timing.linprog(calls=1 if large else 5),
            timing.precoder("msm", 64 if large else 1000),
            timing.precoder("unfolded", 1000),
        ]
        seconds = np.median(
            take_turns(contenders, 3 if large else 7, seed, antennas, users), axis=1
        )
        times = {c.name: float(t * 1e6) for c, t in zip(contenders, seconds, strict=True)}
        rows.append({"antennas": antennas, "users": users, **times})
    return rows


def two_cores(rounds: int) -> Rows:
    """The throughput of two threads or workers, over that of two independent processes."""
    rows = []
    with ProcessPoolExecutor(2, _SPAWN) as pool:
        for job in ("unfolded", "unfolded+flip", "msm", "sweep"):
            ratios = []
            for _ in range(rounds + 1):
                apart = sum(pool.map(_throughput, [job] * 2, [1] * 2))
                ratios.append(_throughput(job, 2) / apart)
            rows.append({"job": job, "share": spread(np.array(ratios[1:]))})
    return rows


def _throughput(job: str, threads: int) -> float:
    if job == "sweep":
        return 20 * threads / _sweep(20 * threads, 1000, threads)["seconds"]
    contender = timing.precoder(job, 1000)
    h, s = timing.draw(np.random.default_rng(0), 128, 16, contender)
    with torch_threads(threads):
        contender.call(h, s)
        began, calls = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - began) < 0.6:
            contender.call(h, s)
            calls += 1
    return calls / elapsed


def growth() -> Rows:
    """Time and peak memory of the main job on one worker, each size in a fresh process."""
    with ProcessPoolExecutor(1, _SPAWN, max_tasks_per_child=1) as pool:
        return list(pool.map(_warm_sweep, (20, 200, 20), (1000, 1000, 10_000)))


def _warm_sweep(channels: int, symbols: int) -> dict[str, Any]:
    _sweep(1, 1000, 1)
    return _sweep(channels, symbols, 1) | {"peak_megabytes": peak_megabytes()}


def _sweep(channels: int, symbols: int, workers: int) -> dict[str, Any]:
    began = time.perf_counter()
    simulate_ber(_MAIN_JOB, PSK16, channels=channels, symbols=symbols, workers=workers)
    return {"channels": channels, "symbols": symbols, "seconds": time.perf_counter() - began}


def figure(report: dict[str, Any]) -> Any:
    """The main table as bars, and the growth with size if it was measured."""
    from unfolded_msm.plotting import plots
    from unfolded_msm.plotting.looks import Family, looks_of

    sizes, rows = report.get("sizes"), report["against_linprog"]
    drawing = plots.new_figure(11 if sizes else 7, 4.2)
    bars, *growth_panel = drawing.subplots(1, 2 if sizes else 1, squeeze=False)[0]
    medians = [row["microseconds"]["median"] for row in rows]
    drawn = bars.barh(
        [f"{row['name']} (block {row['block']})" for row in rows], medians, color="#0072B2"
    )
    bars.bar_label(drawn, [f" {row['speedup']['median']:,.0f}x" for row in rows], fontsize=8)
    bars.set(xscale="log", xlabel="µs per vector", xlim=(min(medians) / 2, max(medians) * 4))
    bars.invert_yaxis()
    for axes in growth_panel:
        names = "linprog", "msm", "unfolded"
        for name, style in zip(names, looks_of([Family(n, n) for n in names]), strict=True):
            points = [(row["antennas"] * row["users"], row[name]) for row in sizes or ()]
            axes.loglog(
                *zip(*points, strict=True), color=style.colour, marker=style.marker, label=name
            )
        axes.set(xlabel="antennas x users", ylabel="µs per vector")
        axes.legend(frameon=False)
    drawing.suptitle(f"16PSK, one thread of {report['hardware']}", fontsize=10)
    return drawing
