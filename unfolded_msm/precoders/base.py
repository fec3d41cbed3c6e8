"""The interface that every precoder shares."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any, ClassVar, Self
from weakref import WeakSet

from torch import Tensor

from unfolded_msm.compat.aliases import Modulated, accepts_psk
from unfolded_msm.compat.signatures import takes_extras
from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.arrays import ArrayLike
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dac import DAC
from unfolded_msm.link.evenness import are_uneven
from unfolded_msm.link.extras import Extras
from unfolded_msm.link.link import Link, checked_power
from unfolded_msm.link.modulations import checked_modulation
from unfolded_msm.link.needs import Need
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.networks.passing_on import extras_for, passing_on

MAX_ITERATIONS = 100_000


class Precoder(Modulated, ABC):
    """Maps a channel and symbols to what the antennas send. Subclasses write :meth:`precode`.

    Users receive ``sqrt(P/N) h x + CN(0, 1)``, and ``x`` has mean ``|x_n|^2 = 1``.

    Attributes:
        one_bit: Whether every entry of ``x`` is a point of the DAC: by default, one of
            ``(+-1 +- j)/sqrt(2)``. With levels, they may share a gain.
        uses_power: Whether ``x`` depends on P. If not, a sweep calls the precoder once, and
            :meth:`precode` gets None for it, so that a wrong claim fails.
        modulation: The constellation; ``psk`` is another name for it.
    """

    modulation: Constellation
    one_bit: bool = False
    uses_power: bool = True

    @accepts_psk
    def __init__(
        self,
        modulation: Constellation,
        *,
        phases: int | None = None,
        dac: DAC | None = None,
        ofdm: OFDM | None = None,
    ) -> None:
        self.modulation, self.built_for = modulation, Link.of(modulation, phases, ofdm, dac=dac)

    def __call__(
        self, h: ArrayLike, s: ArrayLike, power: float | None = None, extras: Any = None
    ) -> Any:
        """Check the inputs and precode them.

        Args:
            h: Channels, ``[..., M, N]``, complex; with OFDM ``[..., F, M, N]``.
            s: Symbols from ``modulation.points``, ``[..., S, M]``, or one vector ``[M]``; with OFDM
                ``[..., S, F, M]``.
            power: The linear transmit power P. Needed only if ``uses_power``.
            extras: A dict of tensors, each with the leading axes of ``h``.

        Returns:
            ``[..., S, N]``, or with OFDM ``[..., S, T, N]``, in the precision of ``h``; a NumPy
            array if both inputs were.
        """
        name = self.full_name if isinstance(self, Method) else type(self).__name__
        power = checked_power(power, name if self.uses_power else None)
        blocks = link_of(self).blocks(h, s, extras)
        channel = blocks.h.detach() if blocks.h.requires_grad else blocks.h
        precode, given = self.precode, blocks.extras
        if isinstance(self, Method):
            self.look_at(channel)
            if self.unrefined.written is not None:
                precode = self.knowing(extras_for(channel, given)).precode
        elif takes_extras(precode):
            precode = partial(precode, extras=extras_for(channel, given))  # type: ignore[call-arg]
        precode = passing_on(extras=extras_for(channel, given))(precode) if given else precode
        return blocks.restore(precode(channel, blocks.s, offered_power(self, power)))

    @abstractmethod
    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        """From ``h`` ``[B, M, N]`` and ``s`` ``[B, S, M]`` to ``x`` ``[B, S, N]``.

        Name a further argument ``extras`` to get them, as a dict of tensors ``[B, ...]``.
        """


def link_of(precoder: Precoder) -> Link:
    """What a precoder was built for. A user's may set only its modulation, and that at any time."""
    link = getattr(precoder, "built_for", None)
    if link is None or link.modulation != checked_modulation(precoder.modulation):
        return Link.of(precoder.modulation)
    return link


def offered_power(precoder: Precoder, power: float) -> Any:
    """The power, or None for a precoder that claims to ignore it."""
    return power if precoder.uses_power else None


class Method(Precoder):
    """One of the package's own precoders. Each states its name and what it needs.

    Attributes:
        has_gap: Whether it has ``with_gap``, because it may stop short of an optimum.
        allows_for_receiver: Whether its x depends on how the users learn their gain.
        has_dac: Whether it goes through the link's DACs, and not through ideal ones.
        is_unrounded: Whether it works in those DACs' hull, but sends x as ideal ones would.
        runs_own_code: Whether a user's code makes its x.
        leaves_headroom: Whether it backs its gain off by itself, where it has a surplus.
        keeps_to_corners: Whether it mostly leaves a DAC's inner levels unused.
        usual_iterations: Its iterations or layers, if it runs a set number.
        written: Any function or module in it that may read ``extras``, which :meth:`knowing` sets.
    """

    name: str
    needs: ClassVar[tuple[Need, ...]] = ()
    has_gap = False
    allows_for_receiver = False
    has_dac: bool = True
    is_unrounded: ClassVar[bool] = False
    runs_own_code: bool = False
    leaves_headroom = False
    keeps_to_corners: ClassVar[bool] = False
    usual_iterations: int | None = None
    written: Any = None
    extras = Extras()
    original: "Method | None" = None  # of a copy that holds extras
    _asked_iterations: int | None = None

    def __init__(self, link: Link) -> None:
        self.modulation = link.modulation
        self.link = self.built_for = link
        for need in self.needs:
            need.check(self.name, link)

    @property
    def needs_gain(self) -> bool:
        """Whether the mean power of :meth:`precode` is still to be brought to one."""
        return self.has_dac and self.link.dac.needs_gain

    @property
    def is_rounded(self) -> bool:
        """Whether the link's DACs round its x."""
        return self.has_dac and not self.is_unrounded

    @property
    def full_name(self) -> str:
        """As :func:`make_precoder` takes it."""
        return f"{self.name}@{self._asked_iterations}" if self._asked_iterations else self.name

    @property
    def iterations(self) -> int:
        """How many it runs; 0 if it has no set number."""
        return self._asked_iterations or self.usual_iterations or 0

    def with_iterations(self, count: int) -> "Method":
        """A copy that runs this many."""
        if not self.iterations:
            raise InputError(f"{self.full_name} has no set number of iterations for @ to change")
        check_integer(f"the iterations of {self.name}", count, 1, MAX_ITERATIONS)
        changed = copy.copy(self)
        changed._asked_iterations = count
        return changed

    def knowing(self, extras: Extras) -> Self:
        """This precoder for one batch of channels, whose extras it and its base then hold."""
        if self.unrefined.written is None:
            return self
        told = copy.copy(self)
        told.extras, told.original = extras, self.original or self
        for name in vars(self).keys() & {"base", "flips"}:
            setattr(told, name, (part := getattr(self, name)) and part.knowing(extras))
        return told

    def on(self, channels: slice | Tensor) -> Self:
        """The same for ``h[channels]``."""
        return self.knowing(self.extras.of(channels))

    @property
    def unrefined(self) -> "Method":
        """Without its flips, search or analogue gain."""
        return self

    @property
    def trained_on(self) -> str | None:
        """The digest of the channel file or array that trained it, if one did."""
        return None

    @property
    def needs_even_array(self) -> bool:
        """Whether it can fail on unequal, dead or close antennas."""
        return False

    def doubt(self, users: int, antennas: int) -> str | None:
        """Why it may fail on its link at this size, in words that follow its name."""
        return None

    def look_at(self, h: Tensor) -> None:
        """Warn if the first channels that it is called on are outside what it holds on."""
        if self in _HAVE_LOOKED or not h.numel() or h.is_meta:
            return
        _HAVE_LOOKED.add(self)
        if self.needs_even_array and are_uneven(self.link.matrices(h[:CHANNELS_LOOKED_AT])):
            warnings.warn(uneven_array_doubt([self.full_name]), stacklevel=3)
        if doubt := self.doubt(*h.shape[-2:]):
            warnings.warn(f"{self.full_name} {doubt}", stacklevel=3)

    def at_powers(self, h: Tensor, s: Tensor, powers: Sequence[float]) -> Iterator[Tensor]:
        """:meth:`precode` at each power in turn. Some methods share work between them."""
        if self.uses_power or not powers:
            return (self.precode(h, s, power) for power in powers)
        return repeat(self.precode(h, s, powers[0]), len(powers))


class Wrapper(Method):
    """A precoder on top of another. Its name follows that one's."""

    def __init__(self, base: Method) -> None:
        super().__init__(base.link)
        self.base: Any = base

    @property
    def full_name(self) -> str:
        return self.base.full_name + self.name

    @property
    def unrefined(self) -> Method:
        return self.base.unrefined

    @property
    def needs_even_array(self) -> bool:
        return self.base.needs_even_array

    def doubt(self, users: int, antennas: int) -> str | None:
        return self.base.doubt(users, antennas)

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return next(self.at_powers(h, s, [power]))


CHANNELS_LOOKED_AT = 8
_HAVE_LOOKED: WeakSet[Method] = WeakSet()


def uneven_array_doubt(names: Sequence[str]) -> str:
    """For precoders that need an even array."""
    return (
        f"these antennas are unequal, dead or close together, where the BER of {', '.join(names)} "
        "can be many times too high. unfolded-admm holds on such arrays."
    )
