"""What the transmitter knows of its channels, from a user's estimator."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.link.extras import Extras, split_extras, takes_extras
from unfolded_msm.link.seeds import Stream, generator
from unfolded_msm.link.sources import Draw, Known, stacked
from unfolded_msm.precoders.own_code import called, shaped_like


def estimated(estimator: Any, h: Tensor, extras: Extras, seed: int, indices: Any) -> Known:
    """The channels' estimates and all their extras. Each has an index for its own generator."""
    if estimator is None:
        return h, extras
    is_told, before, estimates = takes_extras(estimator), torch.get_rng_state(), []
    for at, index in enumerate(indices):
        told = partial(estimator, extras=extras.of(at).like(h)) if is_told else estimator
        own_seed = int(generator(seed, Stream.ESTIMATOR, *index).integers(2**63))
        found = called(told, "`estimator`", h[at].clone(), torch.Generator().manual_seed(own_seed))
        found, more = split_extras(found, "`estimator`", [], extras.of(at))
        found = shaped_like(h[at], "h", found, "`estimator`").detach()
        estimates.append(Draw(found.clone(), None, more))  # it may write the next in the same place
    if not before.equal(torch.get_rng_state()):
        warnings.warn(
            "`estimator` draws from torch's global generator, so `seed` does not fix its figures; "
            "draw from the one that it is given.",
            stacklevel=1,
        )
    return stacked(estimates)
