"""What a plot or a table shows of a result."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from unfolded_msm.settings.declare import Settings, setting
from unfolded_msm.settings.parse import number_list


def listed(values: Any) -> list[Any]:
    """One value stands for a list of it."""
    return [values] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)


@dataclass(frozen=True, kw_only=True)
class Selection(Settings):
    measure: str = setting("ber", "Or ser, time, or any metric of the runs, such as gmi.", "NAME")
    precoders: list[str] | None = setting(None, "Show only these.", "NAME")
    power_db: list[float] | None = setting(
        None, "Show only these.", "DB", (-200, 200), parse=number_list
    )
    groups: list[str] | dict[str, str | list[str]] | None = setting(
        None,
        "Join the curves whose labels match a pattern, in which * stands for any text. Where "
        "they share a place, they give their mean and range. In Python, a dict from names to "
        "patterns or lists of them.",
        "NAME=PATTERN",
    )
    same_code: bool = setting(False, "Join runs even if your estimator, DAC or metric differs.")
    math: bool = setting(False, "Typeset what stands between dollar signs in labels as TeX math.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.precoders is not None:
            object.__setattr__(self, "precoders", listed(self.precoders))


@dataclass(frozen=True, kw_only=True)
class Reference(Settings):
    reference: str | None = setting(
        None, "Compare each curve with this one, on the channels that they share.", "NAME"
    )


@dataclass(frozen=True, kw_only=True)
class TableSettings(Reference, Selection):
    target_ber: float = setting(1e-3, "For the gain over `reference`.", "BER", (1e-99, 1))


@dataclass(frozen=True, kw_only=True)
class PlotSettings(Selection):
    against: str = setting(
        "power",
        "The horizontal axis: power, iterations, time, a metric, any setting that the runs record, "
        "such as users or dac, or a name from their `at`.",
        "AXIS",
    )
    style: str = setting("screen", "ieee fits one column of a paper.", choices=("screen", "ieee"))
    min_ber: float | None = setting(None, "The bottom of the axis.", "BER", (1e-99, 0.1))
    title: str | None = setting(None, "By default the link, or none in a paper's column.")
