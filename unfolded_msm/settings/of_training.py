"""The settings of ``fit``, ``train/fit.py`` and its YAML files.

The defaults suit a network of a user's own. An architecture's ``recipe`` overrides them.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Self

from unfolded_msm.errors import InputError
from unfolded_msm.settings.declare import Settings, setting
from unfolded_msm.settings.of_links import (
    ArraySize,
    ChannelFile,
    ChannelKind,
    Converters,
    Impairments,
    Seed,
    Signal,
)

STAGES = ("imitate", "tune", "polish")

_SIZES = [[16, 2], [16, 4], [32, 4], [32, 4], [48, 24], [64, 1], [64, 2], [64, 8], [64, 16]]
_SIZES += [[128, 8], [128, 16], [128, 24], [256, 2], [256, 4], [256, 32]]
_KINDS = [{}, {}, {"correlation": 0.7}, {"correlation": 0.9}, {"correlation": 0.98}]
_KINDS += [{"gain_spread_db": 6.0}, {"rician_k": 10.0}, {"rician_k": 100.0}]


@dataclass(frozen=True, kw_only=True)
class StageSettings(Settings):
    steps: int = setting(1000, "In all stages together.", "N", (0, 10**8))
    imitate: float = setting(0.0, "The share that imitates the LP; with `init`, 0.", "W", (0, 1e9))
    tune: float = setting(1.0, "The share that backpropagates the BER loss.", "W", (0, 1e9))
    polish: float = setting(0.0, "The share that searches on hard decisions.", "W", (0, 1e9))
    learning_rate: float = setting(0.01, "The peak of each stage's cycle.", "RATE", (0, 1e30))
    tune_rate: float = setting(1.0, "The share of that rate for `tune`.", "W", (0, 1e30))
    gradient_decay: float = setting(1.0, "In `tune`, for each layer passed back.", "W", (0, 1))

    def stage_lengths(self) -> dict[str, int]:
        """The steps, divided between the stages in proportion to their weights."""
        weights = [0, *accumulate(getattr(self, stage) for stage in STAGES)]
        if not weights[-1]:
            raise InputError("imitate, tune and polish are all 0; leave at least one stage on")
        ends = [round(self.steps * weight / weights[-1]) for weight in weights]
        return {stage: ends[at + 1] - ends[at] for at, stage in enumerate(STAGES)}


@dataclass(frozen=True, kw_only=True)
class Mix(Settings):
    mix_share: float = setting(
        0.0,
        "The share of steps on a random size and kind. As a flag, 0 ends all mixing.",
        "W",
        (0, 1),
    )
    mix_sizes: list[list[int]] = setting(_SIZES, "Pairs [antennas, users].", flag=False)
    mix_kinds: list[dict[str, Any]] = setting(
        _KINDS, "Mappings of a channel model's settings, and `csi_error_std`.", flag=False
    )
    mix_phases: list[int] = setting([], "Each step takes its phases from these.", flag=False)
    mix_bits: list[int] = setting(
        [], "Or its bits, for DACs with levels; or from both lists.", flag=False
    )
    mix_links: float = setting(
        0.0, "The share of steps on a wholly random link and power, OFDM included.", "W", (0, 1)
    )
    mix_uneven: float = setting(
        0.0, "The share of those links with an uneven array, or nearly equal users.", "W", (0, 1)
    )


@dataclass(frozen=True, kw_only=True)
class DataSettings(Mix, Seed, Impairments, Converters):
    power_db: list[float] = setting(
        [-4.0, 24.0], "Each step draws its power evenly from this range.", "DB", (-200, 200)
    )
    csi_error_std: list[float] = setting(
        [0.0], "Precoders see h + STD CN(0, 1). Two values give a range.", "STD", (0, 1e6), most=2
    )
    batch_channels: int = setting(
        4, "Each has 64 symbols a user. A search takes four times as many.", "N", (1, 1024)
    )
    loader_workers: int = setting(
        0, "DataLoader processes; they do not change the data.", "N", (0, 64), decides=False
    )


@dataclass(frozen=True, kw_only=True)
class RunSettings(DataSettings):
    validate_every: int = setting(
        250,
        "Steps between checkpoints; short runs save more often.",
        "N",
        (1, 10**8),
        decides=False,
    )
    validation_channels: int | None = setting(
        None, "By default 40, or 4 with OFDM.", "N", (1, 10**4), decides=False
    )
    validation_symbols: int | None = setting(
        None,
        "For each user and channel; by default one for every 8 steps, from 16 to 128.",
        "N",
        (1, 10**5),
        decides=False,
    )
    images: int | None = setting(
        None,
        "How often TensorBoard gets images; by default once in 500 steps, from 1 to 6 times.",
        "N",
        (0, 10**4),
        decides=False,
    )
    keep: str | Any = setting(
        "best",
        "The weights for best.ckpt: best by the validation BER, last, or best by a metric.",
        "NAME",
    )
    freeze: list[str] = setting([], "Weights, by name, that stay as they start.", flag=False)
    devices: int = setting(1, "Data-parallel processes, each with its own batch.", "N", (1, 64))
    accelerator: str = setting("cpu", "No GPU was tried.", choices=("cpu", "cuda"), decides=False)


@dataclass(frozen=True, kw_only=True)
class TrainingSettings(RunSettings, StageSettings):
    init: str | Any = setting(None, "Start from this checkpoint or shipped model.", "CKPT_OR_NAME")

    @classmethod
    def of(cls, architecture: type, settings: dict[str, Any]) -> Self:
        """The settings, on top of the architecture's recipe."""
        return cls.pick(with_recipe(architecture, settings))


@dataclass(frozen=True, kw_only=True)
class Config(ChannelFile, ChannelKind, TrainingSettings, ArraySize, Signal):
    """With what Python passes as objects: the network, the constellation and the channels."""

    architecture: str = setting(
        "unfolded",
        "Or unfolded-admm, unfolded-snr, learned-c2po, or your module:Class.",
        "NAME",
        decides=False,
    )
    layers: int | None = setting(None, "By default the architecture's.", "K", (1, 200))


def with_recipe(architecture: type, settings: dict[str, Any]) -> dict[str, Any]:
    """A setting at None is not given. Some that are given switch a part of the recipe off."""
    given = {name: value for name, value in settings.items() if value is not None}
    recipe = dict(getattr(architecture, "recipe", {}))
    if "channel_file" in given or given.get("fft_size"):
        recipe.pop("mix_share", None)
        recipe.pop("mix_links", None)
    if Converters.among(given):
        recipe.pop("mix_phases", None)
    if "init" in given:  # imitating the LP would undo what the first weights have learned
        recipe.pop("imitate", None)
    return recipe | given
