"""Any ``nn.Module`` as a precoder."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_msm import twins
from unfolded_msm.compat.signatures import uses_power
from unfolded_msm.errors import check_integer
from unfolded_msm.kernels import iteration_kernel as compiled
from unfolded_msm.kernels.checks import are_valid
from unfolded_msm.link.arrays import ArrayLike, as_array
from unfolded_msm.link.constellation import SYMBOL_TOLERANCE
from unfolded_msm.link.gains import unit_mean_square
from unfolded_msm.link.link import MAX_ANTENNAS, MAX_USERS, Link, checked_power
from unfolded_msm.link.modulations import check_trained_for
from unfolded_msm.link.psk import PSK
from unfolded_msm.lp import fused
from unfolded_msm.networks import calling
from unfolded_msm.networks.admm import UnfoldedADMM
from unfolded_msm.networks.c2po import LearnedC2PO
from unfolded_msm.networks.loop import UnfoldedNetwork
from unfolded_msm.networks.msm import UnfoldedMSM
from unfolded_msm.networks.origins import origin_of, trained_for, warn_of_other_dac
from unfolded_msm.networks.own_code import called, copied, home_of
from unfolded_msm.precoders.base import Method
from unfolded_msm.twins.scalars import Scalars

_OF_A_LINK = "antennas", "users", "phases", "ofdm"
_FEW = 2048  # symbols, beside which a check of every twin's file would show


class Network(Method):
    """Run a network, then round. It keeps a copy of the weights as they are now."""

    name = "unfolded"
    one_bit, uses_power = True, False

    def __init__(self, link: Link, model: nn.Module, name: str = name) -> None:
        self.name = name
        self.leaves_headroom = name == UnfoldedADMM.architecture
        super().__init__(link)
        calling.check_fits(model, link)
        check_trained_for(trained_for(model), link.modulation)
        self._warn_of_dac(model)
        self.model: Any = copied(model).eval()
        self._origin = origin_of(model)
        self.uses_power, self.has_kernel = uses_power(model), calling.has_kernel(model)
        is_flat_psk = type(link.modulation) is PSK and not link.ofdm
        self._is_direct = is_flat_psk and self.has_kernel and isinstance(model, UnfoldedMSM)
        self._is_direct = self._is_direct and twins.ITERATION.has_kernel()
        self._scalars: dict[tuple[int, ...], Scalars] = {}

    @property
    def runs_own_code(self) -> bool:  # type: ignore[override]
        return home_of(self.model) is not None

    @property
    def written(self) -> Any:
        return None if self.has_kernel else self.model

    @property
    def trained_on(self) -> str | None:
        return self._origin.get("channels_sha256")

    @property
    def needs_even_array(self) -> bool:
        return isinstance(self.model, UnfoldedMSM)

    def doubt(self, users: int, antennas: int) -> str | None:
        """C2PO's learned steps are longer than is stable, and suit one spread of eigenvalues."""
        trained, used = self._origin, self.link.record | {"antennas": antennas, "users": users}
        if not isinstance(self.model, LearnedC2PO) or not trained:
            return None
        if not (changed := [n for n in _OF_A_LINK if trained.get(n, used[n]) != used[n]]):
            return None
        return (
            f"was trained with other settings ({', '.join(changed)}), and can be many times worse "
            f"than c2po here. For a fair rival, train {LearnedC2PO.architecture} for this link."
        )

    @property
    def allows_for_receiver(self) -> bool:  # type: ignore[override]
        return isinstance(self.model, UnfoldedADMM)

    @property
    def iterations(self) -> int:
        return self.model.layers_run if isinstance(self.model, UnfoldedNetwork) else 0

    def with_iterations(self, count: int) -> Method:
        """Its first layers. It has no weights for further ones."""
        if self.iterations:
            check_integer(f"the layers of {self.name}", count, 1, self.iterations)
        shorter: Any = super().with_iterations(count)
        shorter.model, shorter._scalars = self.model.first(count), {}
        return shorter

    @property
    def record(self) -> dict[str, Any]:
        """What a result says of it, besides its model."""
        return {}

    @property
    def deciding(self) -> list[object]:
        """What decides its output, besides the link."""
        if not self.has_kernel:
            return [self.model]
        cut = [self.model.layers_run] if self.model.layers_run < self.model.layers else []
        return [*self.model.parameters(), *cut]

    def _warn_of_dac(self, model: nn.Module) -> None:
        if calling.is_rounded(model, self.link):
            warn_of_other_dac(model, self.link)
        elif self.has_dac:
            name = type(model).__name__
            warnings.warn(f"{name} has one_bit = False, and is rounded; see `dac`.", stacklevel=2)

    def __call__(
        self, h: ArrayLike, s: ArrayLike, power: float | None = None, extras: Any = None
    ) -> Any:
        # For one vector, the general checks and reshapes would cost as much as the layers. So a
        # plainly valid block on the CPU goes straight to the kernel.
        if (
            self._is_direct
            and isinstance(h, Tensor)
            and isinstance(s, Tensor)
            and _is_one_block(h, s)
            and fused.has_kernel(twins.LAYER if s.numel() < _FEW else twins.ITERATION, self.link, h)
        ):
            channel, psk = as_array(h).astype(np.complex128), self.modulation
            symbols = as_array(s).astype(np.complex64, copy=False)
            tolerance = psk.order * SYMBOL_TOLERANCE
            if are_valid(channel.ravel().view(np.float64), symbols.ravel(), psk.bits, tolerance):
                power = checked_power(power, self.name if self.uses_power else None)
                if channel.shape not in self._scalars:  # a look costs more than a vector does
                    self.look_at(h[None])
                x = self._by_kernel(channel[None], symbols.reshape(1, -1, len(channel)), power)
                x = x.reshape(*symbols.shape[:-1], x.shape[-1])
                return fused.dac_tensor(x, self.link.dac.hull, h.dtype)
        return super().__call__(h, s, power, extras)

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        if isinstance(self.model, UnfoldedMSM) and calling.is_fused(self.model, self.link, h):
            return fused.rounded(h, s, self.link, self.scalars(h.shape[-2:]), power)
        model, name = self.model, f"network {type(self.model).__name__}"
        if getattr(next(model.parameters(), None), "device", None) != h.device:
            model.to(h.device)  # which is slow even where nothing moves
        return called(calling.rounded, name, model, h, s, power, self.link, self.extras, runs=model)

    def _by_kernel(self, h: np.ndarray, s: np.ndarray, power: float | None) -> np.ndarray:
        return compiled.run(h, s, self.scalars(h.shape[1:]), fused.shapes(self.link), power, True)

    def scalars(self, size: tuple[int, ...]) -> Scalars:
        """The kernel's weights for ``(users, antennas)``."""
        if size not in self._scalars:
            self._scalars[size] = self.model.kernel_scalars(self.link, *size)
        return self._scalars[size]


class UnroundedNetwork(Network):
    """Its output at unit mean power in each block, whatever the link's DACs."""

    one_bit = has_dac = False

    @torch.no_grad()
    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        x = calling.relaxed(self.model.to(h.device), h, s, power, self.link, self.extras)
        return unit_mean_square(x.to(h.dtype), tuple(range(1, x.ndim)))


def _is_one_block(h: Tensor, s: Tensor) -> bool:
    if not (h.is_cpu and s.is_cpu and h.ndim == 2 and s.ndim > 0):
        return False
    (users, antennas), dtypes = h.shape, (torch.complex64, torch.complex128)
    sized = 0 < users <= MAX_USERS and 0 < antennas <= MAX_ANTENNAS and s.shape[-1] == users
    return sized and h.dtype in dtypes and s.dtype in dtypes
