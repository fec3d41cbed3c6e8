"""What several commands make of their flags."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from unfolded_msm.cli.printing import say
from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.lineup import Loaded
from unfolded_msm.io.channel_files import read_channels
from unfolded_msm.link.band import Band
from unfolded_msm.link.channel_set import ChannelSet
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.dac import DAC
from unfolded_msm.link.link import Link
from unfolded_msm.link.modulations import modulation_named
from unfolded_msm.link.sources import Channels
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.networks.checkpoint import Checkpoint
from unfolded_msm.settings.of_links import (
    ChannelFile,
    ChannelKind,
    Converters,
    Receivers,
    Signal,
    Spacing,
)


def allow_local_modules(names: Iterable[str | None]) -> None:
    """Let ``module:Name`` find a file in the working folder, as ``python -m`` would."""
    if any(":" in (name or "") for name in names):
        sys.path.insert(0, str(Path.cwd()))


def channels_from(
    given: dict[str, Any], say: Callable[[str], None], reading: dict[str, Any] | None = None
) -> Channels:
    """``reading`` holds the arguments of :func:`read_channels` for what is not ``given``."""
    file = given.get("channel_file")
    unused = ChannelKind if file else ChannelFile
    for name, value in unused.among(given).items():
        if value != unused.defaults()[name] and name not in Spacing.defaults():
            fault = "cannot be combined with" if file else "needs"
            raise InputError(f"`{name}` {fault} `channel_file`")
    if not file:
        return ChannelModel.pick(given)
    named = [name for name in (*ChannelFile.defaults(), "users") if name != "channel_file"]
    reading = (reading or {}) | {n.removeprefix("channel_"): given[n] for n in named if n in given}
    if reading.get("spacing_khz") == Spacing.spacing_khz:  # a file without paths refuses any
        del reading["spacing_khz"]
    channels = read_channels(file, **reading)
    channels.expect_antennas(given.get("antennas"))
    for note in channels.notes:
        say(note)
    return channels


def link_of(given: dict[str, Any], models: list[Checkpoint], source: Channels | Band) -> Link:
    """The link that these settings name. The rest comes from the first model, and from a file.

    With only a file's band for a ``source``, the model gives only the modulation.
    """
    band = source if isinstance(source, Band) else getattr(source, "band", Band())
    settings = given
    if models and isinstance(source, Channels):
        settings = _inherited(models[0], given, source) | given
    default = models[0].modulation if models else Signal.modulation
    modulation = given.get("modulation", default)
    modulation = modulation_named(modulation) if isinstance(modulation, str) else modulation
    ofdm = band.ofdm(*map(settings.get, ("fft_size", "subcarriers", "subcarrier_order")))
    link = Link.of(modulation, ofdm=ofdm, **Converters.among(settings), **Receivers.among(given))
    for model in models:
        if not Converters.among(given):
            _say_if_unusual(
                "dac" if model.dac.needs_gain else "phases",
                model,
                model.dac,
                link.dac,
                bool(link.dac.options),
            )
        if "fft_size" not in given:
            _say_if_unusual("fft_size", model, model.ofdm, link.ofdm, bool(link.ofdm))
    if band.bins and link.ofdm and isinstance(source, Channels):
        say(band.notes(link.ofdm)[0])  # the run itself raises the warnings that follow it
    return link


def _inherited(model: Checkpoint, given: dict[str, Any], source: Channels) -> dict[str, Any]:
    """Another file than the model's keeps its own subcarriers, and stays flat if it is."""
    settings = {} if Converters.among(given) else model.dac.options
    is_other = isinstance(source, ChannelSet) and source.sha256 != model.channels_sha256
    band = source.band if isinstance(source, ChannelSet) and is_other else None
    if not model.ofdm or "fft_size" in given or (band and not band.kind):
        return settings
    subcarriers = {} if band and band.bins else {"subcarriers": model.ofdm.indices.tolist()}
    return settings | {"fft_size": model.ofdm.fft_size} | subcarriers


def _say_if_unusual(
    flag: str, model: Checkpoint, trained: Any, used: Any, is_unusual: bool
) -> None:
    if used != trained:
        say(
            f"Warning: {model.path.name} was trained with {_in_words(trained)}, and runs here "
            f"with {_in_words(used)}; see `{flag}`."
        )
    elif is_unusual:
        say(f"Taking {_in_words(used)} from {model.path.name}; `{flag}` changes that.")


def _in_words(part: DAC | OFDM | None) -> str:
    return part.in_words if part else "no OFDM"


def networks_of(architecture: str | None, models: list[Checkpoint]) -> list[Loaded]:
    """Among several models, ``architecture`` is for those that are not of a shipped one."""
    if architecture and not models:
        raise InputError("`architecture` names the class of a `model`, and none is given")
    return [
        Loaded.of(model, None if models[1:] and model.is_shipped_architecture else architecture)
        for model in models
    ]
