"""The measurements behind ``docs/study.md``. Finished sweeps are kept in the output folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_msm.evaluation.result import BERResult
from unfolded_msm.evaluation.simulate import simulate_ber
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.psk import PSK
from unfolded_msm.networks.msm import UnfoldedMSM
from unfolded_msm.precoders.table import make_precoder
from unfolded_msm.reports import timing
from unfolded_msm.reports.paper import Bar
from unfolded_msm.reports.timing import PSK16

SEED = 2024
"""Used for nothing else: not for training, validation, or tuning any precoder."""

HEADLINE = ("msm", "msm+flip", "unfolded", "unfolded+flip")
RIVALS = (*HEADLINE, "qwf", "qwf-equal", "linf", "squid", "c2po", "nl1p", "nl1p+flip", "opsu")
IDEAL = ("wf", "zf", "msm-unrounded")
# Name: the channel model's settings, and the CSI error.
KINDS: dict[str, tuple[dict[str, Any], float]] = {
    **{
        f"{n} x {m}": ({"antennas": n, "users": m}, 0)
        for n, m in [(32, 4), (64, 8), (128, 8), (128, 16), (128, 24), (256, 32)]
    },
    "Correlation 0.5": ({"correlation": 0.5}, 0),
    "Correlation 0.9": ({"correlation": 0.9}, 0),
    "Rician, K = 3": ({"rician_k": 3}, 0),
    "Gains within ±6 dB": ({"gain_spread_db": 6}, 0),
    "CSI error 0.1": ({}, 0.1),
    "CSI error 0.2": ({}, 0.2),
    "100 x 10, correlation 0.6, K = 1, ±3 dB": (
        {"antennas": 100, "users": 10, "correlation": 0.6, "rician_k": 1, "gain_spread_db": 3},
        0,
    ),
    "24 x 6, gains within ±10 dB": ({"antennas": 24, "users": 6, "gain_spread_db": 10}, 0),
}


@dataclass(frozen=True)
class Study:
    """Results by modulation's name; ``variants`` and the times are for 16PSK."""

    headline: dict[str, BERResult]
    rivals: dict[str, BERResult]
    kinds: dict[str, dict[str, BERResult]]
    variants: BERResult
    microseconds: dict[str, float]
    hardware: str


def measure(out: Path, models: dict[str, Path], quick: bool, workers: int, bar: Bar) -> Study:
    """Run every sweep, then time the precoders."""

    def sweep(folder: str, precoders: Any, psk: PSK, symbols: int, **options: Any) -> BERResult:
        with bar(folder) as progress:
            return simulate_ber(
                precoders,
                psk,
                channels=4 if quick else 200,
                symbols=8 if quick else symbols,
                seed=SEED,
                workers=workers,
                out=out / "sweeps" / folder,
                progress=progress,
                **options,
            )

    qpsk, psk8 = PSK(4), PSK(8)
    headline = {
        "qpsk": sweep("headline-qpsk", HEADLINE, qpsk, 1000, power_db=6),
        "8psk": sweep("headline-8psk", HEADLINE, psk8, 1000, power_db=12),
        "16psk": sweep("headline-16psk", (*HEADLINE, "qwf", "wf"), PSK16, 1000),
    }
    rivals = {
        "qpsk": sweep("rivals-qpsk", (*RIVALS, "mber", *IDEAL), qpsk, 50, power_db=(0, 4)),
        "16psk": sweep("rivals-16psk", (*RIVALS, *IDEAL), PSK16, 200, power_db=(16, 24)),
    }
    kinds = {
        name: {
            psk.name: sweep(
                f"kind{at}-{psk.name}",
                ("msm", "unfolded"),
                psk,
                100,
                source=ChannelModel(**model),
                csi_error_std=std,
            )
            for psk in (qpsk, psk8, PSK16)
        }
        for at, (name, (model, std)) in enumerate(KINDS.items())
    }
    networks: dict[str, Any] = {"untrained": UnfoldedMSM(PSK16), "shipped": "16psk", **models}
    students = {name: make_precoder("unfolded", PSK16, model) for name, model in networks.items()}
    variants = sweep("variants", {"msm": "msm", **students}, PSK16, 1000, power_db=(16, 24))

    depths = [name for name in models if name.startswith("depth")]
    block = 16 if quick else 1000
    contenders = [timing.precoder(name, block) for name in (*RIVALS, *IDEAL)]
    contenders += [timing.precoder("unfolded", block, model=models[name]) for name in depths]
    seconds = np.median(timing.take_turns(contenders, 1 if quick else 7, SEED), axis=1)
    microseconds = dict(zip((*RIVALS, *IDEAL, *depths), (seconds * 1e6).tolist(), strict=True))
    return Study(headline, rivals, kinds, variants, microseconds, timing.hardware())
