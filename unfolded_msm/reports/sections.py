"""What the study's sections share: how they run a sweep, and how they write Markdown."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded_msm.evaluation.simulate import simulate_ber
from unfolded_msm.io.replacing import replacing
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.plotting import plots
from unfolded_msm.plotting.ber_result import BERResult
from unfolded_msm.reports.paper import Bar
from unfolded_msm.results.curves import Curves, Point

SEED = 2024
"""Used for nothing else: not for training, validation, or tuning any precoder."""
_QUICK_DB, _QUICK_OFDM = (0, 16, 24), OFDM(64, 48)


@dataclass(frozen=True)
class Sweeper:
    """``quick`` runs are only large enough to show that the study works."""

    out: Path
    quick: bool
    workers: int
    bar: Bar

    def __call__(
        self,
        folder: str,
        precoders: Any,
        modulation: Constellation,
        source: Any = None,
        *,
        channels: int = 200,
        symbols: int = 1000,
        **options: Any,
    ) -> BERResult:
        options.setdefault("seed", SEED)
        if self.quick:
            channels, symbols = 1, 1
            options["power_db"] = [db for db in options["power_db"] if db in _QUICK_DB] or [0]
            if "ofdm" in options:
                options["ofdm"] = _QUICK_OFDM
        with self.bar(folder) as progress:
            return simulate_ber(
                precoders,
                modulation,
                source,
                channels=channels,
                symbols=symbols,
                workers=self.workers,
                out=None if self.quick else self.out / "sweeps" / folder,
                progress=progress,
                **options,
            )


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table. None leaves its cell empty."""
    lines = [header, ["---"] * len(header), *rows]
    cells = ([" " if cell is None else f" {cell} " for cell in line] for line in lines)
    return "\n".join(f"|{'|'.join(line)}|" for line in cells)


def point_at(result: Curves, name: str, power_db: float) -> Point | None:
    """A precoder's point, if it was measured."""
    return next((p for p in result.points if (p.precoder, p.power_db) == (name, power_db)), None)


def write_page(folder: Path, name: str, page: str, figures: dict[str, Any]) -> None:
    """The page, and its figures in ``figures/``."""
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    with replacing() as new:
        for stem, figure in figures.items():
            new.write(folder / f"figures/{stem}.png", plots.render(figure, "png", dpi=130))
        new.write(folder / name, page)
