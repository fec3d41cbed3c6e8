"""Check a caller's channels and symbols, and bring them to one shape."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.arrays import ArrayLike, as_array, complex_tensor
from unfolded_msm.link.psk import PSK, check_psk

MAX_ANTENNAS = 4096
MAX_USERS = 512


def check_size(antennas: int, users: int) -> None:
    """Refuse an array past the stated limits."""
    check_integer("the number of antennas", antennas, 1, MAX_ANTENNAS)
    check_integer("the number of users", users, 1, MAX_USERS)


@dataclass(frozen=True, slots=True)
class Batch:
    """Checked inputs: ``h`` is ``[blocks, M, N]`` and ``s`` is ``[blocks, S, M]``."""

    h: Tensor
    s: Tensor
    shape: tuple[int, ...]
    from_numpy: bool

    def restore(self, result: Tensor) -> Any:
        """Give a ``[blocks, S, ...]`` result the caller's leading shape and array type."""
        if result.shape[:2] != self.shape:
            result = result.reshape(self.shape + result.shape[2:])
        return as_array(result) if self.from_numpy else result


def as_batch(h: ArrayLike, s: ArrayLike, psk: PSK, *, require_finite: bool = True) -> Batch:
    """Check ``h`` ``[..., M, N]`` and ``s`` ``[..., S, M]`` or ``[M]``, and broadcast them."""
    check_psk(psk)
    from_numpy = isinstance(h, np.ndarray) and isinstance(s, np.ndarray)
    h, s = complex_tensor("h", h), complex_tensor("s", s)
    if h.ndim < 2 or s.ndim < 1 or s.shape[-1] != h.shape[-2]:
        raise InputError(
            "h must be [..., users, antennas] and s [..., vectors, users], "
            f"not {list(h.shape)} and {list(s.shape)}"
        )
    users, antennas = h.shape[-2:]
    if not (0 < antennas <= MAX_ANTENNAS and 0 < users <= MAX_USERS):
        check_size(antennas, users)
    if h.device != s.device:
        raise InputError(f"h is on {h.device} but s is on {s.device}")
    _check_values(h, s, psk, require_finite)

    # The channel sets the precision: ``psk.points`` is always double.
    if s.dtype != h.dtype:
        s = s.to(h.dtype)
    vectors = tuple(s.shape[-2:-1])
    leading = tuple(h.shape[:-2])
    if s.shape[:-2] != leading:
        try:
            leading = np.broadcast_shapes(leading, s.shape[:-2])
        except ValueError:
            raise InputError(
                f"the leading axes of h {list(h.shape)} and s {list(s.shape)} do not broadcast"
            ) from None
        h, s = h.expand(*leading, users, antennas), s.expand(*leading, *(vectors or (1,)), users)
    if h.ndim != 3:
        h = h.reshape(-1, users, antennas) if h.ndim > 2 else h[None]
    if s.ndim != 3:
        s = s.reshape(h.shape[0], *(vectors or (1,)), users)
    return Batch(h, s, leading + vectors, from_numpy)


def _check_values(h: Tensor, s: Tensor, psk: PSK, require_finite: bool) -> None:
    if h.is_cpu:  # NumPy's calls cost a fifth of torch's
        with np.errstate(all="ignore"):
            finite, valid = np.isfinite(as_array(h)).all(), psk._contains(as_array(s)).all()
    else:
        finite, valid = np.bool_(h.isfinite().all().item()), np.bool_(psk._contains(s).all().item())
    if require_finite and not finite:
        raise InputError("h holds NaN or infinite entries")
    if not valid:
        stray = s[~psk._contains(s.detach())].flatten()
        raise InputError(
            f"s holds {f'{complex(stray[0]):.4g}' if len(stray) else 'a value'}, which is not a "
            f"{psk.name} point exp(j pi (2k+1)/{psk.order}), as in psk.points; "
            f"points that start on the real axis need turning by pi/{psk.order}"
        )
