"""The package's own metrics."""

from pkgutil import resolve_name

from unfolded_msm.evaluation.metrics.metric import Metric, Shown

_IN_ORDER = [
    "gmi:GMI",
    "coded:CodedErrors",
    "users:EVM",
    "spectrum:GuardBand",
    "gap:DualityGap",
    "users:WorstUser",
    "spectrum:ACLR",
    "antenna_power:AntennaPower",
    "functions:Functions",
    "contract:PowerRule",
    "contract:SentPoints",
    "shared_gain:SharedGain",
]
METRICS: tuple[type[Metric], ...] = tuple(resolve_name(f"{__package__}.{n}") for n in _IN_ORDER)
SHOWN = {"ber": Shown("Uncoded BER", is_error_rate=True)}
SHOWN |= {name: shown for metric in METRICS for name, shown in metric.shown.items()}
COUNTS = {
    "multiplications": Shown("Real multiplications per vector", ",.0f", is_cost=True),
    "setup_multiplications": Shown("Real multiplications per channel", ",.0f", is_cost=True),
}
"""Worked out after the run, and not from its blocks."""
TIME = "time"
_OTHERS = COUNTS | {
    "ser": Shown("Symbol error rate", is_error_rate=True),
    TIME: Shown("Microseconds per vector", ",.1f", is_cost=True),
}
ERROR_RATES = [name for name, shown in (SHOWN | _OTHERS).items() if shown.is_error_rate]


def shown_as(name: str) -> Shown:
    """A user's metric goes by its name."""
    return (SHOWN | _OTHERS).get(name, Shown(name))
