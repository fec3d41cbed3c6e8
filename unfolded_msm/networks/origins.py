"""What a network in memory was trained for, as its training or its checkpoint said."""

import warnings
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.levels import Unquantized
from unfolded_msm.link.link import Link
from unfolded_msm.link.modulations import modulation_of_record
from unfolded_msm.networks.loop import UnfoldedNetwork

_ORIGINS: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()


def _shared_by_cuts(model: nn.Module) -> Any:
    """An object that a network has in common with its ``first(k)``, and with no other."""
    return model.built_with if isinstance(model, UnfoldedNetwork) else model


def note_origin(model: nn.Module, description: dict[str, Any]) -> None:
    """Remember what a network was trained for, without touching the user's object."""
    origin = {name: value for name, value in description.items() if name != "weights"}
    _ORIGINS[_shared_by_cuts(model)] = origin


def origin_of(model: nn.Module) -> dict[str, Any]:
    """What :func:`note_origin` was told of a network; empty if nothing."""
    return _ORIGINS.get(_shared_by_cuts(model), {})


def trained_for(model: nn.Module) -> Constellation | None:
    """The modulation that a network was trained for or loaded with, if known."""
    origin = origin_of(model)
    return modulation_of_record(origin) if origin else None


def trained_on(model: nn.Module) -> str | None:
    """The digest of the channel file or array that trained a network, if one did."""
    return origin_of(model).get("channels_sha256")


def warn_of_other_dac(model: nn.Module, link: Link) -> None:
    """The same weights serve any phases, but not levels or ideal DACs."""
    origin, used = origin_of(model), link.record
    if used["dac"] == Unquantized.name and not getattr(model, "one_bit", True):
        return
    if isinstance(model, UnfoldedNetwork) and model.knows_dac(link):
        return
    if origin and origin["dac"] != used["dac"] and None in (origin["phases"], used["phases"]):
        warnings.warn(
            f"{type(model).__name__} was trained for {origin['dac']} DACs, and runs here with "
            f"{used['dac']} ones; see `dac`.",
            stacklevel=2,
        )
