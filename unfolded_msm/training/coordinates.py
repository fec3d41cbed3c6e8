"""The coordinates that the optimiser moves in. Neighbouring layers want similar scalars."""

import torch
from torch import Tensor, nn

from unfolded_msm.kernels.steps import Start, Step
from unfolded_msm.link.psk import PSK
from unfolded_msm.unfolded.network import UnfoldedMSM

# How far each scalar moves per unit: roughly the change that the loss notices equally.
_START_SCALE = Start(log_gain=1.0, log_ridge=8.0, blend=1.0)
_SLOPE_SCALE = 0.4, 0.7, 0.5
_STEP_SCALE = Step(*[1.0] * len(Step._fields))._replace(
    extrapolation=2.0,
    ambition=0.2,
    offset=0.2,
    frozen_step=2.0,
    frozen_push=2.0,
    leverage_step=2.0,
    leverage_push=1.5,
)


class Coordinates(nn.Module):
    """A network's weights as their untrained values plus a linear map of one vector.

    A scalar has a coordinate for each layer, and a few that move whole stretches of layers
    together. Its slopes have only the latter.
    """

    start: Tensor
    steps: Tensor
    basis: Tensor

    def __init__(self, psk: PSK, layers: int) -> None:
        super().__init__()
        self.psk = psk
        untrained = UnfoldedMSM(psk, layers)
        values = torch.cat([torch.eye(layers), 0.7 * _hats(layers, 5)], dim=1)
        slopes = [reach * _hats(layers, 3) for reach in _SLOPE_SCALE]
        self.register_buffer("start", untrained.start.detach())
        self.register_buffer("steps", untrained.steps.detach())
        self.register_buffer("basis", torch.block_diag(values, *slopes).unflatten(0, (4, layers)))
        count = self.start.numel() + self.basis.shape[2] * len(_STEP_SCALE)
        self.vector = nn.Parameter(torch.zeros(count))

    def weights(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """``start`` and ``steps`` at ``vector``, which may have leading axes."""
        start, steps = vector.tensor_split([self.start.numel()], dim=-1)
        start = start.unflatten(-1, self.start.shape) * vector.new_tensor(_START_SCALE)
        steps = steps.unflatten(-1, (-1, len(_STEP_SCALE))) * vector.new_tensor(_STEP_SCALE)
        return (
            self.start + start * vector.new_tensor([1.0, *_SLOPE_SCALE])[:, None],
            self.steps + self.basis @ steps[..., None, :, :],
        )

    def network(self) -> UnfoldedMSM:
        """The network as it is now, on the CPU."""
        network = UnfoldedMSM(self.psk, self.steps.shape[1])
        start, steps = self.weights(self.vector.detach())
        network.load_state_dict({"start": start, "steps": steps})
        return network


def _hats(layers: int, count: int) -> Tensor:
    """``[layers, count]``: overlapping triangles that sum to one at every layer."""
    position = torch.linspace(0, count - 1, layers)[:, None]
    return (1 - (position - torch.arange(count)).abs()).relu()
