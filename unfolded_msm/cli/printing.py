"""Messages, tables and progress bars. Text is never read as markup."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import box, progress
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from unfolded_msm.cli.flags import as_flags
from unfolded_msm.results import comparisons
from unfolded_msm.results.captions import (
    CAVEATS,
    TIME_NOTES,
    in_parts,
    microseconds,
    shown_measures,
    tables,
)
from unfolded_msm.results.curves import Curves, by_curve, crossing, measures
from unfolded_msm.results.measures import shown_as

_LOG_SECONDS = 30


def say(message: str) -> None:
    """Print a line at once, whatever the terminal can encode."""
    encoding = sys.stdout.encoding or "utf-8"
    print(as_flags(message).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def show_table(title: str, rows: Sequence[Sequence[str]]) -> None:
    """Print rows under their header, which is the first. No cell is ever cut short."""
    say("\n".join([title, *map(_drawn, in_parts(rows))]))


def show_result(result: Curves, targets: list[float], reference: str | None) -> None:
    """The BER table with its remarks, then one for each further measure, then the comparisons."""
    ((title, rows), *others), first = tables(result), result.points[0]
    rows += [_powers_for(result, "ber", target) for target in targets]
    rows.append(["us/vector", *map(microseconds, by_curve(result).values())])
    show_table(f"BER: {title}", rows)
    for mark, note in TIME_NOTES.items():
        if any(cell.endswith(mark) for cell in rows[-1]):
            say(f"{mark} timed {note}; see `backend`.")
    if any(not point.reliable and not point.upper_bound for point in result.points):
        say("? rests on a few rare vectors or channels, and cannot be trusted.")
    if any(point.upper_bound for point in result.points):
        say("< no errors were found; the figure is an upper bound.")
    if any(cell.startswith("never") for row in rows[1:] for cell in row):
        say("never: at none of the powers swept.")
    if window := result.settings["blind_window"]:
        say(f"{first.receiver}: each user learns its gain from {window} symbols at a time.")
    if caveat := CAVEATS.get(first.receiver):
        say(f"{first.receiver}: {caveat}")
    for warning in result.settings["warnings"]:
        say(warning)
    if result.settings["precision"] is not None:
        reached = sum(point.stopped == "precision" for point in result.points)
        say(f"{reached} of {len(result.points)} points reached the precision.")

    for name, (title, rows) in zip(shown_measures(result), others, strict=True):
        target = shown_as(name).target
        show_table(title, rows + ([_powers_for(result, name, target)] if target else []))
    if code := result.settings["ldpc"]:
        say(f"The code is 5G LDPC with {code['k']} bits in {code['n']}.")
    if any(point.block_errors == 0 for point in result.points):
        say(
            "< no codeword failed. A channel's codewords fail together, so the bound is 3 over "
            "the number of `channels`; raise that to lower it."
        )
    labels = dict.fromkeys(point.precoder for point in result.points if point.precoder != reference)
    if reference is not None:
        paired = [
            comparisons.Comparison(result, each, reference, "ber", targets[0]) for each in labels
        ]
        show_table(comparisons.title(paired[0]), comparisons.table(paired, targets))


def _powers_for(result: Curves, measure: str, target: float) -> list[str]:
    crossings = (
        crossing(curve, target, measure)[0] if measure in measures(curve[0]) else "n/a"
        for curve in by_curve(result).values()
    )
    return [f"for {target:g}", *map(str, crossings)]


def _drawn(rows: Sequence[Sequence[str]]) -> str:
    table = Table(
        *(Column(Text(name)) for name in rows[0]),
        box=box.SIMPLE_HEAD,
        safe_box=True,
        padding=(0, 1, 0, 0),
    )
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    console = Console(width=100_000)
    with console.capture() as capture:
        console.print(table)
    return capture.get().strip("\n ").join([" ", "\n"])


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """A function of ``(done, total)`` that shows the time left: as a bar, or in a log as lines."""
    console = Console()
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
    )
    bar = progress.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    )
    logged = 0.0

    def update(done: int, total: int) -> None:
        nonlocal logged
        if not bar.tasks:
            logged = bar.get_time()
            bar.add_task(description, total=total, completed=done)
        task = bar.tasks[0]
        # Slow steps end in bursts, and stored ones come first and at once: time the later half.
        bar.speed_estimate_period = max(_LOG_SECONDS, (task.elapsed or 0) / 2)
        bar.update(task.id, completed=done)
        if bar.disable and task.time_remaining and bar.get_time() - logged > _LOG_SECONDS:
            logged = bar.get_time()
            say(f"{description}: {done} of {total}, {task.time_remaining:.0f} s left")

    with bar:
        yield update
