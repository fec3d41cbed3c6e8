"""How any ``nn.Module`` from ``(h, s)`` or ``(h, s, power)`` to x is called."""

from typing import Any

import torch
from torch import Tensor, nn

from unfolded_msm import twins
from unfolded_msm.compat.signatures import (
    method_parameters,
    modulation_of,
    options_for,
    power_for,
    takes_extras,
    uses_power,
)
from unfolded_msm.errors import ConvergenceError, InputError
from unfolded_msm.link.dac import Phases
from unfolded_msm.link.extras import Extras
from unfolded_msm.link.levels import Levels
from unfolded_msm.link.link import Link
from unfolded_msm.link.modulations import check_trained_for
from unfolded_msm.lp import fused
from unfolded_msm.networks import admm_fused
from unfolded_msm.networks.admm import UnfoldedADMM
from unfolded_msm.networks.loop import UnfoldedNetwork
from unfolded_msm.networks.msm import UnfoldedMSM
from unfolded_msm.networks.passing_on import called_on, extras_for
from unfolded_msm.networks.snr import UnfoldedSNR

_SINGLE_RANGE = 1e-30, 1e30


def check_fits(model: nn.Module, link: Link) -> None:
    """Refuse a network that was made for another modulation, or cannot run on this link."""
    check_trained_for(modulation_of(model), link.modulation)
    for need in model.link_needs if isinstance(model, UnfoldedNetwork) else ():
        need.check(type(model).__name__, link)


def is_rounded(model: nn.Module, link: Link) -> bool:
    """Not if it says by ``one_bit = False`` that it leaves the phases that the DACs can send."""
    return bool(getattr(model, "one_bit", True)) or link.dac.needs_gain


def has_kernel(model: nn.Module) -> bool:
    """A kernel computes what the exact shipped types define, so nothing may have altered them."""
    hooked = model._forward_hooks or model._forward_pre_hooks
    patched = any(callable(value) for value in vars(model).values())
    shipped = type(model) in (UnfoldedMSM, UnfoldedSNR, UnfoldedADMM)
    return shipped and not hooked and not patched and "uses_power" not in vars(model)


def is_fused(model: Any, link: Link, h: Tensor) -> bool:
    """Whether that kernel serves this link and device."""
    if not has_kernel(model):
        return False
    if isinstance(model, UnfoldedADMM):
        return admm_fused.has_kernel(link, h)
    return fused.has_kernel(
        twins.ITERATION, link, h, (Levels if model.has_stairs(link) else Phases,)
    )


def relaxed(
    model: nn.Module,
    h: Tensor,
    s: Tensor,
    power: float | None,
    link: Link,
    extras: Extras,
    weights: dict[str, Tensor] | None = None,
    **options: Any,
) -> Tensor:
    """The network's own output for checked inputs, which it gets in the precision of its weights.

    ``weights`` stand in for some of its own.
    """
    like = next((w for w in model.parameters() if w.is_floating_point() or w.is_complex()), h)
    dtype = torch.complex128 if like.real.dtype == torch.float64 else torch.complex64
    if h.dtype == torch.complex128 and dtype == torch.complex64:
        _check_fits_single(h)
    arguments = [h.to(dtype, copy=True), s.to(dtype, copy=True)]
    accepted, extras = method_parameters(type(model).forward), extras_for(h, extras)
    told = arguments[0].real.new_full((), power) if uses_power(model) else None  # type: ignore[arg-type]
    third, named = power_for(model, told)
    options |= named | options_for(link, accepted)
    options |= {"extras": extras.like(arguments[0])} if takes_extras(model) else {}
    with called_on(link, h, s, told, extras):
        if weights:
            x = torch.func.functional_call(model, weights, (*arguments, *third), options)
        else:
            x = model(*arguments, *third, **options)

    expected = [*s.shape[:2], *link.waveform.time_axes, h.shape[-1]]
    found = list(x.shape[bool(options.get("every_layer")) :]) if isinstance(x, Tensor) else None
    if found != expected or not x.is_complex():
        what = f"{x.dtype} {list(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        raise InputError(f"{type(model).__name__} returned {what}, not a complex x {expected}")
    return x


@torch.no_grad()
def rounded(
    model: nn.Module, h: Tensor, s: Tensor, power: float | None, link: Link, extras: Extras
) -> Tensor:
    """What the DACs send, in the precision of ``h``."""
    if isinstance(model, UnfoldedMSM) and is_fused(model, link, h):
        return fused.rounded(h, s, link, model.kernel_scalars(link, *h.shape[-2:]), power)
    if isinstance(model, UnfoldedADMM) and is_fused(model, link, h):
        return model.by_kernel(h, s, link, power)[0]
    x = relaxed(model, h, s, power, link, extras)
    if not x.sum().isfinite():
        raise ConvergenceError(f"{type(model).__name__} returned NaN or infinite entries")
    return link.dac.round(x.to(h.dtype))


def _check_fits_single(h: Tensor) -> None:
    peak = float(torch.view_as_real(h.resolve_conj()).abs().max()) if h.numel() else 0.0
    if peak and not _SINGLE_RANGE[0] < peak < _SINGLE_RANGE[1]:
        raise InputError(f"channel entries of {peak:.0e} do not fit the network's single precision")
