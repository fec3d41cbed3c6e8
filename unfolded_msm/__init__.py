"""Exact and learned 1-bit precoding for massive MIMO.

The names in ``__all__`` are the public interface, with ``TrainingModule``, which is left out so
that ``import *`` does not load Lightning. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from unfolded_msm.compat import aliases
from unfolded_msm.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from unfolded_msm.evaluation.impairments import Rapp
    from unfolded_msm.evaluation.metric_names import Profile
    from unfolded_msm.evaluation.simulate import simulate_ber
    from unfolded_msm.io.channel_files import load_channels
    from unfolded_msm.link.channels import ChannelModel
    from unfolded_msm.link.constellation import Constellation
    from unfolded_msm.link.dac import DAC, Phases
    from unfolded_msm.link.dacs import quantize
    from unfolded_msm.link.levels import Levels, Unquantized
    from unfolded_msm.link.modulations import margins
    from unfolded_msm.link.psk import PSK
    from unfolded_msm.link.qam import QAM
    from unfolded_msm.link.waveform import OFDM
    from unfolded_msm.lp.iteration import State
    from unfolded_msm.lp.reference import solve_msm_reference
    from unfolded_msm.lp.solution import MSMSolution
    from unfolded_msm.lp.solver import MSMLayer, solve_msm
    from unfolded_msm.networks.admm import UnfoldedADMM
    from unfolded_msm.networks.c2po import LearnedC2PO
    from unfolded_msm.networks.checkpoint import load_model, save_model
    from unfolded_msm.networks.loop import UnfoldedNetwork
    from unfolded_msm.networks.msm import UnfoldedMSM
    from unfolded_msm.networks.snr import UnfoldedSNR
    from unfolded_msm.plotting.ber_result import BERResult
    from unfolded_msm.precoders.base import Precoder
    from unfolded_msm.precoders.table import make_precoder
    from unfolded_msm.training.losses import ber_loss, imitation_loss
    from unfolded_msm.training.module import TrainingModule
    from unfolded_msm.training.run import fit
    from unfolded_msm.training.stages import Stage
    from unfolded_msm.twins.words import WordLengths

__version__ = "0.3.0"

# Loaded on first use, so that `--help` answers without importing torch.
_HOMES = {
    "BERResult": "plotting.ber_result",
    "ChannelModel": "link.channels",
    "Constellation": "link.constellation",
    "DAC": "link.dac",
    "LearnedC2PO": "networks.c2po",
    "Levels": "link.levels",
    "MSMLayer": "lp.solver",
    "MSMSolution": "lp.solution",
    "OFDM": "link.waveform",
    "PSK": "link.psk",
    "Phases": "link.dac",
    "Precoder": "precoders.base",
    "Profile": "evaluation.metric_names",
    "QAM": "link.qam",
    "Rapp": "evaluation.impairments",
    "Stage": "training.stages",
    "State": "lp.iteration",
    "TrainingModule": "training.module",
    "UnfoldedADMM": "networks.admm",
    "UnfoldedMSM": "networks.msm",
    "UnfoldedNetwork": "networks.loop",
    "UnfoldedSNR": "networks.snr",
    "Unquantized": "link.levels",
    "WordLengths": "twins.words",
    "ber_loss": "training.losses",
    "fit": "training.run",
    "imitation_loss": "training.losses",
    "load_channels": "io.channel_files",
    "load_model": "networks.checkpoint",
    "make_precoder": "precoders.table",
    "margins": "link.modulations",
    "quantize": "link.dacs",
    "save_model": "networks.checkpoint",
    "simulate_ber": "evaluation.simulate",
    "solve_msm": "lp.solver",
    "solve_msm_reference": "lp.reference",
}

__all__ = ["ConvergenceError", "InputError", *(name for name in _HOMES if name != "TrainingModule")]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "TrainingModule", "__version__"]


aliases.add_moved_modules()
