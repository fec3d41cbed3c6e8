"""Where a run lies on an axis: by its settings, and by coordinates of the user's own."""

from collections.abc import Mapping
from typing import Any

from unfolded_msm.errors import InputError, check_number
from unfolded_msm.settings.of_links import ArraySize, ChannelKind, Signal
from unfolded_msm.settings.of_plots import listed
from unfolded_msm.settings.of_sweeps import SweepSettings

_LONGEST, _LARGEST = 100, 1e100


def canonical(name: str) -> str:
    """A setting's name, from its keyword or its flag."""
    return name.replace("-", "_")


def own_coordinates(at: Any) -> dict[str, float] | None:
    """From a dict, or from words ``NAME=VALUE``."""
    if at is not None and not isinstance(at, Mapping):
        at = dict(map(_pair, listed(at)))
    found = {}
    for name, value in (at or {}).items():
        if not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= _LONGEST):
            raise InputError(
                f"a name in `at` must be text of up to {_LONGEST} letters, not {name!r}"
            )
        groups = SweepSettings, ChannelKind, ArraySize, Signal
        if any(canonical(name) in group.defaults() for group in groups):
            raise InputError(f"{name} is a setting, and so an axis already; leave it out of `at`")
        value = value.tolist() if hasattr(value, "tolist") else value
        check_number(f"{name} in `at`", value, -_LARGEST, _LARGEST)
        found[name] = value
    return found or None


def _pair(word: Any) -> tuple[str, float]:
    name, _, text = str(word).rpartition("=")
    try:
        value = float(text)
    except ValueError:
        raise InputError(f"`at` takes names with numbers, as in pilots=8, not {word!r}") from None
    return name, int(value) if value.is_integer() else value


def places(settings: Mapping[str, Any]) -> dict[str, float | str]:
    """Each single number or word that a result records."""
    channel, code = settings["channel"], settings.get("ldpc")
    found = {"backend": SweepSettings.backend, **settings, **(settings["ofdm"] or {})}
    found |= (ChannelKind.defaults() if "scenario" in channel else {}) | channel
    found |= {"ldpc": code["k"] / code["n"]} if code else {}
    plain = {name: value for name, value in found.items() if type(value) in (int, float, str)}
    return {n: v for n, v in plain.items() if not n.endswith("sha256")} | (settings.get("at") or {})
