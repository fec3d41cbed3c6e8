"""The coordinates that unfolded MSM trains in. Neighbouring layers want similar scalars."""

import torch
from torch import Tensor, nn

from unfolded_msm.scalars import Noise, Start, Step

# How far each scalar moves per unit: roughly the change that the loss notices equally.
_SCALE = {
    "start": Start(log_gain=1.0, log_ridge=8.0, blend=1.0),
    "noise": Noise(log_ridge=4.0, log_distortion=6.0, log_sharpness=4.0, leakage=2.0),
    "steps": Step(*[1.0] * len(Step._fields))._replace(
        extrapolation=2.0,
        growth=0.2,
        offset=0.2,
        frozen_step=2.0,
        frozen_push=2.0,
        leverage_step=2.0,
        leverage_push=1.5,
    ),
}
_VALUE_HATS, _HAT_REACH, _SLOPE_HATS = 5, 0.7, 3


class Coordinates(nn.Module):
    """A network's weights as their first values plus a linear map of one vector.

    A scalar has a coordinate for each layer, and a few that move whole stretches of layers
    together. Its slopes have only the latter.
    """

    steps: Tensor
    basis: Tensor

    def __init__(self, weights: dict[str, Tensor], slope_reach: tuple[float, ...]) -> None:
        super().__init__()
        rows, layers, size = weights["steps"].shape
        self._setup, self._reach = (
            [name for name in weights if name != "steps"],
            (1.0, *slope_reach),
        )
        for name, first in weights.items():
            self.register_buffer(name, first.detach().clone())
        values = torch.cat([torch.eye(layers), _HAT_REACH * _hats(layers, _VALUE_HATS)], dim=1)
        slopes = [reach * _hats(layers, _SLOPE_HATS) for reach in slope_reach]
        basis = torch.block_diag(values, *slopes).unflatten(0, (rows, layers))
        self.register_buffer("basis", basis.to(self.steps))
        count = sum(weights[name].numel() for name in self._setup) + basis.shape[2] * size
        self.vector = nn.Parameter(self.steps.new_zeros(count))

    def forward(self, vector: Tensor) -> dict[str, Tensor]:
        """The weights at ``vector``, which may have leading axes."""
        weights = {}
        for name in self._setup:
            first = self.get_buffer(name)
            own, vector = vector.tensor_split([first.numel()], dim=-1)
            move = own.unflatten(-1, first.shape) * vector.new_tensor(_SCALE[name])
            weights[name] = first + move * vector.new_tensor(self._reach[: len(first)])[:, None]
        move = vector.unflatten(-1, (-1, self.steps.shape[2])) * vector.new_tensor(_SCALE["steps"])
        return weights | {"steps": self.steps + self.basis @ move[..., None, :, :]}


def _hats(layers: int, count: int) -> Tensor:
    """``[layers, count]``: overlapping triangles that sum to one at every layer."""
    position = torch.linspace(0, count - 1, layers)[:, None]
    return (1 - (position - torch.arange(count)).abs()).relu()
