"""The table of precoder names."""

import importlib
from collections.abc import Callable
from typing import Any

from unfolded_msm.errors import InputError, first_line
from unfolded_msm.files import PathLike
from unfolded_msm.link.psk import PSK, check_psk
from unfolded_msm.precoders.base import Precoder
from unfolded_msm.precoders.c2po import C2PO
from unfolded_msm.precoders.flip import Flipped
from unfolded_msm.precoders.guest import Guest
from unfolded_msm.precoders.linear import Wiener, ZeroForcing
from unfolded_msm.precoders.linf import LInf
from unfolded_msm.precoders.mber import MBER
from unfolded_msm.precoders.msm import MSM, UnroundedMSM
from unfolded_msm.precoders.nl1p import NL1P
from unfolded_msm.precoders.opsu import OPSU
from unfolded_msm.precoders.optimum import Optimum
from unfolded_msm.precoders.qwf import QWF, EqualGainQWF
from unfolded_msm.precoders.squid import SQUID
from unfolded_msm.precoders.unfolded import Unfolded
from unfolded_msm.unfolded.checkpoint import load_model, shipped_models
from unfolded_msm.unfolded.network import UnfoldedMSM

FLIP = "+flip"

PRECODERS: dict[str, Callable[[Any], Precoder]] = {
    "msm": MSM,
    "unfolded": Unfolded,
    "qwf": QWF,
    "qwf-equal": EqualGainQWF,
    "wf": Wiener,
    "zf": ZeroForcing,
    "mber": MBER,
    "linf": LInf,
    "squid": SQUID,
    "c2po": C2PO,
    "nl1p": NL1P,
    "opsu": OPSU,
    "optimum": Optimum,
    "msm-unrounded": UnroundedMSM,
}

Model = PathLike | UnfoldedMSM


def make_precoder(name: str, psk: PSK, model: Model | None = None) -> Precoder:
    """Build a precoder by name.

    Args:
        name: A key of the table in ``docs/precoders.md``, or ``module:Name`` for your own class
            or function. The suffix ``+flip`` adds sign flips to any 1-bit precoder.
        psk: The modulation.
        model: For ``unfolded``: a checkpoint path, a shipped name or a network. By default the
            shipped model for the modulation. Other precoders ignore it.

    >>> import torch
    >>> psk = PSK(4)
    >>> make_precoder("msm", psk)(torch.tensor([[1 + 0j, 1j]]), psk.points[:1])
    tensor([0.7071+0.7071j, 0.7071-0.7071j])
    """
    check_psk(psk)
    if not isinstance(name, str):
        raise InputError(f"a precoder's name must be text, not {name!r}")
    base_name = name.removesuffix(FLIP)
    if ":" in base_name:
        precoder = adopt(_import(base_name), base_name, psk)
    elif base_name in PRECODERS:
        precoder = PRECODERS[base_name](_network(psk, model) if base_name == "unfolded" else psk)
    else:
        raise InputError(
            f"unknown precoder {name!r}; choose from {', '.join(PRECODERS)}, or give module:Name"
        )
    if name == base_name:
        return precoder
    if not precoder.one_bit:
        hint = "; use qwf-equal+flip" if base_name == "qwf" else ""
        raise InputError(
            f"{FLIP} needs a precoder that sends signs only, and {base_name} does not{hint}"
        )
    return Flipped(precoder)


def adopt(candidate: Any, name: str, psk: PSK) -> Precoder:
    """Take a class, instance, function or network as a precoder. A user's own gets checked."""
    if isinstance(candidate, UnfoldedMSM):
        candidate = Unfolded(candidate)
    if isinstance(candidate, type):
        try:
            candidate = candidate(psk)
        except Exception as error:
            raise InputError(f"{name}(psk) failed: {first_line(error)}") from error
    if not callable(candidate):
        raise InputError(f"precoder {name} must be callable as f(h, s, power)")
    if getattr(candidate, "psk", psk) != psk:
        raise InputError(f"precoder {name} was built for {candidate.psk}, not {psk}")
    if type(candidate) in (*PRECODERS.values(), Flipped, Guest):
        return candidate
    return Guest(candidate, name, psk)


def check_modulation(network: UnfoldedMSM, psk: PSK) -> None:
    """Refuse a network that was trained for another modulation."""
    if network.psk != psk:
        raise InputError(f"the model was trained for {network.psk.name}, not {psk.name}")


def _import(name: str) -> Any:
    module, _, attribute = name.partition(":")
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise InputError(f"cannot load precoder {name}: {first_line(error)}") from error


def _network(psk: PSK, model: Model | None) -> UnfoldedMSM:
    if model is None and psk.name not in shipped_models():
        raise InputError(
            f"no model is shipped for {psk.name}; train one with "
            f"`unfolded-msm fit --modulation {psk.name}`, or leave out the unfolded precoder"
        )
    network = model if isinstance(model, UnfoldedMSM) else load_model(model or psk.name)
    check_modulation(network, psk)
    return network
