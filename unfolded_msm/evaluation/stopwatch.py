"""Time a call, without the time that this thread spends compiling or loading kernels."""

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from numba.core import event
from torch import Tensor

from unfolded_msm import twins


class _Paused(threading.local):
    seconds, depth, since = 0.0, 0, 0.0


_paused = _Paused()


class _Compiler(event.Listener):
    """Numba takes one lock, again and again, for all such work."""

    def on_start(self, _: Any) -> None:
        _paused.since = _paused.since if _paused.depth else time.perf_counter()
        _paused.depth += 1

    def on_end(self, _: Any) -> None:
        _paused.depth -= 1
        _paused.seconds += 0 if _paused.depth else time.perf_counter() - _paused.since


event.register("numba:compiler_lock", _Compiler())


class Time(NamedTuple):
    """Seconds, and how often a compiled kernel was called in them."""

    seconds: float = 0.0
    kernel_calls: int = 0

    def plus(self, other: "Time") -> "Time":
        return Time(self.seconds + other.seconds, self.kernel_calls + other.kernel_calls)


def timed(call: Callable[..., Tensor], *arguments: Any) -> tuple[Tensor, Time]:
    """Its result, and the time that it took."""
    began, calls = time.perf_counter() - _paused.seconds, twins.kernel_calls()
    x = call(*arguments)
    if not x.is_cpu:  # wait for the device
        x.flatten()[:1].cpu()
    return x, Time(time.perf_counter() - _paused.seconds - began, twins.kernel_calls() - calls)
