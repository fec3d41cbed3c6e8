"""Metrics that a user passes as plain functions."""

from typing import Any

import numpy as np
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metric_names import function_of
from unfolded_msm.evaluation.metrics.metric import Metric
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.networks.own_code import called
from unfolded_msm.networks.passing_on import passing_on
from unfolded_msm.results.statistics import LEAST_CHANNELS, Estimate

_LARGEST = 1e100  # so that squares stay finite


class BlockView:
    """What a user's metric gets: one precoder at one power, on B channels. All are copies.

    Attributes:
        h: The true channels, ``[B, M, N]``; with OFDM ``[B, F, M, N]``.
        s: The symbols, without pilots, ``[B, S, M]``; with OFDM ``[B, S, F, M]``.
        x: What is radiated, after any amplifier, ``[B, S, N]``; with OFDM ``[B, S, T, N]``.
        y: What the users receive at that power, without noise, in the shape of ``s``.
        bit_errors: Each symbol's wrong bits, expected or counted, in that shape too.
        power: P, linear. ``modulation`` is the constellation.
        extras: A dict of tensors ``[B, ...]``.
    """

    NAMES = "h", "s", "x", "y", "power", "modulation", "bit_errors", "extras"

    def __init__(self, block: Block) -> None:
        self._block = block

    def __getattr__(self, name: str) -> Any:
        if name not in self.NAMES:
            raise AttributeError(f"a block has {', '.join(self.NAMES)}, and no {name}")
        value = getattr(self._block, name)
        value = value.like(self._block.h) if name == "extras" else value
        return vars(self).setdefault(name, value.clone() if isinstance(value, Tensor) else value)


class Functions(Metric):
    """Each returns a tensor, channels first. All else is averaged, but a profile's places."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._functions = {name: function_of(f) for name, f in job.metrics.items() if f is not None}
        self._places = {name: len(profile.axis) for name, profile in job.profiles.items()}
        self.batched = {n: f"metric {n}" for n in self._functions if n not in self._places}

    @staticmethod
    def is_part_of(job: Job) -> bool:
        return any(function is not None for function in job.metrics.values())

    def rows(self) -> dict[str, int]:
        rows = {f"metric {name}": self._places.get(name, 1) for name in self._functions}
        return rows | {f"size of {name}": places for name, places in self._places.items()}

    def measure(self, block: Block) -> dict[str, Any]:
        return {
            f"metric {name}": block.vectors * self._mean(name, block) for name in self._functions
        }

    def close(self, sums: dict[str, np.ndarray]) -> None:
        for name in self._places:
            sums[f"size of {name}"][:] = abs(sums[f"metric {name}"])

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        found = {name: tally.skewed_mean(row) for name, row in self.batched.items()}
        for name in self._places:
            size, every = f"size of {name}", slice(None)
            carrying = tally.total(size, every) ** 2 / (tally.channel_squares(size, every) + 1e-300)
            mean = tally.marked_if_short(tally.mean(f"metric {name}", every))
            found[name] = mean._replace(reliable=mean.reliable & (carrying >= LEAST_CHANNELS))
        return found

    def _mean(self, name: str, block: Block) -> np.ndarray:
        with passing_on(extras=block.extras):
            found = called(self._functions[name], f"the metric {name}", BlockView(block))
        if isinstance(found, Tensor):
            found = (found if found.is_complex() else found.double()).numpy(force=True)
        is_real = isinstance(found, np.ndarray) and found.dtype.kind in "biuf"
        if not is_real or found.shape[:1] != (len(block.h),) or not found.size:
            what = f"{found.dtype} {list(found.shape)}" if hasattr(found, "dtype") else repr(found)
            raise InputError(
                f"the metric {name} returned {what[:60]}, not a real tensor with the block's "
                f"{len(block.h)} channels along its first axis"
            )
        if not (abs(found.astype(float)) < _LARGEST).all():
            raise InputError(f"the metric {name} returned NaN, or values past {_LARGEST:g}")
        if name in self._places and found.shape[1:][-1:] != (self._places[name],):
            raise InputError(
                f"the profile {name} returned {list(found.shape)}, which must end with the "
                f"{self._places[name]} places of its axis"
            )
        return found.reshape(len(found), -1, self._places.get(name, 1)).mean(1, dtype=float)
