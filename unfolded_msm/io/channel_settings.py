"""The channels that a command's settings name: a model, or a file."""

from collections.abc import Callable
from typing import Any

from unfolded_msm.errors import InputError
from unfolded_msm.io.channel_files import read_channels
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.sources import Channels
from unfolded_msm.settings.of_links import ChannelFile, ChannelKind, Spacing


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
