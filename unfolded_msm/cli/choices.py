"""What several commands make of their flags."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.lineup import Loaded
from unfolded_msm.link.link import Link
from unfolded_msm.link.qam import modulation_named
from unfolded_msm.link.waveform import ofdm_from
from unfolded_msm.networks.checkpoint import Checkpoint


def allow_local_modules(names: Iterable[str | None]) -> None:
    """Let ``module:Name`` find a file in the working folder, as ``python -m`` would."""
    if any(":" in (name or "") for name in names):
        sys.path.insert(0, str(Path.cwd()))


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the flags that were passed."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def link_of(arguments: Namespace, models: list[Checkpoint], subcarriers: int | None) -> Link:
    """The flags' link. The modulation may come from the model, and ``subcarriers`` from a file."""
    default = models[0].modulation.name if models else "8psk"
    modulation = modulation_named(arguments.modulation or default)
    for model in models:
        if model.modulation != modulation:
            raise InputError(
                f"the model was trained for {model.modulation.name}, not {modulation.name}"
            )
    if subcarriers and arguments.fft_size is None:
        raise InputError(f"channels with {subcarriers} subcarriers need `fft_size`")
    ofdm = ofdm_from(
        arguments.fft_size, subcarriers if arguments.subcarriers is None else arguments.subcarriers
    )
    phases = 4 if arguments.phases is None else arguments.phases
    return Link.of(modulation, phases, ofdm, arguments.receiver)


def networks_of(arguments: Namespace, models: list[Checkpoint]) -> list[Loaded]:
    """Among several models, ``--architecture`` is for those that are not of a shipped one."""
    if arguments.architecture and not models:
        raise InputError("`architecture` names the class of a `model`, and none is given")
    return [
        Loaded.of(
            model, None if models[1:] and model.is_shipped_architecture else arguments.architecture
        )
        for model in models
    ]
