"""DACs by name, and the one that a call's arguments choose."""

from torch import Tensor

from unfolded_msm.errors import InputError, check_choice
from unfolded_msm.link.arrays import Array, as_array, complex_tensor
from unfolded_msm.link.dac import DAC, Phases
from unfolded_msm.link.levels import Levels, Unquantized

_SHIPPED = [dac for kind in (Phases, Levels, Unquantized) for dac in kind.shipped()]
DACS = {dac.name: dac for dac in _SHIPPED} | {"4phase": Phases(4)}


def chosen_dac(phases: int | None = None, dac: DAC | str | None = None) -> DAC:
    """By default the 1-bit DAC."""
    if dac is None:
        return Phases(4 if phases is None else phases)
    if phases is not None:
        raise InputError("give either `phases` or `dac`, not both")
    if isinstance(dac, str):
        check_choice("`dac`", dac.lower(), DACS)
        return DACS[dac.lower()]
    if not isinstance(dac, DAC):
        raise InputError(f"`dac` must be a DAC, such as Levels(2) or Unquantized(), not {dac!r}")
    if type(dac) is Levels and dac.bits == 1:
        return Phases(4)
    if type(DACS.get(dac.name, dac)) is not type(dac):
        raise InputError(f"{type(dac).__name__} needs a name of its own; {dac.name} is taken")
    if dac.name not in DACS and dac.fault:
        raise InputError(f"{type(dac).__name__}.round {dac.fault}")
    return dac


def quantize(x: Array, phases: int | None = None, *, dac: DAC | None = None) -> Array:
    """Round each complex entry to the DAC's nearest point, before any analogue gain.

    By default that is ``(+-1 +- j)/sqrt(2)``, with sign(0) = +1. The gradient is zero.
    """
    rounded = chosen_dac(phases, dac).round(complex_tensor("x", x))
    return rounded if isinstance(x, Tensor) else as_array(rounded)
