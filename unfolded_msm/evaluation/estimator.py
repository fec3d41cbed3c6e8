"""What the transmitter knows of a channel, from a user's estimator."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.link.extras import Extras, parameters_of, split_extras
from unfolded_msm.link.seeds import Stream, generator
from unfolded_msm.link.sources import Draw
from unfolded_msm.precoders.own_code import called, shaped_like


def estimated(estimator: Any, draw: Draw, seed: int, *index: int) -> tuple[Tensor, Extras]:
    """One channel's estimate and all its extras. The seed and index decide the generator."""
    h = draw.h
    if estimator is None:
        return h, draw.extras
    if "extras" in parameters_of(estimator):
        estimator = partial(estimator, extras=draw.extras.like(h))
    rng = torch.Generator().manual_seed(
        int(generator(seed, Stream.ESTIMATOR, *index).integers(2**63))
    )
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
