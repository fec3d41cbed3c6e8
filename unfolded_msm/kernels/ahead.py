"""Compile the kernels that every link shares in a second process, while a command starts.

Numba compiles one function at a time in a process. The command's own is left with the iteration,
whose code depends on the link. Run as a module, this is the second process.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from unfolded_msm.kernels import error_rates_kernel, qwf_kernel, simplex_kernel
from unfolded_msm.kernels.compiling import is_missing, left_to
from unfolded_msm.kernels.threads import usable_cores

_SHARED = error_rates_kernel.expected_errors, simplex_kernel.solve_range, qwf_kernel.precode


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Starts nothing once they are cached. If the process fails, the caller compiles as usual."""
    missing = [kernel for kernel in _SHARED if is_missing(kernel)]
    if not missing or usable_cores() < 2:
        yield
        return
    command, silent = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
    folders = str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")  # this copy comes first
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, folders))}
    process = subprocess.Popen(command, env=environment, stdin=silent, stdout=silent, stderr=silent)
    try:
        with left_to(lambda: process.poll() is None, missing):
            yield
    finally:
        process.kill()
        process.wait()


def _compile() -> None:
    """Call each kernel on no vectors, in the order in which a sweep is likely to need them."""
    h, s = np.empty((0, 1, 1), complex), np.empty((0, 1, 1), complex)
    tables = error_rates_kernel.Tables(
        np.empty(0, complex), np.empty((0, 2)), np.empty((0, 2, 0)), np.empty((0, 2, 0), complex)
    )
    y, sent = np.empty((0, 1), complex), np.empty((0, 1), np.int64)
    error_rates_kernel.expected_errors(y, sent, np.empty(0), tables, np.empty((0, 2, 0)))

    normal, pinned = np.empty((0, 1, 2), complex), np.empty((0, 1, 2), bool)
    arguments = simplex_kernel.arguments_of(h, normal, pinned, s.astype(np.complex64), 0)
    simplex_kernel.solve_range(0, 0, *arguments)
    qwf_kernel.precode(h, s, np.empty(0), True, np.empty((0, 0, 1, 1), complex))


if __name__ == "__main__":
    _compile()
