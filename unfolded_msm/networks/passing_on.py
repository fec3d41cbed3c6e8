"""What a sweep or a training knows, for the networks and precoders inside a user's code."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from unfolded_msm.link.arrays import ArrayLike
from unfolded_msm.link.extras import CSI_ERROR, Extras
from unfolded_msm.link.link import Link


class _Call(threading.local):
    """What a sweep or a training is calling a user's code for, on this thread."""

    def __init__(self) -> None:  # with defaults in the class, torch.compile fails a second time
        self.link: Link | None = None
        self.power: Tensor | None = None
        self.shapes: tuple[int, ...] = ()
        self.extras: Extras | None = None


outer_call = _Call()


def last_axes(h: ArrayLike, s: ArrayLike) -> tuple[int, ...]:
    return *h.shape[-3:], *s.shape[-2:]


@contextmanager
def passing_on(**known: Any) -> Iterator[None]:
    """For the time of a call, as the user's code may not pass them on itself."""
    before = {name: getattr(outer_call, name) for name in known}
    vars(outer_call).update(known)
    try:
        yield
    finally:
        vars(outer_call).update(before)


def called_on(link: Link, h: Tensor, s: Tensor, power: Tensor | None, extras: Extras) -> Any:
    return passing_on(link=link, power=power, shapes=last_axes(h, s), extras=extras)


def extras_for(h: Tensor, given: Extras | None) -> Extras:
    """Those given, and any passed on for as many channels. Only outside a run is the error 0."""
    if CSI_ERROR in (given := given or Extras()):
        return given
    if (passed := outer_call.extras) is None:
        return given.with_error(0.0, h)
    fits = CSI_ERROR in passed and passed[CSI_ERROR].shape[:1] == h.shape[:1]
    return Extras({**passed.like(h), **given}) if fits else given
