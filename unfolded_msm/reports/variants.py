"""The networks that the study trains beside the shipped 16PSK models."""

import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from unfolded_msm.errors import ConvergenceError
from unfolded_msm.networks.checkpoint import read_checkpoint

DEPTHS = (6, 10, 14, 20, 28)
SHORT_STEPS = 2000

# Flags on top of the shipped config, which divides the steps 3 : 3 : 64 between its stages.
_OF_UNFOLDED = {
    "seed-1": f"--seed 1 --steps {SHORT_STEPS}",
    "seed-2": f"--seed 2 --steps {SHORT_STEPS}",
    "ber-only": f"--imitate 0 --polish 67 --steps {SHORT_STEPS}",
    "imitation-only": "--steps 600 --tune 0 --polish 0",
    "gradients-only": "--steps 600 --polish 0",
    "tuning-only": "--steps 600 --imitate 0 --polish 0",
    **{f"depth-{layers}": f"--layers {layers} --steps {SHORT_STEPS}" for layers in DEPTHS},
}
_OF_ADMM = {  # whose config only searches
    "imitation-only": "--steps 600 --imitate 1 --polish 0",
    "tuning-only": "--steps 600 --tune 1 --polish 0",
    "search-only": "--steps 600",
    "seed-1": "--seed 1",
    "seed-2": "--seed 2",
}
VARIANTS = {"16psk": _OF_UNFOLDED, "16psk-admm": _OF_ADMM}


def train_variants(
    config: str, folder: Path, workers: int, quick: bool, say: Callable[[str], None]
) -> dict[str, Path]:
    """Train, or finish training, each variant in its own process. Returns the checkpoints."""
    variants = VARIANTS[config]

    def train(name: str) -> Path:
        last = folder / name / "last.ckpt"
        flags = ["--config", config, *variants[name].split(), *(["--steps", "2"] if quick else [])]
        if last.exists():
            training = read_checkpoint(last).contents["training"]
            if training["step"] == training["config"]["steps"]:
                return last.with_name("best.ckpt")
            flags += ["--resume", str(last)]
        say(f"Training {config}: {name}")
        command = [sys.executable, "-m", "unfolded_msm", "fit", *flags, "--out", str(last.parent)]
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise ConvergenceError(f"training {name} failed: {done.stderr.strip()[-300:]}")
        return last.with_name("best.ckpt")

    with ThreadPoolExecutor(workers) as pool:
        if quick:  # one short training stands for all
            return dict.fromkeys(variants, train("seed-1"))
        return dict(zip(variants, pool.map(train, variants), strict=True))
