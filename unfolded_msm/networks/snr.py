"""Unfolded MSM for a transmitter that knows its power."""

from typing import Any, ClassVar

from torch import Tensor

from unfolded_msm.errors import accepts_psk
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.link import Link
from unfolded_msm.networks.msm import UnfoldedMSM, with_slopes
from unfolded_msm.scalars import Noise

_NOISE = Noise(log_ridge=0.0, log_distortion=-2.0, log_sharpness=0.0, leakage=1.0)
_SETUP_SLOPES = 4  # the set-up comes before the features of the SNR


class UnfoldedSNR(UnfoldedMSM):
    """The iteration of :class:`UnfoldedMSM`, set up for the power.

    The whitener becomes a Wiener filter, each user gets the share of the power that lowers the
    summed error rate most, and the layers' scalars follow the SNR. ``lp/whitening.py`` shows how.

    Attributes:
        start: ``[5, 3]``: as in :class:`UnfoldedMSM`, with a slope in the DAC's fineness.
        noise: ``[5, 4]``, likewise: the scalars through which the power acts.
        steps: ``[8, K, 15]``, likewise, with three more slopes in features of the SNR.
    """

    architecture: ClassVar[str] = "unfolded-snr"
    uses_power = True
    recipe: ClassVar[dict[str, Any]] = UnfoldedMSM.recipe | {
        "layers": 20,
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

    def named_scalars(self) -> list[tuple[str, Tensor]]:
        return [*super().named_scalars(), ("noise", self.noise)]

    def _fold(self, link: Link, users: int, antennas: int) -> list[list[float]]:
        values, coherence = super()._fold(link, users, antennas)
        if link.modulation.needs_gain:  # past 16 users, QAM's slope makes light loads unstable
            values[-1] = min(values[-1], 0.0)
        fineness, snr_rows = (
            1 - link.dac.hull.coarseness**0.5,
            range(1 + _SETUP_SLOPES, len(self.steps)),
        )
        kept = [[float(row == own) for row in range(len(self.steps))] for own in snr_rows]
        return [[*values, fineness, 0, 0, 0], [*coherence, 0, 0, 0, 0], *kept]
