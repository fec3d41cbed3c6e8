"""What ``metrics`` may list, and names for it that can head a column and name a file."""

from collections.abc import Iterable, Mapping
from typing import Any

from unfolded_msm.errors import InputError, as_function, check_integer, check_number, import_object
from unfolded_msm.networks.own_code import name_of_function
from unfolded_msm.results.curves import COLUMNS
from unfolded_msm.results.measures import COUNTS, SHOWN
from unfolded_msm.results.result_files import file_stem
from unfolded_msm.settings.of_plots import listed

SHIPPED_NAMES = [name for name in SHOWN if name != "ber"]
_KNOWN = [*SHIPPED_NAMES, "ser", *COUNTS]
# Released programs may use any other name.
_RESERVED = SHOWN.keys() - {"sent_power", "busiest_antenna", "papr"}
_LONGEST = 100
MAX_PLACES = 4096


class Profile:
    """A metric that is a curve, such as a beampattern. Pass it among a sweep's ``metrics``.

    Args:
        function: From a block to a real tensor ``[B, ..., K]``. The axes between are averaged.
        axis: The K numbers at which the curve is drawn.
        label: What those numbers are.
    """

    def __init__(self, function: Any, axis: Any, label: str = "") -> None:
        self.function, self.label = as_function(function, "a Profile's first argument"), label
        places = listed(axis.tolist() if hasattr(axis, "tolist") else axis)
        check_integer("the length of a Profile's axis", len(places), 1, MAX_PLACES)
        for place in places:
            check_number("each place on a Profile's axis", place, -1e100, 1e100)
        if not (isinstance(label, str) and label.isprintable()):
            raise InputError(f"a Profile's label must be one line of text, not {label!r}")
        self.axis = list(map(float, places))


def function_of(metric: Any) -> Any:
    """A user's metric, without any :class:`Profile` around it."""
    return metric.function if isinstance(metric, Profile) else metric


def named_metrics(metrics: Any) -> dict[str, Any]:
    """A user's functions and profiles by name, and None for each shipped metric."""
    if isinstance(metrics, Mapping):
        pairs = list(metrics.items())
    else:
        is_one = isinstance(metrics, str) or not isinstance(metrics, Iterable | None)
        pairs = [(_name(item), item) for item in ([metrics] if is_one else metrics or ())]
    reported = {metric for _, metric in pairs if isinstance(metric, str) and metric in _KNOWN}
    reported |= COUNTS.keys() if reported & COUNTS.keys() else set()  # they come together
    taken = {name + end for name in _RESERVED | reported for end in ("", "_low", "_high")}
    taken |= {*COLUMNS, "metrics", "format_version", "spectrum"}
    found: dict[str, Any] = {}
    for name, metric in pairs:
        if isinstance(metric, str) and ":" not in metric:
            if metric not in _KNOWN:
                known = ", ".join(_KNOWN)
                raise InputError(f"unknown metric {metric!r}; use {known} or module:function")
            if name != metric:
                raise InputError(f"the metric {metric} keeps its name, and cannot be {name!r}")
            found[metric] = None
            continue
        if not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= _LONGEST):
            raise InputError(
                f"a metric's name must be text of up to {_LONGEST} letters, not {name!r}"
            )
        claimed = {name, f"{name}_low", f"{name}_high", file_stem(name).lower()}
        if claimed & taken:
            raise InputError(
                f"a column or a plot is already called like the metric {name}; rename it"
            )
        metric = import_object(metric, f"the metric {name}") if isinstance(metric, str) else metric
        as_function(function_of(metric), f"the metric {name}")
        found[name], taken = metric, taken | claimed
    return found


def _name(metric: Any) -> str:
    metric = function_of(metric)
    return metric.rpartition(":")[2] if isinstance(metric, str) else name_of_function(metric)
