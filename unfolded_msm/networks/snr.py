"""Unfolded MSM for a transmitter that knows its power."""

import math
from collections.abc import Container, Sequence
from typing import Any, ClassVar

from torch import Tensor, nn

from unfolded_msm import twins
from unfolded_msm.compat.aliases import accepts_psk
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.levels import Levels
from unfolded_msm.link.link import Link
from unfolded_msm.lp.iteration import ramp
from unfolded_msm.networks.coordinates import Reach
from unfolded_msm.networks.msm import UnfoldedMSM, like, log_load, with_slopes
from unfolded_msm.twins.constants import CHANNEL_FEATURES
from unfolded_msm.twins.scalars import Noise, Scalars, Start, Step

_NOISE = Noise(log_ridge=0.0, log_distortion=-2.0, log_sharpness=0.0, leakage=1.0)
_SETUP_SLOPES = 4  # the set-up comes before the features of the SNR
_SETUP_SIZE = len(Start._fields) + len(Noise._fields)

# With levels, the layers start as zero forcing, and pass evenly from a ramp to a staircase.
_LEVEL_START, _LEVEL_NOISE = (
    Start(log_ridge=-6.0, pinning=0.5, common=0.8),
    _NOISE._replace(log_distortion=-4.0),
)
_LEVEL_FIRST = Step(
    growth=-1.0,
    offset=1.0,
    radial_step=1.0,
    radial_memory=0.5,
    tangential_memory=0.5,
    log_step=0.4,
    push=0.1,
    field_memory=0.4,
    momentum=0.2,
)
_LEVEL_LAST = _LEVEL_FIRST._replace(log_step=1.0, push=1.0, extrapolation=0.5)
_FINEST_BITS = 4  # that training sees
_FEATURE_REACH = 0.6

_LINK_TABLES, _LEVEL_TABLES = ("link_setup", "link_steps"), ("level_setup", "level_steps")

# A row of a table of weights is named by the features that multiply it. Those of the link are known
# before the channel is, so they are folded into the table first. `lp/whitening.py` has the rest.
# Each is zero on flat i.i.d. channels at 128 x 16.
OF_LINK = ("few", "lone", "many", "light", "heavy", "ofdm", "few light", "few fine", "few ofdm")
OF_CHANNEL = (
    *("few noisy", "light noisy", "heavy noisy", "ofdm noisy", "few drowned", "ofdm drowned"),
    *("spread", "noisy_spread", "light spread", "ofdm spread"),
    *("alike", "noisy_alike", "few alike"),
)
CORRECTIONS = (*OF_LINK, *OF_CHANNEL)

LEVEL_SETUP = ("", "fine", *OF_LINK)
LEVEL_STEPS = (*LEVEL_SETUP, "drowned", "noisy", "given_up", "fine noisy", *OF_CHANNEL)


class UnfoldedSNR(UnfoldedMSM):
    """The iteration of :class:`UnfoldedMSM`, set up for the power and adapted to the link.

    The whitener becomes a Wiener filter, each user gets the share of the power that lowers the
    summed error rate most, and the layers' scalars follow the SNR. ``lp/whitening.py`` shows how.

    Args:
        modulation: The constellation.
        layers: K, the number of iterations.

    Attributes:
        start: ``[5, 3]``: as in :class:`UnfoldedMSM`, with a slope in the DAC's fineness.
        noise: ``[5, 4]``, likewise: the scalars through which the power acts.
        steps: ``[8, K, 15]``, likewise, with three more slopes in features of the SNR.
        link_setup: With ``link_steps``, corrections to those for few users, OFDM and so on.
            ``OF_LINK`` and ``CORRECTIONS`` name their rows.
        level_setup: With ``level_steps``, they replace all the others for :class:`Levels`.
            A checkpoint without these last four tables runs without them, with a box for levels.
    """

    architecture: ClassVar[str] = "unfolded-snr"
    uses_power = searches_scalars = True
    recipe: ClassVar[dict[str, Any]] = UnfoldedMSM.recipe | {
        "layers": 20,
        "steps": 7000,
        "imitate": 0.0,
        "mix_share": 0.75,
        "mix_phases": [4, 4, 4, 8, 16],
        "mix_kinds": [
            {},
            {},
            {"correlation": 0.9},
            {"rician_k": 10.0, "shadowing_db": 4.0},
            {"gain_spread_db": 6.0},
            {"shadowing_db": 4.0, "correlation": 0.7},
            {"shadowing_db": 8.0},
            {"shadowing_db": 8.0, "correlation": 0.98},
            {"clustering": 0.9, "correlation": 0.9},
            {"clustering": 0.99, "shadowing_db": 6.0},
        ],
    }
    slope_reach: ClassVar[tuple[float, ...]] = (*UnfoldedMSM.slope_reach, 1.0, 2.0, 1.5, 2.0)

    @accepts_psk
    def __init__(self, modulation: Constellation, layers: int = 20) -> None:
        super().__init__(modulation, layers)
        values = self.start.detach()[0]
        self.start = with_slopes(values, _SETUP_SLOPES)
        self.noise = with_slopes(values.new_tensor(_NOISE), _SETUP_SLOPES)
        self.link_setup = nn.Parameter(values.new_zeros(len(OF_LINK), _SETUP_SIZE))
        self.link_steps = nn.Parameter(values.new_zeros(len(CORRECTIONS), *self.steps.shape[1:]))
        setup = values.new_tensor([*_LEVEL_START, *_LEVEL_NOISE])
        steps = ramp(_LEVEL_START, _LEVEL_FIRST, _LEVEL_LAST, layers).steps[0]
        self.level_setup = with_slopes(setup, len(LEVEL_SETUP) - 1)
        self.level_steps = with_slopes(steps, len(LEVEL_STEPS) - 1)

    def named_scalars(self) -> list[tuple[str, Tensor]]:
        named = ((name, getattr(self, name)) for name in ("noise", *_LINK_TABLES, *_LEVEL_TABLES))
        return [*super().named_scalars(), *(pair for pair in named if pair[1] is not None)]

    def has_stairs(self, link: Link) -> bool:
        return type(link.dac) is Levels and self.level_steps is not None

    def knows_dac(self, link: Link) -> bool:
        """Whether this kind of DAC has tables of its own, whose slopes training has moved."""
        if self.has_stairs(link):
            return bool(self.level_steps[1:].any())
        return (
            self.level_steps is not None and not link.dac.needs_gain and bool(self.steps[1:].any())
        )

    def idle_on(self, link: Link) -> set[str]:
        every = {name for name, _ in self.named_scalars()}
        return every - set(_LEVEL_TABLES) if self.has_stairs(link) else every & set(_LEVEL_TABLES)

    def lacking_in(self, weights: Container[str], link: Link) -> str | None:
        return "levels" if self.has_stairs(link) and "level_steps" not in weights else None

    def scalars_on(self, link: Link, users: int, antennas: int, weights: dict[str, Any]) -> Scalars:
        if self.has_stairs(link):
            tables = weights["level_setup"], weights["level_steps"]
            found = self._from_tables(*tables, *_folds(link, users, antennas, True))
            log_drive = [Start(log_gain=math.log(link.dac.drive)), Start()]
            return found._replace(start=found.start + like(found.start, log_drive), stairs=True)
        found = super().scalars_on(link, users, antennas, weights)
        if self.link_steps is None:
            return found
        tables = weights["link_setup"], weights["link_steps"]
        more = self._from_tables(*tables, *_folds(link, users, antennas, False))
        return Scalars(found.start + more.start, found.steps + more.steps, found.noise + more.noise)

    def _from_tables(self, setup: Any, steps: Any, setup_fold: Any, steps_fold: Any) -> Scalars:
        setup, split = like(setup, setup_fold) @ setup, len(Start._fields)
        return Scalars(setup[:, :split], self._layers(steps_fold, steps), setup[:, split:])

    def _fold(self, link: Link, users: int, antennas: int) -> list[list[float]]:
        values, coherence = super()._fold(link, users, antennas)
        if link.modulation.needs_gain:  # past 16 users, QAM's slope makes light loads unstable
            values[-1] = min(values[-1], 0.0)
        rows = len(self.steps)
        own_rows = range(1 + _SETUP_SLOPES, _SETUP_SLOPES + len(CHANNEL_FEATURES))
        kept = [[float(row == own) for row in range(rows)] for own in own_rows]
        return [[*values, _fineness(link), 0, 0, 0], [*coherence, 0, 0, 0, 0], *kept]

    def take_tables_of(self, state: dict[str, Any], prefix: str = "") -> None:
        """Keep or add the optional tables that these weights have, and drop the others."""
        for name in (*_LINK_TABLES, *_LEVEL_TABLES):
            if prefix + name not in state:
                setattr(self, name, None)
            elif getattr(self, name) is None:
                setattr(self, name, nn.Parameter(state[prefix + name].to(self.steps).clone()))

    def _reaches(self) -> dict[str, Reach]:
        reaches = super()._reaches()
        for name in reaches.keys() & {*_LINK_TABLES, *_LEVEL_TABLES}:
            reaches[name] = Reach(
                name in _LEVEL_TABLES, (_FEATURE_REACH,) * len(getattr(self, name))
            )
        return reaches

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        if all(prefix + name in state for name in ("start", "noise", "steps")):
            self.take_tables_of(state, prefix)
        super()._load_from_state_dict(state, prefix, *arguments)


def _fineness(link: Link) -> float:
    return 1 - link.dac.hull.coarseness**0.5


def _folds(link: Link, users: int, antennas: int, stairs: bool) -> tuple[Any, Any]:
    """For the set-up and for the layers."""
    rows: tuple[Sequence[str], Sequence[str]] = OF_LINK, CORRECTIONS
    fineness = _fineness(link)
    if stairs and isinstance(link.dac, Levels):
        fineness = (min(link.dac.bits, _FINEST_BITS) - 2) / (_FINEST_BITS - 2)
        rows = LEVEL_SETUP, LEVEL_STEPS
    known = link_features(link, users, antennas, fineness)
    return fold(rows[0], known)[:2], fold(rows[1], known)


def link_features(link: Link, users: int, antennas: int, fineness: float) -> dict[str, float]:
    """Each reaches about one at the edge of what training sees, and is held there."""
    load = log_load(link, users, antennas)
    return {
        "few": _held(math.log(16 / users) / math.log(16), 1),
        "lone": _held((8 / users - 1) / 7, 1),
        "many": _held(math.log(users / 16) / 2, 1),
        "light": _held(-load / 3, 1.4),
        "heavy": _held(load, 1),
        "ofdm": float(link.waveform.fft_size > 1),
        "fine": fineness,
    }


def fold(rows: Sequence[str], features: dict[str, float]) -> list[list[float]]:
    """The matrix from a table's rows to a value and its slope in each of the channel's features."""
    matrix = [[0.0] * len(rows) for _ in range(1 + len(CHANNEL_FEATURES))]
    for column, row in enumerate(rows):
        slope, factor = 0, 1.0
        for name in row.split():
            if name in features:
                factor *= features[name]
            else:
                slope = 1 + CHANNEL_FEATURES.index(name)
        matrix[slope][column] = factor
    return matrix


def _held(value: float, most: float) -> float:
    return min(max(value, 0.0), most)


twins.watch(globals())
