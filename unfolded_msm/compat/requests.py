"""Which arguments of a user's code seem to ask for extras, and will not get them."""

from collections.abc import Callable, Iterator
from typing import Any

from torch import nn

from unfolded_msm.compat.signatures import parameters_of
from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.impairments import estimated
from unfolded_msm.link.extras import CSI_ERROR
from unfolded_msm.link.sources import Draw, stacked
from unfolded_msm.networks.loop import UnfoldedNetwork
from unfolded_msm.networks.own_code import name_of_function

_FILLED = {"h", "s", "x", "power", "phases", "dac", "ofdm", "layer", "state", "block", "batch"}


def unmet_requests(
    precoders: dict[str, Any], others: dict[str, Any], asked: Any, first: Callable[[], Draw]
) -> Iterator[str]:
    """Warnings. Only ``precoders`` and the estimator may name ``extras``; ``first`` is a draw."""
    others = others | {"the amplifier": asked.amplifier}
    parts = (m for p in precoders.values() if isinstance(p, nn.Module) for m in p.modules())
    for network in (part for part in parts if isinstance(part, UnfoldedNetwork)):
        is_ours = type(network).iterate is UnfoldedNetwork.iterate
        layers = getattr(network, "iterations", ()) if is_ours else [network.iterate]
        for part in [*layers, network.prepare, network.initial, network.output]:
            others[f"{name_of_function(part)} in {type(network).__name__}"] = part
    if all(each is None for each in [*precoders.values(), *others.values(), asked.estimator]):
        return
    h, extras = stacked([first()])
    names = {CSI_ERROR, *estimated(asked.estimator, h, extras, asked.seed, [(0,)])[1]}
    estimator = {"the estimator": asked.estimator}, {CSI_ERROR, *extras}
    for functions, unmet in (precoders, names), (others, {*names, "extras"}), estimator:
        for who, function in functions.items():
            parameters = parameters_of(function)
            for name in sorted(parameters.keys() & unmet - _FILLED):
                text = f"{who} is never passed its argument {name}; see Extras in docs/extending.md"
                if parameters[name].default is not parameters[name].empty:
                    yield f"Warning: {text}."
                elif functions is precoders:  # a network's third argument would get the power
                    raise InputError(text)
