"""Exact and learned 1-bit precoding for massive MIMO.

The names in ``__all__`` are the public interface; everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from unfolded_msm.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from unfolded_msm.evaluation.result import BERResult
    from unfolded_msm.evaluation.simulate import simulate_ber
    from unfolded_msm.link.channel_files import load_channels
    from unfolded_msm.link.channels import ChannelModel
    from unfolded_msm.link.dac import quantize
    from unfolded_msm.link.psk import PSK, margins
    from unfolded_msm.lp.reference import solve_msm_reference
    from unfolded_msm.lp.solution import MSMSolution
    from unfolded_msm.lp.solver import MSMLayer, solve_msm
    from unfolded_msm.precoders.base import Precoder
    from unfolded_msm.precoders.table import make_precoder
    from unfolded_msm.unfolded.checkpoint import load_model
    from unfolded_msm.unfolded.network import UnfoldedMSM

__version__ = "0.1.0"

__all__ = [
    "PSK",
    "BERResult",
    "ChannelModel",
    "ConvergenceError",
    "InputError",
    "MSMLayer",
    "MSMSolution",
    "Precoder",
    "UnfoldedMSM",
    "load_channels",
    "load_model",
    "make_precoder",
    "margins",
    "quantize",
    "simulate_ber",
    "solve_msm",
    "solve_msm_reference",
]

# Loaded on first use, so that `--help` answers without importing torch.
_HOMES = {
    "PSK": "link.psk",
    "BERResult": "evaluation.result",
    "ChannelModel": "link.channels",
    "MSMLayer": "lp.solver",
    "MSMSolution": "lp.solution",
    "Precoder": "precoders.base",
    "UnfoldedMSM": "unfolded.network",
    "load_channels": "link.channel_files",
    "load_model": "unfolded.checkpoint",
    "make_precoder": "precoders.table",
    "margins": "link.psk",
    "quantize": "link.dac",
    "simulate_ber": "evaluation.simulate",
    "solve_msm": "lp.solver",
    "solve_msm_reference": "lp.reference",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
