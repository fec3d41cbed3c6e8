"""Metrics that a user passes as plain functions."""

from typing import Any

import numpy as np
from torch import Tensor

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.metrics.metric import Metric
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.statistics import Estimate
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.precoders.own_code import called

_LARGEST = 1e100  # so that squares stay finite


class BlockView:
    """What a user's metric gets of a :class:`Block`: copies, made when they are first read."""

    NAMES = "h", "s", "x", "y", "power", "modulation", "bit_errors"

    def __init__(self, block: Block) -> None:
        self._block = block

    def __getattr__(self, name: str) -> Any:
        if name not in self.NAMES:
            raise AttributeError(f"a block has {', '.join(self.NAMES)}, and no {name}")
        value = getattr(self._block, name)
        return vars(self).setdefault(name, value.clone() if isinstance(value, Tensor) else value)


class Functions(Metric):
    """Each returns a tensor with the channels first. Its other axes are averaged."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._functions = {name: f for name, f in job.metrics.items() if f is not None}
        self.batched = {name: f"metric {name}" for name in self._functions}

    @staticmethod
    def is_part_of(job: Job) -> bool:
        return any(function is not None for function in job.metrics.values())

    def rows(self) -> dict[str, int]:
        return {f"metric {name}": 1 for name in self._functions}

    def measure(self, block: Block) -> dict[str, Any]:
        return {
            f"metric {name}": block.vectors * self._mean(name, block) for name in self._functions
        }

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        return {name: tally.skewed_mean(row) for name, row in self.batched.items()}

    def _mean(self, name: str, block: Block) -> np.ndarray:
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
        return found.reshape(len(found), -1).mean(1, dtype=float)
