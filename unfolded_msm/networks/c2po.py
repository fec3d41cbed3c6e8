"""C2PO with a learned step and push in each layer.

After Balatsoukas-Stimming, Castañeda, Jacobsson, Durisi and Studer, "Neural-Network Optimized
1-bit Precoding for Massive MU-MIMO".
"""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from unfolded_msm.compat.aliases import accepts_psk
from unfolded_msm.errors import check_integer
from unfolded_msm.link.arrays import parts_of, signs, squared
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.gains import squared_norm
from unfolded_msm.link.needs import BOUNDED
from unfolded_msm.networks.loop import MAX_LAYERS, Problem, UnfoldedNetwork

_STEP = 1.8  # over the squared norm of A; stable below 2
_PUSH = 1.25
_START = 0.5  # RMS of the matched filter that x starts from


class Descent:
    """C2PO's iteration: descend on the part of ``A x`` not along ``s``, and push outward."""

    def __init__(self, problem: Problem) -> None:
        self.problem, s = problem, problem.s
        self.direction = s * squared(s).sum(-1, keepdim=True).rsqrt()
        self.step_size = _STEP / squared_norm(problem.operator.matrices)

    def start(self) -> Tensor:
        matched = self.problem.adjoint(self.direction)
        return matched * (_START * matched.shape[-1] ** 0.5)

    def step(self, x: Tensor, step: Tensor | float = 1.0, push: Tensor | float = 1.0) -> Tensor:
        """``step`` and ``push`` are relative to C2PO's own."""
        y = self.problem.forward(x)
        interference = y - torch.linalg.vecdot(self.direction, y)[..., None] * self.direction
        x = x - self.problem.adjoint(interference * (step * self.step_size))
        return self.problem.project(torch.view_as_complex(parts_of(x) * (push * _PUSH)))

    def facing_users(self, x: Tensor) -> Tensor:
        """The objective cannot tell x from -x."""
        along = torch.linalg.vecdot(self.direction, self.problem.forward(x))
        return x * signs(along.real)[..., None]


class C2POLayer(nn.Module):
    """One iteration, with its own step and push."""

    def __init__(self) -> None:
        super().__init__()
        self.log_step = nn.Parameter(torch.zeros(()))
        self.log_push = nn.Parameter(torch.zeros(()))

    def forward(self, x: Tensor, descent: Descent) -> Tensor:
        return descent.step(x, self.log_step.exp(), self.log_push.exp())


class LearnedC2PO(UnfoldedNetwork):
    """C2PO with a learned step and push in each layer. Untrained, it is C2PO itself.

    Args:
        modulation: The constellation.
        layers: K, the number of iterations.
    """

    architecture: ClassVar[str] = "learned-c2po"
    link_needs = (BOUNDED,)
    recipe: ClassVar[dict[str, Any]] = {"layers": 12, "steps": 600, "learning_rate": 0.03}

    @accepts_psk
    def __init__(self, modulation: Constellation, layers: int = 12) -> None:
        check_integer("the number of layers", layers, 1, MAX_LAYERS)
        super().__init__(modulation, [C2POLayer() for _ in range(layers)])

    def prepare(self, problem: Problem) -> Descent:
        return problem.with_extras(Descent(problem))

    def initial(self, problem: Descent) -> Tensor:
        return problem.start()

    def output(self, state: Tensor, problem: Descent) -> Tensor:
        return problem.facing_users(state)
