"""What a training does, step by step."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from unfolded_msm.errors import InputError, check_choice, check_integer, check_number
from unfolded_msm.settings.of_training import StageSettings
from unfolded_msm.training.losses import ber_loss, imitation_loss

Loss = Callable[[Tensor, Any], Tensor]

_WARM_UP = 0.05
# Low power, the waterfall, and the rare bad vectors that make a floor.
_POLISH_DEVIATIONS = (1.0, 3.5, 8.0)


@dataclass(frozen=True)
class Stage:
    """Some steps of Adam on one loss, with one triangular cycle of the learning rate.

    Attributes:
        loss: ``loss(x, batch)``: a tensor, with one value or one for each channel.
        steps: How many.
        rate: The peak learning rate.
        gradient: ``"backprop"``; or ``"search"``, which estimates it by moving the weights at
            random. The loss then gets the rounded x, and need not be differentiable.
        name: For TensorBoard; by default the loss's.
        every_layer: The loss gets each layer's x along a first axis. For an ``UnfoldedNetwork``.
        gradient_decay: Scales the gradient that passes back through each of its layers.
        radius: How far the search moves each weight.
    """

    loss: Loss
    steps: int = 1000
    rate: float = 0.01
    gradient: str = "backprop"
    _: KW_ONLY
    name: str = ""
    every_layer: bool = False
    gradient_decay: float = 1.0
    radius: float = 0.05

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise InputError(f"a stage's loss must be a function loss(x, batch), not {self.loss!r}")
        check_integer("a stage's steps", self.steps, 0, 10**8)
        check_number("a stage's rate", self.rate, 0, 1e30)
        check_choice("a stage's gradient", self.gradient, ("backprop", "search"))
        check_number("gradient_decay", self.gradient_decay, 0, 1)
        check_number("a stage's radius", self.radius, 1e-12, 1e6)
        if self.every_layer and self.gradient == "search":
            raise InputError("the search sees only the last layer; leave out every_layer")
        if not self.name:
            function = self.loss.func if isinstance(self.loss, partial) else self.loss
            object.__setattr__(self, "name", getattr(function, "__name__", type(function).__name__))
        for field in fields(self)[1:]:  # a checkpoint that holds NumPy's numbers cannot be loaded
            object.__setattr__(self, field.name, field.type(getattr(self, field.name)))  # type: ignore[operator]


def stages_of(settings: StageSettings) -> list[Stage]:
    """Imitate the LP, tune for BER, then polish on hard decisions: those that are on."""
    (imitate, tune, polish), rate = settings.stage_lengths().values(), settings.learning_rate
    decay, at_levels = settings.gradient_decay, partial(ber_loss, deviations=_POLISH_DEVIATIONS)
    stages = [
        Stage(imitation_loss, imitate, rate, name="imitate"),
        Stage(ber_loss, tune, rate * settings.tune_rate, name="tune", gradient_decay=decay),
        Stage(at_levels, polish, rate, "search", name="polish"),
    ]
    return [stage for stage in stages if getattr(settings, stage.name)]


class StageProgress(NamedTuple):
    """Where a step lies: its stage, and how many of the stage's steps came before it."""

    stage: Stage
    done: int

    @property
    def rate(self) -> float:
        progress = (self.done + 0.5) / self.stage.steps
        return self.stage.rate * min(progress / _WARM_UP, (1 - progress) / (1 - _WARM_UP))


def progress_at(stages: Sequence[Stage], step: int) -> StageProgress:
    """Counting steps from 0 over all stages."""
    for stage in stages:
        if step < stage.steps:
            return StageProgress(stage, step)
        step -= stage.steps
    raise IndexError("past the end of training")
