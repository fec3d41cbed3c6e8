"""What the rest of the package needs to know of a DAC."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from torch import Tensor

from unfolded_msm.link.arrays import parts_of

if TYPE_CHECKING:
    from unfolded_msm.link.phases import Phases


class DAC(ABC):
    """What each antenna can send."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The name that flags and files use."""

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that name it in a public call; none for the default."""
        return {"dac": self}

    @property
    def in_words(self) -> str:
        return f"{self.name} DACs"

    @property
    @abstractmethod
    def hull(self) -> "Phases":
        """The polygon that relaxes its points, in which the LP and the networks work."""

    @abstractmethod
    def round(self, x: Tensor) -> Tensor:
        """The nearest point to each complex entry. Its gradient is zero."""

    def contains(self, x: Tensor) -> bool:
        """Whether this DAC could have sent ``x``."""
        return bool((parts_of(x - self.round(x)).abs() < 1e-5).all())
