"""Messages, tables and progress bars. Text is never read as markup."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import box, progress
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from unfolded_msm.cli.flags import as_flags
from unfolded_msm.results.captions import in_parts

_LOG_SECONDS = 30


def say(message: str) -> None:
    """Print a line at once, whatever the terminal can encode."""
    encoding = sys.stdout.encoding or "utf-8"
    print(as_flags(message).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def show_table(title: str, rows: Sequence[Sequence[str]]) -> None:
    """Print rows under their header, which is the first. No cell is ever cut short."""
    say("\n".join([title, *map(_drawn, in_parts(rows))]))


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
    logged = bar.get_time()

    def update(done: int, total: int) -> None:
        nonlocal logged
        if not bar.tasks:
            bar.add_task(description, total=total, completed=done)
        task = bar.tasks[0]
        bar.update(task.id, completed=done)
        if bar.disable and task.time_remaining and bar.get_time() - logged > _LOG_SECONDS:
            logged = bar.get_time()
            say(f"{description}: {done} of {total}, {task.time_remaining:.0f} s left")

    with bar:
        yield update
