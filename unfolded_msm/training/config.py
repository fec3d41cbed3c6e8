"""Training settings, and the YAML files that hold them."""

import difflib
import re
from dataclasses import asdict, dataclass, field, fields
from itertools import accumulate
from pathlib import Path
from typing import Any

import yaml

from unfolded_msm import files
from unfolded_msm.errors import InputError, check_integer, check_number, first_line
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.link.inputs import check_size
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.seeds import MAX_SEED

FORMAT_VERSION = 1
STAGES = ("imitate", "tune", "polish")
KIND_KEYS = ("scenario", "correlation", "rician_k", "gain_spread_db", "csi_error_std")

_MAX_LAYERS = 200
# Backpropagation keeps several arrays of this many entries.
_MAX_ACTIVATIONS = 2**26

_SIZES = [[16, 2], [16, 4], [32, 4], [32, 4], [48, 24], [64, 1], [64, 2], [64, 8], [64, 16]]
_SIZES += [[128, 8], [128, 16], [128, 24], [256, 2], [256, 4], [256, 32]]
_KINDS = [{}, {}, {"correlation": 0.7}, {"correlation": 0.9}, {"correlation": 0.98}]
_KINDS += [{"gain_spread_db": 6.0}, {"rician_k": 10.0}, {"rician_k": 100.0}]


@dataclass(frozen=True)
class Config:
    """Every setting of a training run. ``docs/training.md`` describes them."""

    modulation: str = "8psk"
    antennas: int = 128
    users: int = 16
    layers: int = 14
    seed: int = 0

    steps: int = 7000
    imitate: float = 3.0
    tune: float = 3.0
    polish: float = 64.0
    learning_rate: float = 0.01
    batch_channels: int = 4
    validate_every: int = 250

    scenario: str = "rayleigh"
    correlation: float = 0.0
    rician_k: float = 0.0
    gain_spread_db: float = 0.0
    csi_error_std: float = 0.0
    mix_share: float | None = None
    mix_sizes: list[list[int]] = field(default_factory=lambda: [list(size) for size in _SIZES])
    mix_kinds: list[dict[str, Any]] = field(default_factory=lambda: [dict(k) for k in _KINDS])

    channel_file: str | None = None
    channel_key: str | None = None
    channel_axes: str | None = None
    normalize: str = "matrix"

    devices: int = 1
    accelerator: str = "cpu"
    loader_workers: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "modulation", PSK.from_name(self.modulation).name)
        check_integer("layers", self.layers, 1, _MAX_LAYERS)
        check_integer("seed", self.seed, 0, MAX_SEED)
        check_integer("steps", self.steps, 0, 10**8)
        check_integer("batch_channels", self.batch_channels, 1, 1024)
        check_integer("validate_every", self.validate_every, 1, 10**8)
        check_integer("devices", self.devices, 1, 64)
        check_integer("loader_workers", self.loader_workers, 0, 64)
        check_number("learning_rate", self.learning_rate, 0, 1e30)
        check_number("mix_share", self.mixed, 0, 1)
        for stage in STAGES:
            check_number(stage, getattr(self, stage), 0, 1e9)
        if not self.imitate + self.tune + self.polish:
            raise InputError("imitate, tune and polish are all 0; leave at least one stage on")
        if self.accelerator not in ("cpu", "cuda"):
            raise InputError(f"accelerator must be cpu or cuda, not {self.accelerator!r}")
        for name in ("channel_file", "channel_key", "channel_axes"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be text, not {getattr(self, name)!r}")
        self._check_channels()

    def _check_channels(self) -> None:
        if not (
            _is_list_of(self.mix_sizes, list) and all(len(size) == 2 for size in self.mix_sizes)
        ):
            raise InputError("mix_sizes must be a list of [antennas, users] pairs")
        if not _is_list_of(self.mix_kinds, dict):
            raise InputError(f"mix_kinds must be a list of mappings with keys from {KIND_KEYS}")
        for kind in [self.kind, *self.mix_kinds]:
            if unknown := set(kind) - set(KIND_KEYS):
                raise InputError(
                    f"mix_kinds has the unknown key {unknown.pop()!r}; use {KIND_KEYS}"
                )
            channel_model(self.antennas, self.users, kind)
            check_number("csi_error_std", kind.get("csi_error_std", 0), 0, 1e6)
        for antennas, users in [[self.antennas, self.users], *self.mix_sizes]:
            check_size(antennas, users)
            if self.batch_channels * self.layers * antennas * (64 + users) > _MAX_ACTIVATIONS:
                raise InputError(
                    f"{self.layers} layers on {self.batch_channels} channels of "
                    f"{antennas} x {users} would not fit in memory; lower layers or batch_channels"
                )

    @property
    def kind(self) -> dict[str, Any]:
        """The main kind of channel, in the form of an entry of ``mix_kinds``."""
        return {name: getattr(self, name) for name in KIND_KEYS}

    @property
    def mixed(self) -> float:
        """The share of steps on other sizes and kinds. With a channel file, by default none."""
        if self.mix_share is not None:
            return self.mix_share
        return 0.0 if self.channel_file else 0.6

    def stage_lengths(self) -> dict[str, int]:
        """The steps, divided between the stages in proportion to their weights."""
        weights = [0, *accumulate(getattr(self, stage) for stage in STAGES)]
        ends = [round(self.steps * weight / weights[-1]) for weight in weights]
        return {stage: ends[at + 1] - ends[at] for at, stage in enumerate(STAGES)}

    def stage_at(self, step: int) -> tuple[str, int, int]:
        """The stage of a step, the step's place in it, and its length."""
        for stage, length in self.stage_lengths().items():
            if step < length:
                return stage, step, length
            step -= length
        raise IndexError("past the end of training")

    def to_dict(self) -> dict[str, Any]:
        """The settings as a config file holds them."""
        return {"format_version": FORMAT_VERSION, **asdict(self)}


def channel_model(antennas: int, users: int, kind: dict[str, Any]) -> ChannelModel:
    """The model that an entry of ``mix_kinds`` names."""
    options = {name: value for name, value in kind.items() if name != "csi_error_std"}
    return ChannelModel(antennas=antennas, users=users, **options)


def read_settings(config: str) -> dict[str, Any]:
    """The settings in a YAML file, given its path or the name of a shipped one."""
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
    settings = checked_settings(stored, path)
    if isinstance(settings.get("channel_file"), str):
        settings["channel_file"] = str(path.parent / files.as_path(settings["channel_file"]))
    return settings


def checked_settings(stored: object, path: Path) -> dict[str, Any]:
    """Stored settings without their version, refusing unknown names."""
    if not isinstance(stored, dict):
        raise InputError(f"{path} must hold 'name: value' settings")
    settings = dict(stored)
    files.check_version(settings.pop("format_version", 1), path, FORMAT_VERSION)
    known = [entry.name for entry in fields(Config)]
    for name in settings.keys() - set(known):
        close = difflib.get_close_matches(str(name), known, n=1)
        hint = f"did you mean {close[0]}?" if close else "docs/training.md lists them"
        raise InputError(f"{path} has the unknown setting {name!r}; {hint}")
    return settings


def _is_list_of(value: object, kind: type) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, kind) for item in value)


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
_Loader.add_constructor("tag:yaml.org,2002:int", lambda loader, node: int(node.value))
