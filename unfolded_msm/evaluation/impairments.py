"""A link's impairments: the estimator before the precoder, and the amplifier after the DACs."""

import re
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_msm.compat.signatures import takes_extras
from unfolded_msm.errors import InputError, as_function, check_number
from unfolded_msm.link.extras import Extras, split_extras
from unfolded_msm.link.seeds import Stream, generator
from unfolded_msm.link.sources import Draw, Known, stacked
from unfolded_msm.networks.own_code import called, name_of_function, shaped_like
from unfolded_msm.settings.of_links import Impairments


@dataclass(frozen=True)
class Rapp:
    """Rapp's solid-state amplifier: ``x / (1 + |x / A|^(2 p))^(1 / (2 p))``. It keeps the phase.

    Args:
        back_off_db: Its saturation power ``A^2`` over the mean power of its input, which is one.
        smoothness: p. At 1 it compresses early, and as p grows it only clips.
    """

    back_off_db: float
    smoothness: float = 2.0

    def __post_init__(self) -> None:
        for name, limits in [("back_off_db", (-100, 100)), ("smoothness", (0.1, 1e6))]:
            check_number(name, getattr(self, name), *limits)
            object.__setattr__(self, name, float(getattr(self, name)) + 0)

    def __call__(self, x: Any) -> Tensor:
        x = torch.as_tensor(x)
        drive, p = x.abs().square() / 10 ** (self.back_off_db / 10), self.smoothness
        log_drive = drive.clamp(min=1e-30).log()  # drive^p itself may overflow
        return x * (-(p * log_drive).logaddexp(drive.new_zeros(())) / (2 * p)).exp()


def impairments_of(asked: Impairments) -> dict[str, Any]:
    """Those that are given, as functions. An amplifier may have a name such as ``rapp@3,2``."""
    given = Impairments.among(vars(asked))
    if isinstance(name := asked.amplifier, str | type) and ":" not in str(name):
        if not (match := re.fullmatch(r"rapp@(-?\d*\.?\d+)(?:,(\d*\.?\d+))?", str(name))):
            raise InputError(f"`amplifier` is a function of x, rapp@DB or rapp@DB,P; not {name}")
        given["amplifier"] = Rapp(*(float(number) for number in match.groups() if number))
    return {name: as_function(f, f"`{name}`") for name, f in given.items() if f is not None}


def amplifier_name(amplifier: Any) -> str | None:
    """For records and titles."""
    if type(amplifier) is Rapp:
        return f"Rapp ({amplifier.back_off_db:g} dB back-off, p = {amplifier.smoothness:g})"
    return None if amplifier is None else name_of_function(amplifier)


def radiated(amplifier: Any, x: Tensor) -> Tensor:
    """From x at unit mean power, ``[B, S, N]`` or ``[B, S, T, N]``. Nothing rescales the result."""
    if amplifier is None or not x.isfinite().all():  # the caller names the source of that
        return x
    return shaped_like(x, "x", called(amplifier, "`amplifier`", x.clone()), "`amplifier`")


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
