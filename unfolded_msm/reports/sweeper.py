"""How the study runs a sweep: on its own seed, and kept in a folder so that it resumes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.reports.paper import Bar
from unfolded_msm.sweeps.result import BERResult
from unfolded_msm.sweeps.simulate import simulate_ber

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
