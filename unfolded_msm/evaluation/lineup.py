"""From the names and objects that a sweep is given to its precoders."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from torch import nn

from unfolded_msm.compat.finished import Probe
from unfolded_msm.errors import InputError
from unfolded_msm.link.link import Link
from unfolded_msm.networks.architectures import name_of
from unfolded_msm.networks.checkpoint import Architecture, Checkpoint, read_checkpoint
from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.network import Network
from unfolded_msm.precoders.own import adopt
from unfolded_msm.precoders.table import Model, base_precoder, refined, shipped_model
from unfolded_msm.settings.of_precoders import NETWORKS, Name, float_form

Precoders = str | Iterable[str] | Mapping[str, Any]


class Loaded(NamedTuple):
    """A network, and what a result records of it."""

    network: nn.Module
    record: dict[str, str]

    @classmethod
    def of(cls, model: Model | Checkpoint, architecture: Architecture | None = None) -> "Loaded":
        if isinstance(model, nn.Module):
            return cls(model, {"architecture": name_of(type(model))})
        stored = model if isinstance(model, Checkpoint) else read_checkpoint(model)
        record = {
            "architecture": stored.architecture,
            "file": stored.path.name,
            "sha256": stored.sha256,
        }
        return cls(stored.network(architecture), record)

    def record_in(self, precoder: Method) -> dict[str, Any]:
        """The record, with the number of layers that this precoder runs, where that is known."""
        layers = precoder.unrefined.iterations
        return self.record | ({"layers": layers} if layers else {})

    def serves(self, names: Iterable[str]) -> str:
        """Of the precoders named: that of its architecture if it is there, or else ``unfolded``."""
        own = self.record["architecture"]
        return own if own in NETWORKS and own in map(model_slot, names) else Network.name


def model_slot(name: str) -> str:
    """Precoders with the same slot run the same model: a network, its refinements and integers."""
    return float_form(Name.of(name).base)


class Choice(NamedTuple):
    """A learned precoder's name, with the network that it is to run."""

    name: str
    model: Loaded


def line_up(
    precoders: Precoders, link: Link, model: Model | None, probe: Probe
) -> tuple[dict[str, Method], dict[str, dict[str, Any]]]:
    """The precoders by label, and the records of the networks among them.

    ``name`` and its refinements share one base, which is then solved once.
    """
    pairs = _labelled(precoders)
    names = [choice for _, choice in pairs if isinstance(choice, str)]
    networks: dict[str, Loaded] = {}
    if model is not None and any(Name.of(name).base in NETWORKS for name in names):
        given = Loaded.of(model)
        networks[given.serves(names)] = given
        if given.serves(names) not in map(model_slot, names):
            warnings.warn("No curve uses `model`; add unfolded to the precoders.", stacklevel=2)

    built, records, bases = {}, {}, dict[tuple[str, int | None, int], Method]()
    for label, choice in pairs:
        if not isinstance(choice, str | Choice):
            built[label] = adopted = adopt(choice, label, link, probe)
            if isinstance(inner := adopted.unrefined, Network):
                records[label] = Loaded.of(inner.model).record_in(inner) | inner.record
            continue
        name = Name.of(choice if isinstance(choice, str) else choice.name)
        slot = float_form(name.base)
        if isinstance(choice, str) and slot in NETWORKS and slot not in networks:
            networks[slot] = Loaded.of(shipped_model(name.base, link.modulation))
        loaded = networks.get(slot) if isinstance(choice, str) else choice.model
        network = loaded.network if loaded else None
        if (key := (name.base, name.iterations, id(network))) not in bases:
            bases[key] = base_precoder(name, link, network, probe)
        built[label] = refined(bases[key], name)
        if loaded:
            records[label] = loaded.record_in(built[label])
    return built, records


def _labelled(precoders: Precoders) -> list[tuple[str, Any]]:
    listed = [precoders] if isinstance(precoders, str) else precoders
    pairs: list[tuple[str, Any]] = []
    if isinstance(listed, Iterable):
        pairs = list(listed.items()) if isinstance(listed, Mapping) else [(n, n) for n in listed]
    if not pairs or not all(isinstance(n, str) and n.isprintable() and n for n, _ in pairs):
        raise InputError("precoders must be names, or a dict from labels to names or callables")
    return pairs
