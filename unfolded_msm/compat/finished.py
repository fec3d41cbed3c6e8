"""Whether a user's module is a finished precoder, or a network whose x is still to be rounded."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from unfolded_msm.compat.signatures import takes_extras, takes_third_argument
from unfolded_msm.errors import InputError
from unfolded_msm.link.extras import Extras
from unfolded_msm.link.link import Link
from unfolded_msm.link.seeds import seeded_torch
from unfolded_msm.networks.loop import UnfoldedNetwork
from unfolded_msm.networks.origins import trained_for
from unfolded_msm.networks.own_code import copied

_PROBE_VECTORS = 256
Probe = Callable[[bool], tuple[Tensor, Extras]]  # one channel to come; if True, as estimated


def sends_as_it_is(module: nn.Module, name: str, link: Link, probe: Probe | None) -> bool:
    """Whether a module is a finished precoder ``f(h, s, power)``, as its ``one_bit`` says."""
    is_network = isinstance(module, UnfoldedNetwork) or not takes_third_argument(module)
    if not hasattr(module, "one_bit"):
        may_guess = probe and not (is_network or trained_for(module) or link.dac.needs_gain)
        return bool(may_guess and _looks_finished(module, name, link, *probe(takes_extras(module))))  # type: ignore[misc]
    if not module.one_bit and link.dac.needs_gain:  # it leaves the rounding and the gain to us
        return False
    if is_network and not module.one_bit:
        raise InputError(f"to send {name} unrounded, pass dac=Unquantized()")
    return not is_network


def _looks_finished(module: nn.Module, name: str, link: Link, h: Tensor, extras: Extras) -> bool:
    """Whether it works on one channel and already sends unit power, as an unrounded x does not."""
    s = link.pilots(h.shape[-2], _PROBE_VECTORS)
    told = {"extras": extras.with_error(0.0, h).of(0)} if takes_extras(module) else {}
    try:
        with torch.no_grad(), seeded_torch(0), warnings.catch_warnings(action="ignore"):
            power = 1.0 if getattr(module, "uses_power", True) else None
            x = torch.as_tensor(copied(module)(h[0].clone(), s, power, **told))
    except Exception:
        return False
    if x.shape != (len(s), *link.waveform.time_axes, h.shape[-1]) or not x.is_complex():
        return False
    if link.dac.contains(x):
        return True
    powers = x.abs().square().flatten(1).mean(1)
    chance = 6 * float(powers.std(correction=0)) / len(powers) ** 0.5
    if not abs(powers.mean() - 1) <= 0.01 + chance or torch.allclose(link.dac.hull.project(x), x):
        return False
    warnings.warn(
        f"{name} already sends unit power, so its output is not rounded. Set one_bit = False on it "
        "to confirm that, or pass make_precoder('unfolded', modulation, model) to round it.",
        stacklevel=2,
    )
    return True
