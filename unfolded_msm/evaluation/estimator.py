"""What the transmitter knows of a channel, and which of a user's arguments will not get it."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.link.extras import CSI_ERROR, Extras, parameters_of, split_extras, takes_extras
from unfolded_msm.link.seeds import Stream, generator
from unfolded_msm.link.sources import Draw
from unfolded_msm.networks.loop import UnfoldedNetwork
from unfolded_msm.precoders.own_code import called, name_of_function, shaped_like

_FILLED = {"h", "s", "x", "power", "phases", "dac", "ofdm", "layer", "state", "block", "batch"}


def estimated(estimator: Any, draw: Draw, seed: int, *index: int) -> tuple[Tensor, Extras]:
    """One channel's estimate and all its extras. The seed and index decide the generator."""
    h = draw.h
    if estimator is None:
        return h, draw.extras
    if takes_extras(estimator):
        estimator = partial(estimator, extras=draw.extras.like(h))
    own_seed = int(generator(seed, Stream.ESTIMATOR, *index).integers(2**63))
    rng = torch.Generator().manual_seed(own_seed)
    before = torch.get_rng_state()
    found = called(estimator, "`estimator`", h.clone(), rng)
    if not before.equal(torch.get_rng_state()):
        warnings.warn(
            "`estimator` draws from torch's global generator, so `seed` does not fix its figures; "
            "draw from the one that it is given.",
            stacklevel=1,
        )
    found, extras = split_extras(found, "`estimator`", [], draw.extras)
    return shaped_like(h, "h", found, "`estimator`").detach(), extras


def unmet_requests(
    precoders: dict[str, Any], others: dict[str, Any], asked: Any, first: Callable[[], Draw]
) -> Iterator[str]:
    """Warnings for arguments that seem to ask for extras, and would keep their defaults.

    Only ``precoders`` and the estimator may name ``extras``. ``first`` draws a channel.
    """
    others = others | {"the amplifier": asked.amplifier}
    for network in (each for each in precoders.values() if isinstance(each, UnfoldedNetwork)):
        is_ours = type(network).iterate is UnfoldedNetwork.iterate
        layers = getattr(network, "iterations", ()) if is_ours else [network.iterate]
        others |= {f"the layer {name_of_function(layer)}": layer for layer in layers}
    if all(each is None for each in [*precoders.values(), *others.values(), asked.estimator]):
        return
    draw = first()
    names = {CSI_ERROR, *estimated(asked.estimator, draw, asked.seed, 0)[1]}
    estimator = {"the estimator": asked.estimator}, {CSI_ERROR, *draw.extras}
    for functions, unmet in (precoders, names), (others, {*names, "extras"}), estimator:
        for who, function in functions.items():
            parameters = parameters_of(function)
            for name in sorted(parameters.keys() & unmet - _FILLED):
                text = f"{who} is never passed its argument {name}; see Extras in docs/extending.md"
                if parameters[name].default is not parameters[name].empty:
                    yield f"Warning: {text}."
                elif functions is precoders:  # a network's third argument would get the power
                    raise InputError(text)
