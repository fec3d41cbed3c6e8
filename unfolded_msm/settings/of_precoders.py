"""How precoders are named, as in ``squid@10+flip``."""

import re
from typing import NamedTuple

NETWORKS = {
    "unfolded": "",
    "unfolded-admm": "-admm",
    "unfolded-snr": "-snr",
    "unfolded-int8": "",
    "unfolded-snr-int8": "-snr",
    "learned-c2po": "-c2po",
}
"""The learned precoders, with what follows the modulation in their shipped models' names."""
_NAME = re.compile(r"(.*?)(?:@(\d{1,9}))?(?:(\+flip|\+descent)|(\+search)(\d{0,9}))?", re.DOTALL)


class Name(NamedTuple):
    """A precoder's name, taken apart: ``base``, any ``@iterations``, any suffix and its tries."""

    base: str
    iterations: int | None
    suffix: str
    tries: str

    @classmethod
    def of(cls, name: str) -> "Name":
        match = _NAME.fullmatch(name)
        assert match is not None
        base, iterations, suffix, search, tries = match.groups("")
        return cls(base, int(iterations) if iterations else None, suffix or search, tries)


def is_integer(name: str) -> bool:
    return float_form(name) != name


def float_form(name: str) -> str:
    """The precoder whose models this one runs: itself, unless it is an integer network."""
    return name.removesuffix("-int8") if name in NETWORKS else name
