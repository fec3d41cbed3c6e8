"""The checkpoint format: plain tensors and containers, so that loading runs no code."""

import io
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_msm import __version__
from unfolded_msm.compat.aliases import accepts_psk
from unfolded_msm.compat.modes import set_evaluation
from unfolded_msm.compat.old_checkpoints import reading_in_config, upgrade
from unfolded_msm.compat.rebuilding import is_plain, rebuilds, without_numpy, working_arguments
from unfolded_msm.compat.signatures import modulation_of
from unfolded_msm.errors import InputError, first_line
from unfolded_msm.io import files
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dac import DAC
from unfolded_msm.link.dacs import DACS, chosen_dac
from unfolded_msm.link.link import Link, check_size
from unfolded_msm.link.modulations import (
    check_trained_for,
    checked_modulation,
    modulation_of_record,
)
from unfolded_msm.link.waveform import OFDM, ofdm_of_record
from unfolded_msm.networks.admm import UnfoldedADMM
from unfolded_msm.networks.architectures import ARCHITECTURES, architecture_named, build, name_of
from unfolded_msm.networks.loop import set_stops, stops_of
from unfolded_msm.networks.origins import note_origin, origin_of, trained_for
from unfolded_msm.networks.own_code import copied
from unfolded_msm.settings.of_links import ArraySize

FORMAT_VERSION = 3
MAX_BYTES = 2**31
_TRAINED_ON = ("antennas", "users", "phases", "dac", "ofdm", "channels_sha256", "channel_reading")

Architecture = str | type[nn.Module] | nn.Module


@dataclass(frozen=True)
class Checkpoint:
    """An opened checkpoint. :meth:`network` builds what it holds.

    Attributes:
        antennas: With ``users``, the main size it was trained at.
        ofdm: With :attr:`dac`, the main link it was trained on.
        channels_sha256: Identifies the channels it was trained on, if they came from a file.
        contents: Everything in the file, the training state included.
    """

    architecture: str
    modulation: Constellation
    antennas: int
    users: int
    ofdm: OFDM | None
    channels_sha256: str | None
    path: Path
    sha256: str
    contents: dict[str, Any]

    @property
    def dac(self) -> DAC:
        """One of a user's own is known only by its name, and so is refused."""
        name = self.contents["model"]["dac"]
        if name.lower() not in DACS:
            raise InputError(
                f"{self.path} was trained for {name}, a DAC of your own, which only Python can "
                "pass; evaluate it there, or name another with `dac`"
            )
        return chosen_dac(dac=name)

    @property
    def is_shipped_architecture(self) -> bool:
        return self.architecture in ARCHITECTURES

    @property
    def channel_reading(self) -> dict[str, Any] | None:
        """The arguments with which training read its channel file, if it had one."""
        if self.channels_sha256 is None:
            return None
        reading = self.contents["model"].get("channel_reading") or reading_in_config(self.contents)
        return reading | {"users": self.users}

    def network(self, architecture: Architecture | None = None) -> nn.Module:
        """A user's class comes from ``architecture`` alone; an instance is copied and filled."""
        if architecture is None and not self.is_shipped_architecture:
            name = self.architecture.replace("__main__:", "YOUR_SCRIPT:")
            raise InputError(
                f"{self.path} holds a network of your own, and loading imports nothing by itself; "
                f'name its class, as in `architecture="{name}"`'
            )
        chosen = self.architecture if architecture is None else architecture
        chosen = architecture_named(chosen) if isinstance(chosen, str) else chosen
        kind = chosen if isinstance(chosen, type) else type(chosen)
        if not issubclass(kind, nn.Module):
            raise InputError(f"`architecture` must be a class of torch.nn.Module, not {chosen!r}")
        self.check_class(kind)
        network = copied(chosen) if isinstance(chosen, nn.Module) else self._built(kind)
        check_trained_for(modulation_of(network), self.modulation)
        self.fill(network)
        set_stops(network, self.contents["model"]["stops"])
        note_origin(network, self.contents["model"])
        return set_evaluation(network, [])

    def holds(self, kind: type[nn.Module]) -> bool:
        """A class may move between modules, as from a script into a file, but keeps its name."""
        return _class_name(name_of(kind)) == _class_name(self.architecture)

    def check_class(self, kind: type[nn.Module]) -> None:
        if not self.holds(kind):
            raise InputError(
                f"{self.path} holds the architecture {self.architecture}, not {name_of(kind)}"
            )

    def fill(self, network: nn.Module) -> None:
        """Load the weights into a network of the same shape, in their stored precision."""
        weights = self.contents["model"]["weights"]
        if any(value.dtype == torch.float64 for value in weights.values()):
            own = network.state_dict()
            if any(value.dtype != own.get(name, value).dtype for name, value in weights.items()):
                network.double()
        try:
            network.load_state_dict(weights)
        except RuntimeError as error:
            reason = " ".join(str(error).split()[:40])
            raise InputError(
                f"checkpoint {self.path} is damaged, or its class changed: {reason}"
            ) from error

    def _built(self, kind: type[nn.Module]) -> nn.Module:
        arguments = self.contents["model"]["arguments"]
        if arguments is None:
            raise InputError(
                f"{self.path} does not say how to build its {kind.__name__}; from Python, pass "
                "load_model a built one as its architecture"
            )
        return build(kind, self.modulation, arguments)


def _class_name(architecture: str) -> str:
    return architecture.rpartition(":")[2].rpartition(".")[2]


def shipped_models() -> list[str]:
    """The names that ``model=`` accepts in place of a path."""
    return sorted(path.stem for path in files.shipped("checkpoints").glob("*.ckpt"))


def describe(model: nn.Module, link: Link, arguments: dict[str, Any] | None) -> dict[str, Any]:
    """What a checkpoint says of a network, apart from its weights."""
    arguments = without_numpy(arguments)
    if arguments is not None and not is_plain(arguments):
        raise InputError("arguments must be a dict of numbers, text and lists of them")
    if arguments is None:
        arguments = working_arguments(model, link.modulation)
        works = arguments is not None
    else:
        works = rebuilds(model, link.modulation, arguments)
    if not works:
        warnings.warn(
            f"{type(model).__name__} could not be built again from its arguments and weights. Keep "
            "each argument as a plain attribute of the same name and each random tensor as a "
            "buffer, or load its checkpoint into a built one: "
            "load_model(path, architecture=network).",
            stacklevel=3,
        )
    if not all(isinstance(value, Tensor) for value in model.state_dict().values()):
        raise InputError(f"the state of {type(model).__name__} must hold only tensors")
    return {
        "architecture": name_of(type(model)),
        "arguments": arguments,
        "stops": stops_of(model),
        **link.record,
        **ArraySize.defaults(),
        "channels_sha256": None,
    }


def serialize(model: nn.Module, description: dict[str, Any], **more: Any) -> bytes:
    """The content of a checkpoint file."""
    weights = {name: value.detach().cpu() for name, value in model.state_dict().items()}
    header = files.format_header("checkpoint", FORMAT_VERSION) | {"version": __version__}
    content = io.BytesIO()
    torch.save({**header, "model": description | {"weights": weights}, **more}, content)
    return content.getvalue()


@accepts_psk
def save_model(
    model: nn.Module,
    path: files.PathLike,
    *,
    modulation: Constellation | None = None,
    arguments: dict[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write any network as a checkpoint: its class's name, its arguments and its weights.

    Args:
        model: A module that is built as ``Class(modulation, **arguments)``.
        path: The file to write.
        modulation: Needed only if the network neither keeps it nor came from :func:`fit`.
        arguments: By default they are read off the network, and checked by building it again.
        overwrite: Replace a file that is there.
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"the model must be a torch.nn.Module, not {type(model).__name__}")
    known = origin_of(model)
    modulation = modulation or modulation_of(model) or trained_for(model)
    if modulation is None:
        raise InputError(f"{type(model).__name__} keeps no modulation; pass modulation=")
    modulation = checked_modulation(modulation)
    check_trained_for(modulation_of(model), modulation)
    file = files.as_path(path)
    files.refuse_to_overwrite([file], overwrite)
    origin = {name: known[name] for name in _TRAINED_ON if name in known}
    # The ADMM layers know which of them is the last, so that network keeps them all.
    can_shrink = type(model) in ARCHITECTURES.values() and not isinstance(model, UnfoldedADMM)
    if arguments is None and can_shrink and stops_of(model):
        model = _without_later_layers(model)
    content = serialize(model, describe(model, Link.of(modulation), arguments) | origin)
    file.parent.mkdir(parents=True, exist_ok=True)
    files.write_atomically(file, content)


def _without_later_layers(model: Any) -> nn.Module:
    """A shipped architecture with only the layers that it runs. Another keeps all, and its stop."""
    shorter = build(type(model), model.modulation, {"layers": model.layers_run})
    whole = model.state_dict()
    weights = {
        name: whole[name][tuple(map(slice, like.shape))].clone()
        for name, like in shorter.state_dict().items()
        if name in whole
    }
    shorter.load_state_dict(weights, assign=True)
    return shorter


def read_checkpoint(model: files.PathLike) -> Checkpoint:
    """Open a checkpoint by path, or a shipped one by name."""
    if isinstance(model, str) and model.lower() in shipped_models():
        path = files.shipped("checkpoints") / f"{model.lower()}.ckpt"
    else:
        path = files.as_path(model)
    if not path.is_file():
        raise InputError(
            f"model {model} is neither a checkpoint file (such as DIR/best.ckpt) "
            f"nor a shipped model ({', '.join(shipped_models())})"
        )
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is past the limit of 2 GB for a checkpoint")
    content = path.read_bytes()
    contents = files.load_tensors(content, path)
    files.check_format(contents, path, "checkpoint", FORMAT_VERSION)
    try:
        entry = contents["model"]
        upgrade(contents)
        entry["dac"] = str(entry.get("dac") or chosen_dac(entry["phases"]).name)
        ofdm = ofdm_of_record(entry["ofdm"])
        entry["stops"] = dict(entry["stops"])
        size = entry["antennas"], entry["users"]
        check_size(*size)
        if not isinstance(entry["arguments"], dict | None):
            raise TypeError("its arguments are not a mapping")
        finite = all(weights.isfinite().all() for weights in entry["weights"].values())
        named = str(entry["architecture"]), modulation_of_record(entry)
        trained_on = entry["channels_sha256"]
    except (KeyError, IndexError, TypeError, AttributeError, RuntimeError, ValueError) as error:
        raise InputError(f"checkpoint {path} is damaged: {first_line(error)}") from error
    if not finite:
        raise InputError(f"checkpoint {path} holds NaN or infinite weights")
    return Checkpoint(*named, *size, ofdm, trained_on, path, files.sha256(content), contents)


def load_model(model: files.PathLike, architecture: Architecture | None = None) -> Any:
    """The network in a checkpoint, given its path or a shipped name such as ``"8psk"``.

    Args:
        model: The path or name.
        architecture: For a network of your own: its class, ``"module:Class"``, or a built one,
            which is copied. A checkpoint never causes an import by itself.
    """
    return read_checkpoint(model).network(architecture)
