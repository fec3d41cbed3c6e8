"""The other sizes, kinds of channel and DACs that some steps take."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.dac import DAC, Phases
from unfolded_msm.link.levels import MAX_BITS, Levels
from unfolded_msm.link.link import Link, check_size
from unfolded_msm.settings.of_links import ChannelKind, Converters
from unfolded_msm.settings.of_training import Config, DataSettings, Mix

KIND_KEYS = (*ChannelKind.defaults(), "csi_error_std")
_DRAWN_WITH_A_LINK = {*KIND_KEYS, "antennas", "users", "channel_file", "fft_size", "power_db"}


def check_mix(mix: Mix) -> None:
    """Refuse at once what a step would only meet by chance."""
    if not (_is_list_of(mix.mix_sizes, list | tuple) and all(len(s) == 2 for s in mix.mix_sizes)):
        raise InputError("mix_sizes must be a list of [antennas, users] pairs")
    if not _is_list_of(mix.mix_kinds, dict):
        raise InputError(f"mix_kinds must be a list of mappings with keys from {KIND_KEYS}")
    if not isinstance(mix.mix_phases, list):
        raise InputError("mix_phases must be a list, such as [4, 8]")
    if not isinstance(mix.mix_bits, list):
        raise InputError("mix_bits must be a list, such as [2, 3]")
    for size in mix.mix_sizes:
        check_size(*size)
    for kind in mix.mix_kinds:
        for unknown in kind.keys() - set(KIND_KEYS):
            raise InputError(f"mix_kinds has the unknown key {unknown!r}; use {KIND_KEYS}")
        ChannelModel.pick(kind)
        DataSettings(csi_error_std=kind.get("csi_error_std", 0))
    for phases in mix.mix_phases:
        Phases(phases)
    for bits in mix.mix_bits:
        check_integer("an entry of mix_bits", bits, 2, MAX_BITS)


def mixed_dacs(mix: Mix) -> list[DAC]:
    """Those that each step draws from; none if all have the link's own."""
    return [*map(Phases, mix.mix_phases), *map(Levels, mix.mix_bits)]


def dacs_of(mix: Mix, link: Link) -> str:
    """The DACs that the steps really have, in words."""
    drawn = [dac.name for dac in mixed_dacs(mix)]
    if set(drawn) <= {link.dac.name}:
        return f"{link.dac.name} DACs"
    shares = (f"{name} DACs on {n / len(drawn):.0%}" for name, n in Counter(drawn).items())
    return f"{', '.join(shares)} of the steps; validation has {link.dac.name} DACs"


def in_words(mix: Mix) -> Iterator[str]:
    """What a user should know of it before the training starts."""
    if share := mix.mix_share * (1 - mix.mix_links):
        counts = f"sizes: {len(mix.mix_sizes)}, kinds: {len(mix.mix_kinds)}"
        yield f"{share:.0%} of the steps draw from a mix ({counts})."
    if mix.mix_links:
        yield f"{mix.mix_links:.0%} of the steps take a random link and power."


def narrowed(config: Config, flags: dict[str, Any]) -> dict[str, Any]:
    """A flag holds on every step, so in this mix only what the flags leave open still varies."""
    check_mix(config)
    mix = Mix.among(vars(config))
    if Converters.among(flags):
        mix |= {"mix_phases": [], "mix_bits": []}
    if flags.keys() & _DRAWN_WITH_A_LINK:
        mix["mix_links"] = flags.get("mix_links", 0.0)
    if "channel_file" in flags:
        return mix | {"mix_share": flags.get("mix_share", 0.0)}
    if flags.keys() & {"antennas", "users"}:
        mix["mix_sizes"] = _sizes(config, flags)
    if fixed := {name: flags[name] for name in KIND_KEYS if name in flags}:
        # These two mean nothing without another of the main kind's settings.
        needs = {"delay_decay": "taps", "spacing_khz": "scenario"}
        fixed |= {needs[name]: getattr(config, needs[name]) for name in fixed.keys() & needs}
        kinds = [kind | fixed for kind in config.mix_kinds]
        mix["mix_kinds"] = [kind for kind in kinds if _exists(kind)] or [fixed]
    return mix


def _sizes(config: Config, flags: dict[str, Any]) -> list[list[int]]:
    """None has a higher load than the mix or the main size had."""
    main = [config.antennas, config.users]
    most = max(users / antennas for antennas, users in [main, *config.mix_sizes])
    sizes = [[flags.get("antennas", n), flags.get("users", m)] for n, m in config.mix_sizes]
    sizes = [[antennas, users] for antennas, users in sizes if users / antennas <= most]
    return [main] if all(size == main for size in sizes) else sizes


def _exists(kind: dict[str, Any]) -> bool:
    try:
        ChannelModel.pick(kind)
    except InputError:
        return False
    return True


def _is_list_of(value: object, kind: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, kind) for item in value)
