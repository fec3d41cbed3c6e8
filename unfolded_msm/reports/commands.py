"""Whole commands, timed from start to exit in processes of their own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from unfolded_msm.errors import ConvergenceError, InputError

THIS_CHECKOUT = Path(__file__).parents[2]
OFDM_FIGURE = "ber --modulation 16qam --fft-size 1024 --subcarriers 600 --taps 10"
OFDM_FIGURE += " --precoders unfolded-snr squid qwf zf"
_POLL_SECONDS = 0.05


class Cost(NamedTuple):
    """Memory is None where Linux does not count it."""

    seconds: float
    peak_megabytes: float | None


def peak_megabytes(process: int | str = "self") -> float | None:
    """From Linux's own count; ``getrusage`` would include the parent's memory."""
    try:
        status = Path(f"/proc/{process}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024
    except (OSError, IndexError):
        return None


def cost(command: str, checkout: Path = THIS_CHECKOUT, cache: str | None = None) -> Cost:
    """Of one command on all cores. ``cache`` is a folder for the compiled kernels."""
    with tempfile.TemporaryDirectory() as folder:
        return _run([*command.split(), "--out", "out"], folder, checkout, cache)


def check_checkout(folder: Path) -> None:
    """Refuse a folder from which the package would not be imported."""
    if not (folder / "unfolded_msm/__init__.py").is_file():
        raise InputError(f"`baseline` {folder} is not a checkout of this project")


def beside(baseline: Path, seed: int) -> dict[str, dict[str, float]]:
    """Times of this checkout and the baseline, in turn: compiling, sweeps and the kernels."""
    found: dict[str, dict[str, float]] = {"this": {}, "baseline": {}}
    small = "ber --channels 2"
    with tempfile.TemporaryDirectory() as folder:
        sides = [(THIS_CHECKOUT, f"{folder}/this"), (baseline.resolve(), f"{folder}/baseline")]
        for side, times in zip(sides, found.values(), strict=True):
            times["compiling for ber, s"] = cost(small, *side).seconds - cost(small, *side).seconds
        for side, times in zip(sides, found.values(), strict=True):
            long, short = (cost(f"ber --workers 1 --channels {n}", *side).seconds for n in (202, 2))
            times["the default sweep, µs per vector"] = (long - short) / 200 * 1e3
        for side, times in zip(sides, found.values(), strict=True):
            times["paper, s"] = cost("paper", *side).seconds
        for side, times in zip(sides, found.values(), strict=True):
            _run(["speed", "--quick", f"--seed={seed}", "--out=out", "--overwrite"], folder, *side)
            rows = json.loads(Path(folder, "out/speed.json").read_text())["against_linprog"]
            times |= {_per_linprog(row): 1000 / row["speedup"]["median"] for row in rows[1:]}
    return found


def _per_linprog(row: dict[str, Any]) -> str:
    return f"{row['name']}, block {row['block']:,}, per mille of linprog"


def _run(words: list[str], folder: str, checkout: Path, cache: str | None) -> Cost:
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    environment |= {"NUMBA_CACHE_DIR": cache} if cache else {}
    command, peak = [sys.executable, "-m", "unfolded_msm", *words], None
    with tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        try:
            while process.poll() is None:
                peak = peak_megabytes(process.pid) or peak
                time.sleep(_POLL_SECONDS)
        finally:
            process.kill()
        if process.wait():
            log.seek(0)
            raise ConvergenceError(f"{' '.join(words)} failed: {log.read()[-300:]}")
    return Cost(time.perf_counter() - began, peak)
