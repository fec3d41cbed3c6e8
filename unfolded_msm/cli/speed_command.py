"""``unfolded-msm speed``."""

import math
from pathlib import Path
from typing import Any

from unfolded_msm.cli.arguments import Speed
from unfolded_msm.cli.printing import say, show_table
from unfolded_msm.evaluation.sweep_plan import versions
from unfolded_msm.io import files
from unfolded_msm.io.replacing import replacing
from unfolded_msm.kernels.threads import usable_cores
from unfolded_msm.plotting import plots
from unfolded_msm.reports import commands, speed, timing

FORMAT_VERSION = 2


def run(asked: Speed, flags: dict[str, Any]) -> None:
    if asked.baseline:
        commands.check_checkout(asked.baseline)
    report = files.format_header("speed", FORMAT_VERSION)
    report |= {"hardware": timing.hardware(), "threads": 1, "versions": versions()}
    with files.locked_folder(asked.out or files.unused_folder(Path("results/speed"))) as out:
        names = ("speed.json", "speed.png", "speed.pdf")
        files.refuse_to_overwrite((out / name for name in names), asked.overwrite)
        say(f"{report['hardware']}. One thread unless stated. Medians, with quartiles in brackets.")
        report["against_linprog"] = speed.against_linprog(7 if asked.quick else 31, asked.seed)
        _show_speedups("128 x 16, 16PSK", report["against_linprog"])
        report["integers"] = speed.in_integers(7 if asked.quick else 31, asked.seed)
        _show_speedups("In integers", report["integers"])
        if not asked.quick:
            _measure_links(report, asked.seed)
            _measure_scaling(report, asked.seed)
        if asked.baseline:
            _compare(report, asked.baseline, asked.seed)
        with replacing() as new:
            new.write(out / "speed.json", files.json_text(report))
            plots.save_figure(speed.figure(report), out / "speed", new)
    say(f"Wrote {', '.join(names)} in {out}")


def _measure_scaling(report: dict[str, Any], seed: int) -> None:
    report["avx2"] = speed.with_avx2(11, seed)
    if report["avx2"]:
        _show_speedups("Kernels compiled for AVX2", report["avx2"])

    report["sizes"] = speed.by_size(seed)
    table = [["Size", "linprog", "msm", "unfolded", "unfolded, ns per N x M"]]
    for row in report["sizes"]:
        times = [f"{row[name]:,.1f}" for name in table[0][1:4]]
        per_entry = 1000 * row["unfolded"] / (row["antennas"] * row["users"])
        table.append([f"{row['antennas']} x {row['users']}", *times, f"{per_entry:.2f}"])
    show_table("Microseconds per vector by size", table)

    if usable_cores() >= 2:
        report["two_cores"] = speed.two_cores(5)
        table = [[row["job"], _cell(row["share"], ".0%")] for row in report["two_cores"]]
        show_table(
            "Two threads, or two sweep workers, against two processes",
            [["Job", "Throughput"], *table],
        )

    report["growth"] = speed.growth()
    table = [["Channels", "Symbols", "Seconds", "Peak MB"]]
    for row in report["growth"]:
        table.append(
            [str(row["channels"]), str(row["symbols"]), f"{row['seconds']:.1f}", _megabytes(row)]
        )
    show_table("A sweep of msm, unfolded and qwf on one worker", table)

    jobs = {"A full-size ber command": "ber --model 16psk", "The OFDM figure": commands.OFDM_FIGURE}
    report["commands"] = {name: commands.cost(job)._asdict() for name, job in jobs.items()}
    table = [
        [name, f"{cost['seconds']:.1f}", _megabytes(cost)]
        for name, cost in report["commands"].items()
    ]
    show_table("From start to exit, on all cores", [["Command", "Seconds", "Peak MB"], *table])


def _measure_links(report: dict[str, Any], seed: int) -> None:
    report["qam"] = speed.with_qam(15, seed)
    _show_speedups("128 x 16, 16QAM", report["qam"])
    report["admm"] = speed.with_admm(15, seed)
    table = [
        [row["link"], f"{row['microseconds']['median']:,.1f}", _cell(row["over"], ".2f")]
        for row in report["admm"]
    ]
    show_table("unfolded-admm", [["Link", "Microseconds per vector", "Over unfolded-snr"], *table])
    report["sweeps"] = speed.whole_sweeps(5, seed)
    _show_speedups("Whole sweeps at 13 powers", report["sweeps"])

    report["ofdm"] = speed.with_ofdm(5, seed)
    table = [
        ["T", "Milliseconds per symbol", "Microseconds per T log2 T", "Over bare FFTs and products"]
    ]
    for row in report["ofdm"]:
        size, seconds = row["fft_size"], row["seconds"]["median"]
        times = f"{1e3 * seconds:.0f}", f"{1e6 * seconds / (size * math.log2(size)):.1f}"
        table.append([str(size), *times, _cell(row["over_bare"], ".2f")])
    show_table("unfolded with OFDM, 16QAM", table)

    report["descent"] = speed.with_descent(15, seed)
    table = [["Link", "T", "Microseconds per sample", "Over the network"]]
    for row in report["descent"]:
        each = f"{1e6 * row['seconds']['median'] / row['fft_size']:.0f}"
        table.append(
            [row["modulation"], str(row["fft_size"]), each, _cell(row["over_network"], ".1f")]
        )
    show_table("unfolded-snr+descent", table)


def _compare(report: dict[str, Any], baseline: Path, seed: int) -> None:
    report["baseline"] = commands.beside(baseline, seed)
    ours, theirs = report["baseline"].values()
    table = [
        [name, f"{ours[name]:.3g}", f"{time:.3g}", f"{ours[name] / time:.2f}"]
        for name, time in theirs.items()
        if name in ours
    ]
    show_table(f"Beside {baseline}", [["Time of", "This", "Baseline", "Ratio"], *table])


def _megabytes(row: dict[str, Any]) -> str:
    return "unknown" if row["peak_megabytes"] is None else f"{row['peak_megabytes']:.0f}"


def _show_speedups(title: str, rows: speed.Rows) -> None:
    table = [["Method", "Block", "Microseconds per vector", f"Against {rows[0]['name']}"]]
    form = ",.1f" if rows[0]["name"] == "linprog" else ".2f"
    for row in rows:
        cells = _cell(row["microseconds"], ",.1f"), _cell(row["speedup"], form, "x")
        table.append([row["name"], str(row["block"]), *cells])
    show_table(title, table)


def _cell(spread: dict[str, float], form: str, unit: str = "") -> str:
    return f"{spread['median']:{form}}{unit} ({spread['low']:{form}} to {spread['high']:{form}})"
