"""Decide which axes of a stored array are the draws, the users and the antennas."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.array_files import Source, read_array, source_name
from unfolded_msm.link.inputs import MAX_USERS

AXES = ("draws", "users", "antennas")


def read_channel_array(
    source: Source, key: str | None, axes: str | Sequence[str] | None, users: int | None = None
) -> tuple[np.ndarray, list[str]]:
    """A file's channels as ``[draws, users, antennas]``, and sentences on how they were read."""
    if users is not None:
        check_integer("the number of users", users, 1, MAX_USERS)
    array, name = read_array(source, key, "channel")
    stored = f"{name} in {source_name(source)} ({' x '.join(map(str, array.shape))})"
    doubts = []
    if not array.imag.any():
        doubts.append(
            "Warning: every entry is real. If the imaginary parts are stored apart, join them: "
            "--channel-key REAL,IMAGINARY does so for two arrays."
        )
    if axes is None:
        # A trailing 1 is MATLAB's single draw; elsewhere in three axes a 1 is meant.
        if not (array.ndim == 2 or (array.ndim == 3 and array.shape[2] > 1)):
            array = array.squeeze()
        names = _default_names(array.shape, stored)
        is_matlab = source_name(source).lower().endswith(".mat")
        if is_matlab and array.ndim == 3 and 1 < len(array) < array.shape[1]:
            doubts.append(
                "Warning: if the file has MATLAB's usual order, with the users first, "
                "pass --channel-axes users,antennas,draws."
            )
    else:
        names = [a.strip().lower() for a in (axes.split(",") if isinstance(axes, str) else axes)]
        if set(names) - set(AXES) or names.count("users") != 1 or names.count("antennas") != 1:
            raise InputError(
                f"--channel-axes {','.join(names)} must name users and antennas once each, "
                "and any other axis draws"
            )
        if users and names == list(AXES) and array.ndim == 2 and len(array) % users == 0:
            array = array.reshape(-1, users, array.shape[1])  # a table stacks its draws
    array = np.moveaxis(array, _locate(array.shape, names, stored), (-2, -1))
    array = np.ascontiguousarray(array, complex).reshape(-1, *array.shape[-2:])
    counts = (
        f"{n} {axis[:-1] if n == 1 else axis}" for n, axis in zip(array.shape, AXES, strict=True)
    )
    return array, [f"Read {stored} as {','.join(names)}: {', '.join(counts)}.", *doubts]


def _default_names(shape: tuple[int, ...], stored: str) -> list[str]:
    if len(shape) not in (2, 3):
        raise InputError(f"name the axes of {stored} with --channel-axes, from {', '.join(AXES)}")
    names = list(AXES[-len(shape) :])
    if shape[-2] > shape[-1]:
        mend = ",".join([*names[:-2], "antennas", "users"])
        if len(shape) == 3:
            mend = f"users,antennas,draws (MATLAB's order) or {mend}"
        else:
            mend += ", or draws,users,antennas with --users if its rows stack the draws"
        raise InputError(
            f"{stored} read as {','.join(names)} has more users than antennas; "
            f"name its axes, for example --channel-axes {mend}"
        )
    return names


def _locate(shape: tuple[int, ...], names: list[str], stored: str) -> tuple[int, int]:
    """The axes of the users and antennas, where axes of length one may have been left unnamed."""
    named = names.index("users"), names.index("antennas")
    if len(shape) == len(names):
        return named

    def thirds(items: Sequence[object], cuts: Sequence[int]) -> list[Sequence[object]]:
        return [items[: min(cuts)], items[min(cuts) + 1 : max(cuts)], items[max(cuts) + 1 :]]

    def fits(axes: tuple[int, int]) -> bool:
        # MATLAB drops trailing axes of length one, so the last draws may be missing.
        lengths = thirds((*shape, *[1] * len(names)), axes)
        return (axes[0] < axes[1]) == (named[0] < named[1]) and all(
            len(found) - found.count(1) <= len(draws) <= len(found)
            for found, draws in zip(lengths, thirds(names, named), strict=True)
        )

    # Which of several axes of length one is taken makes no difference.
    readings = {
        tuple(axis if shape[axis] > 1 else None for axis in axes): axes
        for axes in filter(fits, permutations(range(len(shape)), 2))
    }
    choices = [axes for axes in readings.values() if shape[axes[1]] > 1] or [*readings.values()]
    if not choices:
        raise InputError(f"{stored} does not have the {len(names)} axes {','.join(names)}")
    if len(choices) > 1:
        sizes = " or ".join(f"{shape[m]} users and {shape[n]} antennas" for m, n in choices[:3])
        raise InputError(
            f"{stored} read as {','.join(names)} could have {sizes}; name all {len(shape)} axes "
            "in --channel-axes, calling the spare ones draws"
        )
    return choices[0]
