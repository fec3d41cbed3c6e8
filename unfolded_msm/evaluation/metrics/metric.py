"""The interface that every metric shares."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from unfolded_msm.evaluation.job import Job
from unfolded_msm.evaluation.reception import Block
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.results.statistics import Estimate


class Metric(ABC):
    """Turns each block into sums, and the sums of all channels into figures.

    Attributes:
        names: Those of its figures, which ``results/measures.py`` labels.
        uses_power: If not, it is measured once for each x.
        is_soft: It reads ``block.llr``.
        is_framed: It needs blocks that are whole frames.
        record: What it adds to the result's settings.
        batched: The rows, by their figures' names, that are also kept for each batch of channels.
        peaks: The rows of which a channel keeps its blocks' largest, in place of their sum.
    """

    names: ClassVar[tuple[str, ...]] = ()
    uses_power: ClassVar[bool] = True
    is_soft: ClassVar[bool] = False
    is_framed: ClassVar[bool] = False
    record: Mapping[str, Any] = {}
    batched: Mapping[str, str] = {}
    peaks: tuple[str, ...] = ()

    def __init__(self, job: Job) -> None:
        self.job = job

    @staticmethod
    def is_part_of(job: Job) -> bool:
        """Whether these settings call for it, even if ``metrics`` does not name it."""
        return False

    @abstractmethod
    def rows(self) -> dict[str, int]:
        """How many sums it keeps under each name."""

    @abstractmethod
    def measure(self, block: Block) -> dict[str, Any]:
        """Each channel's sums over the block's vectors, ``[B, rows]``. Those left out are zero."""

    def close(self, sums: dict[str, np.ndarray]) -> None:  # noqa: B027
        """Work out, in place, those of a channel's sums that need all of its blocks."""

    def check(self, tally: Tally) -> None:  # noqa: B027
        """Stop the run, after any channel, if something is wrong."""

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        """Its figures at every point, after any places of a profile. NaN is "not measured"."""
        return {name: tally.mean(name) for name in self.names}

    def counts(self, tally: Tally) -> dict[str, np.ndarray]:
        """Further fields of each point."""
        return {}

    def notes(self, tally: Tally) -> list[str]:
        """Warnings to keep with the result."""
        return []
