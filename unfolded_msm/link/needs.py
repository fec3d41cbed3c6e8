"""What a method may need of a link, and the one line that refuses the rest."""

from collections.abc import Callable
from typing import NamedTuple

from unfolded_msm.errors import InputError
from unfolded_msm.link.dac import Phases
from unfolded_msm.link.levels import Levels
from unfolded_msm.link.link import Link
from unfolded_msm.link.psk import PSK
from unfolded_msm.link.qam import QAM


class Need(NamedTuple):
    """``part`` names the attribute of the link that may fail it."""

    words: str
    part: str
    is_met: Callable[[Link], bool]

    def check(self, method: str, link: Link) -> None:
        if not self.is_met(link):
            found = getattr(link, self.part).name
            raise InputError(f"{method} is defined for {self.words} only, not {found}")


ANY_PSK = Need("PSK", "modulation", lambda link: isinstance(link.modulation, PSK))
GRAY_PSK = Need("Gray-labelled PSK", "modulation", lambda link: type(link.modulation) is PSK)
PSK_OR_QAM = Need(
    "PSK and square QAM", "modulation", lambda link: type(link.modulation) in (PSK, QAM)
)
QPSK = Need("QPSK", "modulation", lambda link: link.modulation == PSK(4))
ONE_BIT = Need("1-bit DACs", "dac", lambda link: link.dac == Phases(4))
PHASE_DAC = Need("DACs that send phases", "dac", lambda link: not link.dac.needs_gain)
SHIPPED_PHASES = Need("1-bit and Phases DACs", "dac", lambda link: type(link.dac) is Phases)
LEVELS = Need("DACs with levels", "dac", lambda link: type(link.dac) is Levels)
BOUNDED = Need("DACs with a limited range", "dac", lambda link: link.dac.is_bounded)
FLAT = Need("flat channels", "waveform", lambda link: not link.ofdm)
WIDEBAND = Need("OFDM", "waveform", lambda link: bool(link.ofdm))
