"""Several tries of a precoder, each refined by flips, of which the best is sent."""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from unfolded_msm.errors import check_integer
from unfolded_msm.link.constellation import Thresholds
from unfolded_msm.link.gains import unit_gain
from unfolded_msm.link.seeds import Stream, complex_normal, generator
from unfolded_msm.precoders.base import Method
from unfolded_msm.precoders.flip import Flipped

DEFAULT_TRIES, MAX_TRIES = 16, 4096
_KICK = 0.5  # the norm of the error in a user's channel, in RMS entries of that channel
_TYPICAL_SHARE = 0.7  # of the tries, for a vector whose errors are and stay the channel's median
_PILOTS = 32
_MOST_KEPT = 2**23  # entries of the tries that serve later powers too


class Searched(Flipped):
    """Run the base again on slightly wrong channels, flip on the true one, and keep the best.

    A further try takes about the same share off any vector's errors, so each vector gets tries in
    proportion to its own. They are measured against fixed pilots and not against its block.
    """

    name = "+search"

    def __init__(self, base: Method, tries: int = DEFAULT_TRIES) -> None:
        super().__init__(base)
        check_integer("the number of tries", tries, 1, MAX_TRIES)
        self.tries = tries

    @property
    def full_name(self) -> str:
        return super().full_name + ("" if self.tries == DEFAULT_TRIES else str(self.tries))

    def precode(self, h: Tensor, s: Tensor, power: float) -> Tensor:
        return self.refiner(h, s, keeps=False)(self.base.precode(h, s, power), power)

    def refiner(
        self, h: Tensor, s: Tensor, keeps: bool = True
    ) -> Callable[[Tensor, float], Tensor]:
        """If it ``keeps`` them, the tries of a base that ignores the power serve later calls."""
        pilots = self.link.pilots(h.shape[-2], _PILOTS).to(h).repeat(len(h), 1, 1)
        thresholds_of, on_pilots = self.thresholds_on(h), self.base_on(h, pilots)
        kept: dict[int, Tensor] = {}  # each try's x, NaN where no power has needed it yet

        def refine(x: Tensor, power: float) -> Tensor:
            first = on_pilots(power).clone()
            errors = self.flipped(h, thresholds_of(pilots, first, power), first, power).errors
            typical = errors.quantile(0.5, dim=1, keepdim=True)
            thresholds = thresholds_of(s, x, power)
            best = self.flipped(h, thresholds, x, power)
            for turn, wrong_h in zip(range(1, self.tries), self._wrong_channels(h), strict=False):
                deserves = best.errors * (_TYPICAL_SHARE * self.tries) > turn * typical
                if not deserves.any():
                    break
                channels, at = _places(deserves)
                base = self.base.on(channels)
                if keeps and not self.base.uses_power and turn * x.numel() < _MOST_KEPT:
                    if turn not in kept:
                        kept[turn] = torch.full_like(x, math.nan)
                    if (tried := kept[turn][at])[..., 0].isnan().any():
                        kept[turn][at] = tried = base.precode(wrong_h[channels], s[at], power)
                else:
                    tried = base.precode(wrong_h[channels], s[at], power)
                its_thresholds = Thresholds(thresholds.normal[at], thresholds.offset[at])
                found = self.flipped(h[channels], its_thresholds, tried, power)
                better = (deserves[at] & (found.errors < best.errors[at])).nonzero(as_tuple=True)
                where = channels[better[0]], at[1][better]
                best.x[where], best.errors[where] = found.x[better], found.errors[better]
            return self.sent(best.x, h)

        return refine

    def _wrong_channels(self, h: Tensor) -> Iterator[Tensor]:
        """x lies mostly in the span of the users, so an error outside it moves them least."""
        (users, antennas), (scaled, amplitude) = h.shape[-2:], unit_gain(h.to(torch.complex128))
        span, spared = torch.linalg.qr(scaled.mH).Q, max(1 - users / antennas, 0)
        kick = _KICK * math.sqrt(self.link.dac.hull.coarseness) / antennas
        deviation = kick * torch.linalg.vector_norm(scaled, dim=-1, keepdim=True)
        for turn in itertools.count(1):
            error = complex_normal(generator(0, Stream.TRIES, turn), users, antennas).to(scaled)
            error = error - spared * (error @ span) @ span.mH
            yield (amplitude * (scaled + deviation * error)).to(h.dtype)


def _places(chosen: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """The channels with chosen vectors, and those vectors. Short rows are filled up with others."""
    channels = chosen.any(1).nonzero()
    order = chosen[channels[:, 0]].byte().argsort(dim=1, descending=True, stable=True)
    return channels[:, 0], (channels, order[:, : int(chosen.sum(1).max())])
