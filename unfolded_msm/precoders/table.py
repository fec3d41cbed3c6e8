"""Precoders by name."""

import warnings
from typing import Any

from torch import nn

from unfolded_msm.compat.aliases import accepts_psk
from unfolded_msm.errors import InputError, import_object
from unfolded_msm.io.files import PathLike
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dac import DAC
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.networks.admm import UnfoldedADMM
from unfolded_msm.networks.architectures import name_of
from unfolded_msm.networks.checkpoint import load_model, shipped_models
from unfolded_msm.precoders.amplified import with_gain
from unfolded_msm.precoders.base import Method, Precoder
from unfolded_msm.precoders.bound import LowerBound, no_vectors
from unfolded_msm.precoders.ci import ConstructiveInterference
from unfolded_msm.precoders.descent import Descended
from unfolded_msm.precoders.exact_msm import MSM, LInf, UnroundedMSM
from unfolded_msm.precoders.flip import Flipped
from unfolded_msm.precoders.gemm import GEMM
from unfolded_msm.precoders.ide2 import IDE2
from unfolded_msm.precoders.integer_network import IntegerNetwork
from unfolded_msm.precoders.linear import QuantizedZeroForcing, Wiener, ZeroForcing
from unfolded_msm.precoders.mber import MBER
from unfolded_msm.precoders.network import Network
from unfolded_msm.precoders.nl1p import NL1P
from unfolded_msm.precoders.opsu import OPSU
from unfolded_msm.precoders.optimum import Optimum
from unfolded_msm.precoders.own import adopt
from unfolded_msm.precoders.plain_c2po import C2PO
from unfolded_msm.precoders.qcm import QCM
from unfolded_msm.precoders.qwf import QWF, EqualGainQWF
from unfolded_msm.precoders.search import DEFAULT_TRIES, Searched
from unfolded_msm.precoders.squid import SQUID
from unfolded_msm.settings.of_precoders import NETWORKS, Name, float_form, is_integer
from unfolded_msm.twins.words import WordLengths

_METHODS: tuple[type[Method], ...] = (
    *(QWF, EqualGainQWF, QuantizedZeroForcing, Wiener, ZeroForcing, ConstructiveInterference),
    *(MBER, LInf, SQUID, C2PO, IDE2, QCM, GEMM, NL1P, OPSU, Optimum, UnroundedMSM),
)
PRECODERS: dict[str, Any] = {MSM.name: MSM}
PRECODERS |= {name: IntegerNetwork if is_integer(name) else Network for name in NETWORKS}
PRECODERS |= {method.name: method for method in _METHODS}

Model = PathLike | nn.Module


@accepts_psk
def make_precoder(
    name: str,
    modulation: Constellation,
    model: Model | None = None,
    *,
    phases: int | None = None,
    dac: DAC | None = None,
    ofdm: OFDM | None = None,
    receiver: str = "block",
    word_lengths: WordLengths | None = None,
) -> Precoder:
    """Build a precoder by name.

    Args:
        name: A key of the table in ``docs/methods.md``, or ``module:Name`` for your own class
            or function. ``@10`` after it sets the iterations, or stops a network after as many
            layers. Then the suffix ``+flip`` adds greedy flips, ``+descent`` adds coordinate
            descent, and ``+search`` or ``+search64`` keeps the best of 16 or 64 tries.
        modulation: A :class:`PSK`, :class:`QAM` or :class:`Constellation`.
        model: For a learned precoder: a checkpoint path, a shipped name or any network. By default
            the shipped model for the modulation. Other precoders ignore it.
        phases: Q, the number of phases that each DAC can send; by default 4.
        dac: In place of ``phases``: :class:`Phases`, :class:`Levels` or :class:`Unquantized`.
        ofdm: The OFDM symbol's layout; by default the channel is flat.
        receiver: How users learn their gain, which some precoders allow for.
        word_lengths: For ``unfolded-int8`` and ``unfolded-snr-int8``.

    >>> import torch
    >>> from unfolded_msm import PSK
    >>> make_precoder("msm", PSK(4))(torch.tensor([[1 + 0j, 1j]]), PSK(4).points[:1])
    tensor([0.7071+0.7071j, 0.7071-0.7071j])
    """
    link = Link.of(modulation, phases, ofdm, receiver, dac)
    if not isinstance(name, str):
        raise InputError(f"a precoder's name must be text, not {name!r}")
    parts = Name.of(name)
    if parts.base == LowerBound.name:
        raise no_vectors()
    if word_lengths is not None and not is_integer(parts.base):
        raise InputError(f"`word_lengths` are for the integer networks, and {parts.base} is none")
    return refined(base_precoder(parts, link, model, None, word_lengths), parts)


def skips_dac(precoder: Method) -> bool:
    """Whether it is a shipped precoder for ideal DACs. Of a user's function we cannot know."""
    return type(precoder) in _METHODS and not precoder.is_rounded


def base_precoder(
    name: Name, link: Link, model: Model | None, probe: Any = None, bits: WordLengths | None = None
) -> Method:
    """The precoder of a name, without its suffix."""
    method = _named(name.base, link, model, probe, bits)
    return method if name.iterations is None else method.with_iterations(name.iterations)


def _named(
    name: str, link: Link, model: Model | None, probe: Any, bits: WordLengths | None
) -> Method:
    if ":" in name:
        return adopt(import_object(name, "precoder"), name, link, probe)
    if name in NETWORKS:
        for need in PRECODERS[name].needs:  # before a missing model is blamed
            need.check(name, link)
        model = shipped_model(name, link.modulation) if model is None else model
        network = model if isinstance(model, nn.Module) else load_model(model)
        own, wanted = name_of(type(network)), float_form(name)
        if wanted != Network.name and own in NETWORKS and own != wanted:
            raise InputError(f"the model is {own}, not {wanted}")
        return with_gain(PRECODERS[name](link, network, name, *(() if bits is None else (bits,))))
    if name == LowerBound.name:
        return LowerBound(link)
    if name not in PRECODERS:
        raise _unknown(name)
    return with_gain(PRECODERS[name](link))


def check_name(name: str) -> None:
    """Refuse a precoder that exists on no link."""
    base = Name.of(name).base
    if ":" in base:
        import_object(base, "precoder")
    elif base not in PRECODERS:
        raise _unknown(base)


def _unknown(name: str) -> InputError:
    if name == LowerBound.name:
        return no_vectors()
    if "@" in name or Name.of(name).suffix:
        order = "any @ must follow the name with a count, and then one suffix, as in squid@10+flip"
        return InputError(f"unknown precoder {name!r}; {order}")
    known = ", ".join([*PRECODERS, LowerBound.name])
    return InputError(f"unknown precoder {name!r}; choose from {known}, or give module:Name")


def refined(base: Method, name: Name) -> Method:
    """With the refinement that the name's suffix asks for."""
    if not name.suffix:
        return base
    if isinstance(base, LowerBound):
        raise no_vectors()
    if name.suffix == Descended.name:
        return with_gain(Descended(base))
    if not base.one_bit:
        hint = f"; use qwf-equal{name.suffix}" if name.base == QWF.name else ""
        raise InputError(
            f"{name.suffix} needs a precoder that sends signs only, and {name.base} does not{hint}"
        )
    return (
        Flipped(base)
        if name.suffix == Flipped.name
        else Searched(base, int(name.tries or DEFAULT_TRIES))
    )


def shipped_model(name: str, modulation: Constellation) -> Model:
    """What a learned precoder runs by default. The ADMM layers hold even before training."""
    if (model := modulation.name + NETWORKS[name]) in shipped_models():
        return model
    if name == UnfoldedADMM.architecture:
        note = f"No model is shipped for {modulation.name}, so {name} runs untrained."
        warnings.warn(note, stacklevel=1)
        return UnfoldedADMM(modulation)
    raise InputError(
        f"no model is shipped for {modulation.name}; train one with unfolded-msm fit, "
        f"or take {UnfoldedADMM.architecture} in place of {name}"
    )
