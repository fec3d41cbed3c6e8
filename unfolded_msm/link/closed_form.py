"""What ``PSK`` and ``QAM`` share: their order alone decides them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from unfolded_msm.link.constellation import Constellation


@dataclass(frozen=True)
class ClosedForm(Constellation):
    """A subclass of these with other ``points`` counts as a plain constellation of those points."""

    order: int

    @cached_property
    def point_array(self) -> np.ndarray:
        return self.native_points()

    @property
    def has_exact_errors(self) -> bool:
        return True

    @property
    def record(self) -> dict[str, Any] | None:
        return None if self._is_shipped else {"labels": np.asarray(self.labels).tolist()}

    def in_effect(self) -> Constellation:
        return self if self._is_shipped else super().in_effect()

    @property
    def _is_shipped(self) -> bool:
        return type(self).__module__.startswith("unfolded_msm.")
