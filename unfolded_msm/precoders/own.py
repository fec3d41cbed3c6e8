"""A user's own precoder, held to the contract so that it cannot win by accident."""

import cmath
import inspect
from collections.abc import Callable
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from unfolded_msm.compat.finished import Probe, sends_as_it_is
from unfolded_msm.compat.signatures import options_for, takes_extras
from unfolded_msm.errors import InputError, first_line
from unfolded_msm.link.arrays import as_array
from unfolded_msm.link.extras import Extras
from unfolded_msm.link.link import Link
from unfolded_msm.link.modulations import checked_modulation
from unfolded_msm.link.seeds import seeded_torch
from unfolded_msm.networks.origins import trained_on
from unfolded_msm.networks.own_code import failure, home_of
from unfolded_msm.networks.passing_on import extras_for, passing_on
from unfolded_msm.precoders.amplified import with_gain
from unfolded_msm.precoders.base import Method, Precoder, link_of, offered_power
from unfolded_msm.precoders.network import Network


class OwnPrecoder(Method):
    """Calls ``function(h, s, power)`` on copies of one channel ``[M, N]`` and block ``[S, M]``."""

    runs_own_code = True
    checks_points = True  # but not while its operations are counted

    def __init__(self, function: Callable[..., Any], name: str, link: Link) -> None:
        self.function, self.name = function, name
        self.one_bit = bool(getattr(function, "one_bit", False))
        self.uses_power = bool(getattr(function, "uses_power", True))
        super().__init__(link)

    @property
    def written(self) -> Any:
        return self.function.precode if isinstance(self.function, Precoder) else self.function

    def sends_points(self, x: Tensor) -> bool:
        """Whether one channel's x holds the DACs' points. Without a gain, some DACs may be off."""
        if (is_on := self.link.dac.contains(x)) or self.link.dac.needs_gain or as_array(x[0]).all():
            return is_on
        return self.link.dac.contains(x[..., (x != 0).flatten(0, -2).any(0)])

    @property
    def has_dac(self) -> bool:  # type: ignore[override]
        return self.one_bit

    @property
    def trained_on(self) -> str | None:
        return trained_on(self.function) if isinstance(self.function, nn.Module) else None

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        extras, is_told, sent = extras_for(h, self.extras), takes_extras(self.written), []
        for at, (channel, block) in enumerate(zip(h, s, strict=True)):
            options = {"extras": extras.of(at).like(h)} if is_told else {}
            with passing_on(extras=extras.of(slice(at, at + 1))):
                sent.append(self._checked(channel, block, offered_power(self, power), **options))
        return torch.stack(sent)

    def _checked(self, h: Tensor, s: Tensor, power: float, **options: Extras) -> Tensor:
        try:
            x = torch.as_tensor(self.function(h.clone(), s.clone(), power, **options)).detach()
        except Exception as error:
            message = failure(f"precoder {self.name}", error, home_of(self.function))
            if not self.uses_power and "None" in str(error):
                message += "; with uses_power = False, its power is None"
            raise InputError(message) from error
        expected = [len(s), *self.link.waveform.time_axes, h.shape[-1]]
        if list(x.shape) != expected or not x.is_complex():
            axes = "vectors, samples, antennas" if self.link.ofdm else "vectors, antennas"
            raise InputError(
                f"precoder {self.name} returned {x.dtype} {list(x.shape)}, "
                f"not complex [{axes}] = {expected}"
            )
        if not cmath.isfinite(x.sum().item()):
            raise InputError(f"precoder {self.name} returned NaN or infinite entries")
        if self.one_bit and self.checks_points and not self.sends_points(x):
            raise InputError(
                f"precoder {self.name} is marked one_bit but leaves the points of "
                f"{self.link.dac.in_words}"
            )
        return x.to(h, copy=True)  # it may write the next in the same place


def is_unclaimed(precoder: Method) -> TypeGuard[OwnPrecoder]:
    """Whether only its x can tell if it goes through the DACs: a user's that is not ``one_bit``."""
    return isinstance(precoder, OwnPrecoder) and not precoder.one_bit


def adopt(candidate: Any, name: str, link: Link, probe: Probe | None = None) -> Method:
    """Take a class, instance, function or network as a precoder. A user's own gets checked."""
    if isinstance(candidate, type):
        candidate = _built(candidate, name, link)
    if not callable(candidate):
        raise InputError(f"precoder {name} must be callable as f(h, s, power)")
    if isinstance(candidate, nn.Module) and not sends_as_it_is(candidate, name, link, probe):
        return with_gain(Network(link, candidate))
    made_for = getattr(candidate, "psk", link.modulation)
    if made_for != link.modulation and checked_modulation(made_for) != link.modulation:
        raise InputError(f"precoder {name} was built for {candidate.psk}, not {link.modulation}")
    if isinstance(candidate, Precoder):
        own, ideal = link_of(candidate), not getattr(candidate, "has_dac", True)
        if own.waveform != link.waveform or (own.dac != link.dac and not ideal):
            raise InputError(
                f"precoder {name} was not built with {link.options or 'four phases and no ofdm'}"
            )
        differs = link.modulation.needs_gain and own.receiver.per_vector != link.receiver.per_vector
        if differs and getattr(candidate, "allows_for_receiver", False):
            raise InputError(f"precoder {name} was built for the {own.receiver.name} receiver")
    if isinstance(candidate, Method) and home_of(candidate) is None:
        return candidate
    return with_gain(OwnPrecoder(candidate, name, link))


def _built(kind: type, name: str, link: Link) -> Any:
    try:
        with seeded_torch(0):
            return kind(link.modulation, **options_for(link, inspect.signature(kind).parameters))
    except Exception as error:
        raise InputError(f"{name}(modulation) failed: {first_line(error)}") from error
