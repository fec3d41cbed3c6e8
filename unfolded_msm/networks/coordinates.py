"""The coordinates that the shipped networks train in. Neighbouring layers want similar scalars."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_msm.twins.scalars import Noise, Scalars, Start, Step

# How far each scalar moves per unit: roughly the change that the loss notices equally.
_START = Start(log_gain=1.0, log_ridge=8.0, blend=1.0, stagger=4.0, pinning=3.0, common=4.0)
_NOISE = Noise(log_ridge=4.0, log_distortion=6.0, log_sharpness=4.0, leakage=2.0)
_STEP = Step(*[1.0] * len(Step._fields))._replace(
    extrapolation=2.0,
    growth=0.2,
    offset=0.2,
    frozen_step=2.0,
    frozen_push=2.0,
    leverage_step=2.0,
    leverage_push=1.5,
)
_VALUE_HATS, _HAT_REACH, _SLOPE_HATS = 5, 0.7, 3
_MOVE_HATS = 4


class Reach(NamedTuple):
    """Whether a table starts with a row of values, and how far each slope moves beside a value."""

    has_values: bool
    slopes: tuple[float, ...]


class Coordinates(nn.Module):
    """A network's weights as their first values plus a linear map of one vector.

    A scalar has a coordinate for each layer, and a few that move whole stretches of layers
    together. Its slopes have only the latter.
    """

    def __init__(self, weights: dict[str, Tensor], reaches: dict[str, Reach]) -> None:
        super().__init__()
        self._names = sorted(weights, key=lambda name: weights[name].ndim)
        self._reach: dict[str, tuple[float, ...]] = {}
        count = 0
        for name, first in weights.items():
            self.register_buffer(name, first.detach().clone())
            has_values, slopes = reaches[name]
            reach = self._reach[name] = ((1.0,) * has_values + slopes)[: len(first)]
            if first.ndim == 2:
                count += first.numel()
                continue
            basis = _basis(first.shape[1], reach, has_values)
            self.register_buffer(_basis_name(name), basis.to(first))
            count += basis.shape[2] * first.shape[2]
        self.vector = nn.Parameter(weights["steps"].new_zeros(count))

    def forward(self, vector: Tensor) -> dict[str, Tensor]:
        """The weights at ``vector``, which may have leading axes."""
        weights = {}
        for name in self._names:
            first = self.get_buffer(name)
            if first.ndim == 2:
                own, vector = vector.tensor_split([first.numel()], dim=-1)
                scale = (_NOISE if name == "noise" else (*_START, *_NOISE))[: first.shape[1]]
                move = own.unflatten(-1, first.shape) * own.new_tensor(scale)
                weights[name] = first + move * own.new_tensor(self._reach[name])[:, None]
            else:
                basis = self.get_buffer(_basis_name(name))
                own, vector = vector.tensor_split([basis.shape[2] * len(_STEP)], dim=-1)
                move = own.unflatten(-1, (-1, len(_STEP))) * own.new_tensor(_STEP)
                weights[name] = first + (basis.flatten(0, 1) @ move).unflatten(-2, basis.shape[:2])
        return weights


class Knots(nn.Module):
    """Coordinates for one row of ``setup`` scalars and a table of ``steps``, with no slopes.

    Each column of the table moves along straight lines between a few knots.
    """

    setup: Tensor
    steps: Tensor

    def __init__(self, setup: Tensor, steps: Tensor, reach: list[float]) -> None:
        super().__init__()
        self.register_buffer("setup", setup.detach().clone())
        self.register_buffer("steps", steps.detach().clone())
        self._reach = [*reach[: len(setup)], *reach[len(setup) :] * _VALUE_HATS]
        self.vector = nn.Parameter(setup.new_zeros(len(self._reach)))

    def forward(self, vector: Tensor) -> dict[str, Tensor]:
        """The weights at ``vector``, which may have leading axes."""
        moves = vector * vector.new_tensor(self._reach)
        of_setup, of_knots = moves.tensor_split([len(self.setup)], dim=-1)
        hats = _hats(len(self.steps), _VALUE_HATS).to(vector)
        of_steps = hats @ of_knots.unflatten(-1, (_VALUE_HATS, -1))
        return {"setup": self.setup + of_setup, "steps": self.steps + of_steps}


def stretched(steps: Tensor, layers: int) -> Tensor:
    """``[..., K, scalars]`` for another number of layers, along straight lines."""
    return _hats(layers, steps.shape[-2]).to(steps) @ steps


def smooth_moves(count: int, layers: int, rng: torch.Generator) -> Scalars:
    """Random moves of the scalars' values, with a last axis of ``count``."""
    hats = _hats(layers, _MOVE_HATS)
    start, noise, steps = (
        torch.randn(stretches, len(scale), count, generator=rng) * torch.tensor(scale)[:, None]
        for stretches, scale in ((1, _START), (1, _NOISE), (_MOVE_HATS, _STEP))
    )
    return Scalars(start[0], torch.tensordot(hats, steps, 1), noise[0])


def _basis_name(name: str) -> str:
    return name.replace("steps", "basis")


def _basis(layers: int, reach: tuple[float, ...], has_values: bool) -> Tensor:
    """``[rows, layers, coordinates]``."""
    blocks = [each * _hats(layers, _SLOPE_HATS) for each in reach]
    if has_values:
        blocks[0] = torch.cat([torch.eye(layers), _HAT_REACH * _hats(layers, _VALUE_HATS)], dim=1)
    return torch.block_diag(*blocks).unflatten(0, (len(blocks), layers))


def _hats(layers: int, count: int) -> Tensor:
    """``[layers, count]``: overlapping triangles that sum to one at every layer."""
    position = torch.linspace(0, count - 1, layers)[:, None]
    return (1 - (position - torch.arange(count)).abs()).relu()
