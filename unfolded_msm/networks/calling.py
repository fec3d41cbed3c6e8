"""How any ``nn.Module`` from ``(h, s)`` or ``(h, s, power)`` to x is called."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_msm import twins
from unfolded_msm.errors import ConvergenceError, InputError
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dac import Phases
from unfolded_msm.link.extras import Extras, method_parameters, takes_extras
from unfolded_msm.link.levels import Levels
from unfolded_msm.link.link import Link
from unfolded_msm.link.modulations import check_trained_for
from unfolded_msm.lp import fused
from unfolded_msm.networks import admm_fused
from unfolded_msm.networks.admm import UnfoldedADMM
from unfolded_msm.networks.loop import UnfoldedNetwork, called_on, extras_for
from unfolded_msm.networks.msm import UnfoldedMSM
from unfolded_msm.networks.snr import UnfoldedSNR

_SINGLE_RANGE = 1e-30, 1e30


def uses_power(model: nn.Module) -> bool:
    """Whether ``forward`` has ``power`` or needs a third argument, unless ``uses_power`` tells."""
    if "uses_power" in vars(model):
        return bool(model.uses_power)
    for kind in type(model).__mro__:
        if "uses_power" in vars(kind):
            return bool(model.uses_power)
        if "forward" in vars(kind) and _needs_third_argument(kind):
            return True
    return "power" in method_parameters(type(model).forward) or _needs_third_argument(type(model))


def takes_third_argument(model: nn.Module) -> bool:
    """Whether it can be called as ``model(h, s, power)``."""
    kinds = [parameter.kind for parameter in method_parameters(type(model).forward).values()]
    return _third(type(model)) is not None or inspect.Parameter.VAR_POSITIONAL in kinds


def modulation_of(model: nn.Module) -> Constellation | None:
    """The modulation that a network keeps, under any name."""
    kept = {value.in_effect() for value in vars(model).values() if isinstance(value, Constellation)}
    return kept.pop() if len(kept) == 1 else None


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
    if told is not None:
        if "power" in accepted and accepted["power"].kind is not inspect.Parameter.POSITIONAL_ONLY:
            options["power"] = told
        elif takes_third_argument(model):
            arguments.append(told)
    elif _needs_third_argument(type(model)):
        arguments.append(None)  # type: ignore[arg-type]
    options |= link.options_for(accepted)
    options |= {"extras": extras.like(arguments[0])} if takes_extras(model) else {}
    with called_on(link, h, s, told, extras):
        if weights:
            x = torch.func.functional_call(model, weights, tuple(arguments), options)
        else:
            x = model(*arguments, **options)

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


def _third(architecture: type[nn.Module]) -> inspect.Parameter | None:
    named = [
        p for p in method_parameters(architecture.forward).values() if p.kind < p.VAR_POSITIONAL
    ]
    return named[2] if len(named) > 2 and named[2].name != "extras" else None


def _needs_third_argument(architecture: type[nn.Module]) -> bool:
    third = _third(architecture)
    return third is not None and third.default is third.empty
