"""What the transmitter knows of a channel, from a user's estimator."""

import warnings
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.link.arrays import complex_tensor
from unfolded_msm.link.seeds import Stream, generator
from unfolded_msm.precoders.own_code import called


def estimated(estimator: Any, h: Tensor, seed: int, *index: int) -> Tensor:
    """Of one channel, ``[M, N]`` or ``[F, M, N]``. The seed and index decide its generator."""
    if estimator is None:
        return h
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
    found = complex_tensor("what `estimator` returns", found).detach().resolve_conj().to(h)
    if found.shape != h.shape:
        raise InputError(f"`estimator` returned {list(found.shape)}, not {list(h.shape)} as h is")
    if not found.isfinite().all():
        raise InputError("`estimator` returned NaN or infinite entries")
    return found
