"""What the scalars of ``unfolded-snr`` follow: features of the link, and of each channel.

A row of a table of weights is named by the features that multiply it. Those of the link are known
before the channel is, so they are folded into the table first. ``lp/whitening.py`` works out the
rest.
"""

import math
from collections.abc import Sequence

from unfolded_msm.constants import CHANNEL_FEATURES
from unfolded_msm.link.link import Link
from unfolded_msm.link.waveform import band_share

# Each of these is zero on flat i.i.d. channels at 128 x 16.
OF_LINK = ("few", "lone", "many", "light", "heavy", "ofdm", "few light", "few fine", "few ofdm")
OF_CHANNEL = (
    *("few noisy", "light noisy", "heavy noisy", "ofdm noisy", "few drowned", "ofdm drowned"),
    *("spread", "noisy_spread", "light spread", "ofdm spread"),
    *("alike", "noisy_alike", "few alike"),
)
CORRECTIONS = (*OF_LINK, *OF_CHANNEL)

LEVEL_SETUP = ("", "fine", *OF_LINK)
LEVEL_STEPS = (*LEVEL_SETUP, "drowned", "noisy", "given_up", "fine noisy", *OF_CHANNEL)


def link_features(link: Link, users: int, antennas: int, fineness: float) -> dict[str, float]:
    """Each reaches about one at the edge of what training sees, and is held there."""
    load = math.log(8 * band_share(link.waveform) * users / antennas)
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
