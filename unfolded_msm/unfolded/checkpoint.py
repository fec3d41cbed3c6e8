"""The checkpoint format: plain tensors and containers, so that loading runs no code."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from unfolded_msm import __version__, files
from unfolded_msm.errors import InputError, first_line
from unfolded_msm.link.inputs import check_size
from unfolded_msm.link.psk import PSK
from unfolded_msm.unfolded.network import UnfoldedMSM

FORMAT_VERSION = 1
_MAX_BYTES = 2**26


@dataclass(frozen=True)
class Checkpoint:
    """An opened checkpoint.

    Attributes:
        antennas: With ``users``, the main size it was trained at.
        channels_sha256: Identifies the channel file it was trained on, if any.
        contents: Everything in the file, the training state included.
    """

    network: UnfoldedMSM
    antennas: int
    users: int
    channels_sha256: str | None
    path: Path
    sha256: str
    contents: dict[str, Any]


def shipped_models() -> list[str]:
    """The names that ``model=`` accepts in place of a path."""
    return sorted(path.stem for path in files.shipped("checkpoints").glob("*.ckpt"))


def model_entries(
    network: UnfoldedMSM, antennas: int, users: int, channels_sha256: str | None
) -> dict[str, Any]:
    """The part of a checkpoint that evaluation needs."""
    model = {
        "modulation": network.psk.name,
        "antennas": antennas,
        "users": users,
        "channels_sha256": channels_sha256,
        "weights": {name: value.detach().cpu() for name, value in network.state_dict().items()},
    }
    return {
        **files.format_header("checkpoint", FORMAT_VERSION),
        "version": __version__,
        "model": model,
    }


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
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is not an unfolded-msm checkpoint: it is larger than 64 MB")
    content = path.read_bytes()
    contents = files.load_tensors(content, path)
    files.check_format(contents, path, "checkpoint", FORMAT_VERSION)
    try:
        entry = contents["model"]
        network = UnfoldedMSM(PSK.from_name(entry["modulation"]), len(entry["weights"]["steps"][0]))
        network.load_state_dict(entry["weights"])
        size = entry["antennas"], entry["users"]
        check_size(*size)
        trained_on = entry["channels_sha256"]
    except (KeyError, IndexError, TypeError, RuntimeError, InputError) as error:
        raise InputError(f"checkpoint {path} is damaged: {first_line(error)}") from error
    if not all(torch.isfinite(weights).all() for weights in network.parameters()):
        raise InputError(f"checkpoint {path} holds NaN or infinite weights")
    return Checkpoint(network, *size, trained_on, path, files.sha256(content), contents)


def load_model(model: files.PathLike) -> UnfoldedMSM:
    """The network in a checkpoint, given its path or a shipped name such as ``"8psk"``."""
    return read_checkpoint(model).network
