"""Checkpoints and configs of versions 1 and 2: what they left unsaid."""

import re
from typing import Any

from unfolded_msm.networks.msm import UnfoldedMSM
from unfolded_msm.settings.of_plots import listed
from unfolded_msm.settings.of_training import Config, RunSettings


def upgrade(contents: dict[str, Any]) -> None:
    """Add what versions 1 and 2 did not say of their model."""
    if contents["format_version"] >= 3:
        return
    entry = contents["model"]
    if contents["format_version"] == 1:
        layers = len(entry["weights"]["steps"][0])
        entry |= {"architecture": "unfolded", "arguments": {"layers": layers}}
    plan = (contents.get("training") or {}).get("plan") or {}
    sizes = re.fullmatch(r"OFDM\(fft_size=(\d+), subcarriers=(\d+)\)", plan.get("ofdm", ""))
    ofdm = {"fft_size": int(sizes[1]), "subcarriers": int(sizes[2])} if sizes else None
    entry |= {"stops": {}, "phases": entry.get("phases", 4), "ofdm": ofdm}


def knows_stops(contents: dict[str, Any]) -> bool:
    """Whether it recorded where ``first(k)`` stopped its network."""
    return bool(contents["format_version"] >= 3)


def filled_plan(before: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """A training's plan with the settings that came later, but for its ``stage_settings``."""
    link = {name: now[name] for name in ("receiver", "dac", "constellation")}
    plan = RunSettings.defaults() | link | before
    return plan | {"csi_error_std": listed(plan["csi_error_std"])}


def reading_in_config(contents: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept the arguments that read its channel file in its settings alone."""
    config = contents.get("training", {}).get("config") or {}
    names = {"key": "channel_key", "axes": "channel_axes", "normalize": "normalize"}
    return {name: config[setting] for name, setting in names.items() if setting in config}


def earlier_defaults(version: int, architecture: type) -> dict[str, Any]:
    """What a config of this version means by leaving a setting out, where that differs."""
    steps = architecture.recipe.get("steps") if issubclass(architecture, UnfoldedMSM) else None
    return {"steps": 7000} if version < 3 and steps == UnfoldedMSM.recipe["steps"] else {}


def earlier_mix(contents: dict[str, Any], config: Config) -> dict[str, Any]:
    """Its mix had no CSI error unless a kind named one, and a resumed run ends as it began."""
    if contents["format_version"] >= 3 or not any(config.csi_error_std):
        return {}
    return {"mix_kinds": [{"csi_error_std": 0.0} | kind for kind in config.mix_kinds]}
