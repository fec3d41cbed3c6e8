"""Architectures by name."""

import inspect
from typing import Any

from torch import nn

from unfolded_msm.errors import InputError, first_line, import_object
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.seeds import seeded_torch
from unfolded_msm.networks.admm import UnfoldedADMM
from unfolded_msm.networks.c2po import LearnedC2PO
from unfolded_msm.networks.msm import UnfoldedMSM
from unfolded_msm.networks.snr import UnfoldedSNR

ARCHITECTURES: dict[str, type[nn.Module]] = {
    kind.architecture: kind for kind in (UnfoldedMSM, UnfoldedADMM, UnfoldedSNR, LearnedC2PO)
}


def architecture_named(name: str) -> type[nn.Module]:
    """A shipped architecture, or the class that a user names as ``module:Class``."""
    if name in ARCHITECTURES:
        return ARCHITECTURES[name]
    if ":" not in name:
        known = ", ".join(ARCHITECTURES)
        raise InputError(
            f"unknown architecture {name!r}; choose from {known}, or give module:Class"
        )
    found = import_object(name, "architecture")
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise InputError(f"architecture {name} must be a subclass of torch.nn.Module")
    return found


def name_of(kind: type[nn.Module]) -> str:
    """The inverse of :func:`architecture_named`. A subclass is an architecture of its own."""
    shipped = [name for name, known in ARCHITECTURES.items() if known is kind]
    return shipped[0] if shipped else f"{kind.__module__}:{kind.__qualname__}"


def build(
    kind: type[nn.Module], modulation: Constellation, arguments: dict[str, Any], seed: int = 0
) -> nn.Module:
    """``kind(modulation, **arguments)``, with its random first weights decided by the seed."""
    parameters = list(inspect.signature(kind).parameters)
    first = [modulation] if parameters and parameters[0] not in arguments else []
    try:
        with seeded_torch(seed):
            return kind(*first, **arguments)
    except InputError:
        raise
    except Exception as error:
        listed = ", ".join(["modulation", *(f"{k}={v!r}" for k, v in arguments.items())])
        raise InputError(f"{kind.__name__}({listed}) failed: {first_line(error)}") from error
