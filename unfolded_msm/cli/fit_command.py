"""``unfolded-msm fit``."""

import shlex
from pathlib import Path
from typing import Any

from unfolded_msm.cli.arguments import Fit
from unfolded_msm.cli.choices import allow_local_modules, channels_from, link_of
from unfolded_msm.cli.printing import say, show_table
from unfolded_msm.compat.old_checkpoints import earlier_defaults, earlier_mix
from unfolded_msm.errors import InputError
from unfolded_msm.io import files
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dacs import chosen_dac
from unfolded_msm.link.modulations import modulation_named
from unfolded_msm.link.subcarriers import ordered_ofdm
from unfolded_msm.networks.architectures import architecture_named, build
from unfolded_msm.networks.checkpoint import Checkpoint, read_checkpoint
from unfolded_msm.networks.loop import set_stops
from unfolded_msm.results.captions import table, title
from unfolded_msm.settings.of_links import Converters
from unfolded_msm.settings.of_plots import listed
from unfolded_msm.settings.of_training import Config, Mix, with_recipe
from unfolded_msm.training.config_files import FORMAT_VERSION, checked_settings, read_settings
from unfolded_msm.training.folders import RunFolder
from unfolded_msm.training.mix import KIND_KEYS, narrowed
from unfolded_msm.training.resuming import changed, checkpoint_to_resume
from unfolded_msm.training.run import run_training

_MAX_ACTIVATIONS = 2**26  # backpropagation keeps several arrays of this many entries


def run(asked: Fit, flags: dict[str, Any]) -> None:
    """Flags outrank the config file, which outranks a checkpoint and then the recipe."""
    flags = Config.among(flags)
    stated, version = read_settings(asked.config) if asked.config else ({}, FORMAT_VERSION)
    given = _overridden(stated, flags)
    given = {name: value for name, value in given.items() if value is not None}
    Config.pick(given)  # checks each setting before any is used
    is_depth_given = "layers" in given
    earlier = None if asked.resume is None else checkpoint_to_resume(asked.resume)
    init = read_checkpoint(given["init"]) if given.get("init") and not earlier else None
    origin = earlier or init
    if "modulation" in given:
        given["modulation"] = _modulation(given["modulation"], origin).name
    name = str(given.setdefault("architecture", origin.architecture if origin else "unfolded"))
    _allow_import("architecture", given, flags)
    kind = architecture_named(name)
    if earlier:
        given = _resumed(earlier, kind, given, flags)
    else:
        unstated = earlier_defaults(version, kind)
        for name in unstated.keys() - given.keys():
            say(f"Without format_version: 3, a config takes {name}: {unstated[name]}.")
        if flags.get("mix_share") == 0:  # no mix means none of the recipe's phases or links either
            given.setdefault("mix_phases", [])
            given.setdefault("mix_links", 0.0)
        given = unstated | (_sizes_of(init, given) if init else {}) | given
    for name in ("estimator", "amplifier", "keep"):
        _allow_import(name, given, flags)

    settings = with_recipe(kind, given)
    source = channels_from(settings, say)
    if "modulation" in settings:
        settings["modulation"] = _modulation(settings["modulation"], origin)
    link = link_of(settings, [init] if init else [], source)
    given |= {
        "modulation": link.modulation.name,
        "antennas": source.antennas,
        "users": source.users,
    }
    if link.dac.options and not Converters.among(given):
        given["dac"] = link.dac.name
    if link.ofdm:
        given = {"fft_size": link.ofdm.fft_size, "subcarriers": link.ofdm.argument} | given
    if "channel_file" in given:
        given["channel_file"] = str(files.as_path(given["channel_file"]).resolve())
    config = Config.of(kind, given | ({} if earlier else narrowed(Config.of(kind, given), flags)))
    _check_memory(config)

    stored = origin.contents["model"] if origin and origin.holds(kind) else {}
    arguments = (stored.get("arguments") or {}) | (
        {"layers": config.layers} if config.layers else {}
    )
    model = build(kind, link.modulation, arguments, config.seed)
    if earlier or not is_depth_given:
        set_stops(model, stored.get("stops", {}))
    place = RunFolder(asked.out, earlier, asked.overwrite)
    done = run_training(model, arguments, link, source, config, None, place, say)
    heading = f"Validation BER of the best checkpoint: {title(done.validation)}"
    show_table(heading, table(done.validation))
    say(f"Next: {_evaluation_command(config, done.folder / 'best.ckpt')}")


def _overridden(settings: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """``phases`` and ``dac`` say the same thing, so either replaces both."""
    return settings | (Converters.defaults() if Converters.among(given) else {}) | given


def _allow_import(name: str, given: dict[str, Any], flags: dict[str, Any]) -> None:
    if ":" in str(given.get(name)) and name not in flags:
        raise InputError(f'a file never causes an import by itself; pass `{name}="{given[name]}"`')
    allow_local_modules([flags.get(name)])


def _modulation(name: str, origin: Checkpoint | None) -> Constellation:
    """A checkpoint may bring a constellation that has no name elsewhere."""
    return (
        origin.modulation if origin and origin.modulation.name == name else modulation_named(name)
    )


def _sizes_of(init: Checkpoint, given: dict[str, Any]) -> dict[str, Any]:
    sizes = {} if "channel_file" in given else {"antennas": init.antennas, "users": init.users}
    if init.architecture == given["architecture"] or not init.is_shipped_architecture:
        return sizes | {"layers": (init.contents["model"]["arguments"] or {}).get("layers")}
    return sizes


def _resumed(
    earlier: Checkpoint, kind: type, given: dict[str, Any], flags: dict[str, Any]
) -> dict[str, Any]:
    """The stored settings. Of those that decide the updates, only the steps may grow."""
    if earlier.contents["training"].get("config") is None:
        raise InputError(
            f"{earlier.path} was begun from Python; resume it there, with fit(resume=...)"
        )
    stored = checked_settings(earlier.contents["training"]["config"], earlier.path)
    before, now = Config.of(kind, stored), Config.of(kind, _overridden(stored, given))
    then, wanted = (Config.identity_of(config) | _link_parts(config) for config in (before, now))
    mix = narrowed(now, flags)
    for name in [name for name in reversed(given) if name in wanted]:
        is_longer = name == "steps" and now.steps > before.steps
        if then[name] not in (wanted[name], mix.get(name, ...)) and not is_longer:
            raise changed(earlier.path, name, then[name], wanted[name])
    settings = _overridden(stored, given) | Mix.among(vars(before))
    if now.steps > before.steps > 0:  # the extra steps go to the last stage
        lengths = before.stage_lengths()
        last = [stage for stage, length in lengths.items() if length][-1]
        settings |= lengths | {last: lengths[last] + now.steps - before.steps}
    settings |= earlier_mix(earlier.contents, before)
    return {name: value for name, value in settings.items() if value is not None}


def _link_parts(config: Config) -> dict[str, Any]:
    """The settings that have several spellings."""
    ofdm = ordered_ofdm(config.fft_size, config.subcarriers, config.subcarrier_order)
    dac = chosen_dac(config.phases, config.dac)
    phases = dac.name if dac.needs_gain else dac.hull.phases
    return {"subcarriers": ofdm and ofdm.argument, "phases": phases, "dac": dac.name}


def _check_memory(config: Config) -> None:
    samples, layers = max(64, config.fft_size or 1), config.layers or 1
    mixed = config.mix_sizes if config.mix_share else []
    for antennas, users in [[config.antennas, config.users], *mixed]:
        if config.batch_channels * layers * antennas * (samples + users) > _MAX_ACTIVATIONS:
            raise InputError(
                f"{layers} layers on {config.batch_channels} channels of {antennas} x {users} "
                "would not fit in memory; lower `layers` or `batch_channels`"
            )


def _evaluation_command(config: Config, checkpoint: Path) -> str:
    """The command for curves on the channels that a checkpoint was trained for."""
    words = ["unfolded-msm", "ber", "--model", str(checkpoint)]
    if ":" in config.architecture:
        words += ["--architecture", config.architecture]
    for name in (*KIND_KEYS, "channel_file", "estimator", "amplifier"):
        if getattr(config, name) != Config.defaults()[name]:
            words += [f"--{name.replace('_', '-')}", *map(str, listed(getattr(config, name)))]
    return shlex.join(words)
