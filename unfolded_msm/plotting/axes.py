"""What can be the horizontal axis, and where a point lies on it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from unfolded_msm.errors import InputError
from unfolded_msm.results.captions import shown_in, untagged
from unfolded_msm.results.curves import Curves, Point, measures
from unfolded_msm.results.measures import shown_as
from unfolded_msm.settings.of_links import ChannelKind
from unfolded_msm.settings.of_sweeps import SweepSettings, canonical

_LAYER = re.compile(r"(.*?)(?:, )?layer (\d+)")
_COUNT = re.compile(r"@\d+(?=\+|$| \[)")
_BITS = re.compile(r"(\d+)bit")
_LABELS = {"dac": "DAC", "fft_size": "FFT size", "rician_k": "Rician K", "ldpc": "Code rate"}


@dataclass(frozen=True)
class Axis:
    """``of`` says what has a place on it: a point, a precoder, a measure, or a whole run.

    Attributes:
        is_cost: It is the time, or a count of operations.
        is_own: It is a coordinate from ``at``.
        words: For a setting that is no number, its values at 0, 1, 2 and so on.
    """

    name: str
    label: str
    of: Literal["point", "precoder", "measure", "run"]
    is_cost: bool = False
    is_own: bool = False
    words: tuple[str, ...] = ()

    @property
    def is_effort(self) -> bool:
        """Whether ``NAME@K`` moves along it."""
        return self.of == "precoder" or self.is_cost

    def place(self, result: Curves, point: Point) -> tuple[float, str] | None:
        """A point's x, if it has one, and the name of its series."""
        name = self._series_name(result, point.precoder)
        if self.of == "point":
            return (point.power_db if self == POWER else point.csi_error_std), name
        if self.of == "precoder":
            return _by_iterations(result, point.precoder, name)
        if self.of == "measure":
            found = measures(point).get(self.name)
            return None if found is None else (found.value, name)
        value = places(result.settings).get(self.name)
        if isinstance(value, str):
            return self.words.index(value) if self.words else int(value.removesuffix("bit")), name
        return None if value is None else (value, name)

    def _series_name(self, result: Curves, label: str) -> str:
        """``NAME@K`` for several K is one line. A cost does not show K, so a lone one keeps it."""
        name = _COUNT.sub("", label) if self.is_effort else label
        others = {point.precoder for point in result.points} - {label}
        is_lone = all(_COUNT.sub("", other) != name for other in others)
        return label if is_lone and self.of == "measure" else name


POWER = Axis("power", "Transmit power P (dB)", "point")
CSI_ERROR = Axis("csi_error_std", "CSI error deviation", "point")
_FIXED = {
    "power": POWER,
    "power_db": POWER,
    "csi_error_std": CSI_ERROR,
    "layer": Axis("layer", "Layers", "precoder"),
    "iterations": Axis("iterations", "Iterations or layers", "precoder"),
}


def axis_of(results: Sequence[Curves], against: str) -> Axis:
    """The axis of this name. A user's own coordinate or metric comes first."""
    own = [name for result in results for name in result.settings.get("at") or ()]
    if against in own:
        return Axis(against, against, "run", is_own=True)
    # An upper bound has no place on the horizontal axis.
    measured = [n for result in results for point in result.points for n in measures(point)]
    measured = [name for name in dict.fromkeys(measured) if not shown_as(name).is_error_rate]
    if against in measured and against not in ("power", "layer", "antennas", "users"):
        shown = shown_in(results, against)
        return Axis(against, shown.label, "measure", shown.is_cost)
    if (name := canonical(against)) in _FIXED:
        return _FIXED[name]
    recorded = [places(result.settings) for result in results]
    if not (values := [each[name] for each in recorded if name in each]):
        known = dict.fromkeys([*_FIXED, *measured, *(name for each in recorded for name in each)])
        raise InputError(f"`against` must be one of {', '.join(known)}, not {against!r}")
    label = _LABELS.get(name, name.replace("_", " ").capitalize().replace(" db", " (dB)"))
    axis, words = Axis(name, label, "run"), [value for value in values if isinstance(value, str)]
    if name == "dac" and all(map(_BITS.fullmatch, words)):
        return replace(axis, label="DAC bits")
    return replace(axis, words=tuple(dict.fromkeys(words)))


def _by_iterations(result: Curves, label: str, name: str) -> tuple[float, str] | None:
    """By a label's ``[layer K]``, or else by the iterations or layers that ran."""
    (text, tag), models = untagged(name), result.settings.get("models", {})
    if match := _LAYER.fullmatch(tag or ""):
        return int(match[2]), f"{text} [{match[1]}]" if match[1] else text
    count = result.settings.get("iterations", {}).get(label, models.get(label, {}).get("layers"))
    # Models whose labels differ only in their tag are one line, if they are one architecture.
    kinds = {model["architecture"] for each, model in models.items() if untagged(each)[0] == text}
    return None if count is None else (count, text if len(kinds) == 1 else name)


def places(settings: Mapping[str, Any]) -> dict[str, float | str]:
    """Each single number or word that a result records."""
    channel, code = settings["channel"], settings.get("ldpc")
    found = {"backend": SweepSettings.backend, **settings, **(settings["ofdm"] or {})}
    found |= (ChannelKind.defaults() if "scenario" in channel else {}) | channel
    found |= {"ldpc": code["k"] / code["n"]} if code else {}
    plain = {name: value for name, value in found.items() if type(value) in (int, float, str)}
    return {n: v for n, v in plain.items() if not n.endswith("sha256")} | (settings.get("at") or {})
