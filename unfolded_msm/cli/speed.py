"""``unfolded-msm speed``."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from unfolded_msm.cli.printing import say, show_table
from unfolded_msm.errors import check_integer
from unfolded_msm.evaluation.runs.workers import usable_cores
from unfolded_msm.evaluation.sweep import versions
from unfolded_msm.io import files
from unfolded_msm.link.seeds import MAX_SEED
from unfolded_msm.plotting import plots
from unfolded_msm.reports import speed, timing

FORMAT_VERSION = 1


def run(arguments: Namespace) -> None:
    check_integer("--seed", arguments.seed, 0, MAX_SEED)
    report = files.format_header("speed", FORMAT_VERSION)
    report |= {"hardware": timing.hardware(), "threads": 1, "versions": versions()}
    with files.locked_folder(arguments.out or files.unused_folder(Path("results/speed"))) as out:
        names = ("speed.json", "speed.png", "speed.pdf")
        files.refuse_to_overwrite((out / name for name in names), arguments.overwrite)
        say(f"{report['hardware']}. One thread unless stated. Medians, with quartiles in brackets.")
        report["against_linprog"] = speed.against_linprog(
            7 if arguments.quick else 31, arguments.seed
        )
        _show_speedups("128 x 16, 16PSK", report["against_linprog"])
        if not arguments.quick:
            _measure_scaling(report, arguments.seed)
        files.write_json(out / "speed.json", report)
        plots.save_figure(speed.figure(report), out / "speed")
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
        report["two_cores"] = speed.two_cores(11)
        table = [[row["job"], _cell(row["share"], ".0%")] for row in report["two_cores"]]
        show_table(
            "Two threads, or two sweep workers, against two processes",
            [["Job", "Throughput"], *table],
        )

    report["growth"] = speed.growth()
    table = [["Channels", "Symbols", "Seconds", "Peak MB"]]
    for row in report["growth"]:
        memory = "unknown" if row["peak_megabytes"] is None else f"{row['peak_megabytes']:.0f}"
        table.append([str(row["channels"]), str(row["symbols"]), f"{row['seconds']:.1f}", memory])
    show_table("A sweep of msm, unfolded and qwf on one worker", table)

    whole = report["whole_process"] = speed.whole_process(3, seed)
    say(
        f"A full-size ber command on all cores: {_cell(whole['seconds'], '.1f')} s, the time of "
        f"{_cell(whole['linprog_vectors'], ',.0f')} linprog vectors."
    )


def _show_speedups(title: str, rows: speed.Rows) -> None:
    table = [["Method", "Block", "Microseconds per vector", "Against linprog"]]
    for row in rows:
        cells = _cell(row["microseconds"], ",.1f"), _cell(row["speedup"], ",.1f", "x")
        table.append([row["name"], str(row["block"]), *cells])
    show_table(title, table)


def _cell(spread: dict[str, float], form: str, unit: str = "") -> str:
    return f"{spread['median']:{form}}{unit} ({spread['low']:{form}} to {spread['high']:{form}})"
