"""A metric that is a curve."""

from typing import Any

from unfolded_msm.errors import InputError, as_function, check_integer, check_number
from unfolded_msm.settings.of_plots import listed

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
