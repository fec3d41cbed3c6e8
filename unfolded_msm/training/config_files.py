"""The YAML files that hold a training's settings."""

import difflib
import re
from pathlib import Path
from typing import Any

import yaml

from unfolded_msm.errors import InputError, first_line
from unfolded_msm.io import files
from unfolded_msm.networks.checkpoint import shipped_models
from unfolded_msm.settings.of_training import Config, TrainingSettings
from unfolded_msm.settings.parse import count_or_indices

FORMAT_VERSION = 3


def read_settings(config: str) -> tuple[dict[str, Any], int]:
    """The settings in a YAML file, given its path or a shipped name; and its format version."""
    stored, path = _read(config)
    settings = checked_settings(stored, path)
    if isinstance(settings.get("subcarriers"), str):
        settings["subcarriers"] = count_or_indices(settings["subcarriers"])
    if isinstance(settings.get("channel_file"), str):
        settings["channel_file"] = str(path.parent / files.as_path(settings["channel_file"]))
    if isinstance(settings.get("init"), str) and settings["init"].lower() not in shipped_models():
        settings["init"] = str(path.parent / files.as_path(settings["init"]))
    return settings, stored.get("format_version", 1)


def _read(config: str) -> tuple[Any, Path]:
    shipped = {path.stem: path for path in files.shipped("train/configs").glob("*.yaml")}
    path = shipped.get(config) or files.existing_file(config, "config")
    if path.stat().st_size > 2**20:
        raise InputError(f"{path} is too large to be a config")
    try:
        stored = yaml.load(path.read_bytes(), _Loader)
    except yaml.reader.ReaderError as error:
        raise InputError(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8") from error
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        reason = " ".join(str(error).replace('in "<byte string>", ', "at ").split())
        raise InputError(f"{path} is not valid YAML: {first_line(ValueError(reason))}") from error
    return stored, path


def checked_settings(stored: object, path: Path) -> dict[str, Any]:
    """Stored settings without their version, refusing unknown names."""
    if not isinstance(stored, dict):
        raise InputError(f"{path} must hold 'name: value' settings")
    settings = dict(stored)
    files.check_version(settings.pop("format_version", 1), path, FORMAT_VERSION)
    known = Config.defaults()
    for name in settings.keys() - known.keys():
        close = difflib.get_close_matches(str(name), known, n=1)
        hint = f"did you mean {close[0]}?" if close else "docs/commands.md lists them"
        raise InputError(f"{path} has the unknown setting {name!r}; {hint}")
    optional = {"mix_share", *(name for name in known if known[name] is None)}
    for name in settings.keys() - optional:
        if settings[name] is None:
            raise InputError(f"{path} gives {name} no value")
    return settings


def as_stored(settings: TrainingSettings) -> dict[str, Any] | None:
    """As a file holds them. Those of a training from Python make no config."""
    stored = {"format_version": FORMAT_VERSION, **vars(settings)}
    return stored if isinstance(settings, Config) else None


class _Loader(yaml.SafeLoader):
    """Safe YAML that refuses repeated keys, and reads ``1e-3`` and ``010`` as people mean them."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        names = [key.value for key, _ in node.value]
        for name in names:
            if names.count(name) > 1:
                raise yaml.YAMLError(f"{name} is set twice")
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+.0123456789"),
)
_Loader.add_constructor(  # YAML would take the range -24:23 for a number in base 60
    "tag:yaml.org,2002:int", lambda _, node: node.value if ":" in node.value else int(node.value)
)
