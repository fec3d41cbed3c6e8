"""The figures that a sweep can report, and how each is shown."""

from typing import NamedTuple


class Shown(NamedTuple):
    """How a figure appears in tables and plots. Error rates and costs are on a log scale."""

    label: str
    form: str = ".4g"
    is_error_rate: bool = False
    higher_is_better: bool = False
    is_cost: bool = False
    target: float | None = None  # a table gives the power that reaches it


CODED = {
    "bler": Shown("Block error rate", is_error_rate=True, target=1e-2),
    "coded_ber": Shown("Coded BER", is_error_rate=True),
}
SHOWN = {
    "ber": Shown("Uncoded BER", is_error_rate=True),
    "gmi": Shown("Achievable rate (bits per user and symbol)", ".3f", higher_is_better=True),
    **CODED,
    "evm": Shown("EVM", ".1%"),
    "guard_antennas_db": Shown("Guard band over used band at the antennas (dB)", ".1f"),
    "guard_users_db": Shown("Guard band over used band at the users (dB)", ".1f"),
    "duality_gap": Shown("Mean relative duality gap", ".1e"),
    "worst_user_ber": Shown("Worst user's BER", is_error_rate=True),
    "aclr": Shown("ACLR (dB)", ".1f", higher_is_better=True),
    "sent_power": Shown("Radiated power over P", ".3f"),
    "busiest_antenna": Shown("Busiest antenna's power over P/N", ".3f"),
    "papr": Shown("PAPR (dB)", ".2f"),
}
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
