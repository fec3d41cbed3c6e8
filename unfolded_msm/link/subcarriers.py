"""Which subcarrier each stored bin of a channel is, and whether the data agree."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from unfolded_msm.errors import InputError
from unfolded_msm.link.waveform import OFDM
from unfolded_msm.settings.of_links import MAX_FFT_SIZE
from unfolded_msm.settings.parse import from_ranges, in_ranges

_NAMED_ORDERS = ("centered", "fft")
_NULL = 1e-12  # of the mean power: what is left of a zero in single precision
_LEAST_JUMP, _SPREADS, _MOST_BREAKS = 1.4, 9, 2
_ENTRIES_LOOKED_AT = 2**20


def checked_order(order: str | Iterable[int]) -> str:
    """``centered``, ``fft``, or the signed indices of the bins as text."""
    if isinstance(order, str) and order in _NAMED_ORDERS:
        return order
    try:
        indices = from_ranges(order) if isinstance(order, str) else np.asarray(order).tolist()
        return in_ranges(OFDM(MAX_FFT_SIZE, list(indices)).indices.tolist())
    except (InputError, TypeError) as error:
        raise InputError(
            "`subcarrier_order` must be centered, fft, or different signed indices as in -24:23, "
            f"not {order!r}"
        ) from error


def ordered_ofdm(
    fft_size: int | None, subcarriers: int | list[int] | None, order: str | None
) -> OFDM | None:
    """From a command's settings. A list keeps the order written, and a count takes ``order``.

    By default every subcarrier is used. A size of 0 is no OFDM.
    """
    if fft_size in (None, 0):
        if subcarriers is not None:
            raise InputError("`subcarriers` needs `fft_size`")
        return None
    ofdm = OFDM(fft_size, fft_size if subcarriers is None else subcarriers)
    if order is None or isinstance(subcarriers, list):
        return ofdm
    order = checked_order(order)
    if subcarriers is None and order not in _NAMED_ORDERS:
        return OFDM(ofdm.fft_size, from_ranges(order))
    return OFDM(ofdm.fft_size, _sorted(ofdm.indices.tolist(), order))


def _sorted(indices: Iterable[int], order: str | None) -> list[int]:
    if order is None or order in _NAMED_ORDERS:
        return sorted(indices, key=lambda index: (order == "fft" and index < 0, index))
    places = {index: at for at, index in enumerate(from_ranges(order))}
    return sorted(indices, key=lambda index: places.get(index, len(places)))


@dataclass(frozen=True, eq=False)
class Bins:
    """A stored axis of subcarriers.

    Attributes:
        null: Which bins are zero for every user, antenna and draw.
        order: From :func:`checked_order`, if the user named one.
        sample: ``[bins, users, antennas]``: some of the channels, each user at the same peak.
    """

    null: np.ndarray
    order: str | None
    sample: np.ndarray

    @classmethod
    def of(cls, array: np.ndarray, order: str | None) -> "Bins":
        """From ``[draws, users, bins, antennas]``."""
        rows = array.reshape(-1, *array.shape[2:])
        if order and order not in _NAMED_ORDERS and len(from_ranges(order)) != rows.shape[1]:
            raise InputError(
                f"`subcarrier_order` names {len(from_ranges(order))} bins, and the channels have "
                f"{rows.shape[1]}"
            )
        peaks = [np.maximum(abs(row).max(), 1e-300) for row in rows]
        power = sum((abs(row / peak) ** 2).sum(1) for row, peak in zip(rows, peaks, strict=True))
        step = math.ceil(rows.size / _ENTRIES_LOOKED_AT)
        sample = rows[::step] / np.array(peaks[::step])[:, None, None]
        null = np.asarray(power < _NULL * np.mean(power))
        return cls(null, order, sample.swapaxes(0, 1))

    def held(self, fft_size: int) -> OFDM:
        """The subcarriers that the bins give a channel for."""
        return OFDM(fft_size, self._usual(fft_size)[~self.null])

    def indices(self, ofdm: OFDM) -> np.ndarray:
        """Each bin's signed index. As many subcarriers as there are bins name those bins."""
        if ofdm.subcarriers == len(self.null) and self.order in (None, *_NAMED_ORDERS):
            named = ofdm.indices.tolist()
            return np.array(_sorted(named, self.order) if self.order else named)
        return self._usual(ofdm.fft_size)

    def places(self, ofdm: OFDM, wanted: Iterable[int]) -> list[int | None]:
        """The bin that holds each of these subcarriers, if one does."""
        found = {index: at for at, index in enumerate(self.indices(ofdm)) if not self.null[at]}
        return [found.get(index) for index in wanted]

    def check(self, ofdm: OFDM) -> None:
        """Refuse subcarriers that would be sent over no channel."""
        if ofdm.subcarriers > len(self.null):
            raise InputError(
                f"the channels have {len(self.null)} subcarriers, not {ofdm.subcarriers}"
            )
        used = ofdm.indices.tolist()
        missing = [i for i, at in zip(used, self.places(ofdm, used), strict=True) if at is None]
        if missing:
            held = in_ranges(self.indices(ofdm)[~self.null].tolist())
            mend = f"choose `subcarriers` from {held}, or name the bins in `subcarrier_order`"
            if ofdm.subcarriers == len(self.null) and self.null.any():
                bins = in_ranges(self.indices(ofdm).tolist())
                mend = f'name the bins with `subcarrier_order="{bins}"`, and use only {held}'
            raise InputError(
                f"the channels are zero or missing on the subcarriers {in_ranges(missing)}; {mend}"
            )

    def notes(self, ofdm: OFDM) -> list[str]:
        """How the bins were read, then any warnings."""
        indices, count = self.indices(ofdm), len(self.null)
        note = f"The {count} stored bins are taken as the subcarriers {in_ranges(indices.tolist())}"
        nulls = f", and {self.null.sum()} of them are null" if self.null.any() else ""
        used = f" In use: {in_ranges(ofdm.indices.tolist())}." if ofdm.subcarriers < count else ""
        return [f"{note}{nulls}.{used}", *(f"Warning: {doubt}" for doubt in self._doubts(ofdm))]

    def _usual(self, fft_size: int) -> np.ndarray:
        count = len(self.null)
        if count > fft_size:
            raise InputError(f"channels with {count} subcarriers do not fit `fft_size` {fft_size}")
        if self.order and self.order not in _NAMED_ORDERS:
            return OFDM(fft_size, from_ranges(self.order)).indices.numpy()
        stores_dc = self.null[0 if self.order == "fft" else count // 2]
        rising = OFDM(fft_size, count).indices if not stores_dc else np.arange(count) - count // 2
        return np.array(_sorted(rising.tolist(), self.order))

    def _shows_its_edges(self) -> bool:
        """By nulls there, or a jump between them. Whole-sample delays are smooth all round."""
        if self.null.any():
            return bool(self.null[[0, -1]].all())
        turned, seam = np.fft.fftshift(self.sample, axes=0), len(self.null) // 2
        return (seam - 1, seam) in _breaks(turned, np.arange(len(turned)))

    def _doubts(self, ofdm: OFDM) -> list[str]:
        indices, count = self.indices(ofdm), len(self.null)
        other = f'`subcarrier_order="{"centered" if self.order == "fft" else "fft"}"`'
        rising = np.argsort(indices)
        middle, edges = abs(indices) <= 1, rising[[0, -1]]
        if (
            count > 4
            and middle.sum() == 3
            and self.null[middle].all()
            and not self.null[edges].all()
        ):
            return [f"null bins lie around DC, and not at the band's edges. Try {other}."]

        kept = rising[~self.null[rising]]
        if breaks := _breaks(self.sample[kept], indices[kept]):
            (below, above), half = breaks[0], count // 2
            listed = f"{-half}:{count - half - 1}" if above - below == 2 else "FIRST:LAST,..."
            return [
                f"the channels are smooth across the band, except from subcarrier {below} to "
                f"{above}, so their bins may be other subcarriers than was assumed. Name them, as "
                f'in `subcarrier_order="{listed}"`, or try {other}.'
            ]
        is_named = self.order or (ofdm.subcarriers == count and isinstance(ofdm.argument, list))
        if count == ofdm.fft_size > 1 and not is_named and not self._shows_its_edges():
            return [
                f"the {count} bins are taken to rise from {indices[0]}, which the data cannot "
                f"confirm. If they are as fft returns them, pass {other}; if they do rise, "
                '`subcarrier_order="centered"` ends this warning.'
            ]
        return []


def _breaks(h: np.ndarray, indices: np.ndarray) -> list[tuple[int, int]]:
    """The neighbours between which a smooth ``h`` moves too much or too little."""
    if len(h) < 8 or (h[1:] == h[:-1]).all((1, 2)).any():  # as with one for each resource block
        return []
    # A user's mean delay turns it from bin to bin, which may hide a break or show one.
    places = (indices - indices[0]) / np.diff(indices).min()
    turn = np.angle((h[1:] * h[:-1].conj())[np.diff(places) == 1].sum((0, 2)))
    level = h * np.exp(-1j * places[:, None] * turn)[..., None]
    return _odd_steps(level, indices) or _odd_steps(h, indices)


def _odd_steps(h: np.ndarray, indices: np.ndarray) -> list[tuple[int, int]]:
    one, two = (np.linalg.norm(h[lag:] - h[:-lag], axis=(1, 2)) for lag in (1, 2))
    gaps, at = np.diff(indices) / np.diff(indices).min(), np.arange(2, len(h) - 3)
    # Each step is held against those on both sides of it that span the same distance.
    expected = np.where(gaps[at] == 1, one[at - 1] + one[at + 1], two[at - 2] + two[at + 1]) / 2
    is_even = (gaps[at[:, None] + [-2, -1, 1, 2]] == 1).all(1) & (gaps[at] <= 2)
    known = is_even & (np.minimum(expected, one[at]) > 1e-5 * np.linalg.norm(h[0]))
    if not known.any():
        return []
    at, excess = at[known], np.log(one[at][known] / expected[known])
    limit = max(math.log(_LEAST_JUMP), _SPREADS * float(np.median(abs(excess))))
    odd = at[(excess > limit) | ((excess < -limit) & (gaps[at] == 2))]
    # A wrong order makes one break, or two. Many are the data's own.
    return [(indices[k], indices[k + 1]) for k in odd] if len(odd) <= _MOST_BREAKS else []
