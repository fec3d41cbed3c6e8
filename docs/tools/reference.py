"""Write ``docs/commands.md`` and ``docs/methods.md`` from the settings and the docstrings."""

import inspect
import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import MISSING, Field
from pathlib import Path
from typing import Any

import unfolded_msm as um
from unfolded_msm.cli.arguments import COMMANDS
from unfolded_msm.cli.flags import as_flags
from unfolded_msm.networks.architectures import ARCHITECTURES
from unfolded_msm.precoders.table import PRECODERS
from unfolded_msm.reports.sections import table
from unfolded_msm.settings.declare import default_of
from unfolded_msm.settings.of_precoders import NETWORKS
from unfolded_msm.settings.of_training import Config

DOCS = Path(__file__).parents[1]
_NOTE = "<!-- `make reference` writes this page from the code. -->"
_COMMANDS = """\
# Commands

Each is run as `unfolded-msm NAME`, and the scripts in `train/` and `eval/` are the same commands.
A flag that shows `...` takes several values. In a config and in Python, a flag's dashes become
underscores, but Python takes the network, modulation, channels and OFDM as objects."""
_METHODS = """\
# Methods

[Which precoder to choose](precoders.md) has advice and references. All take PSK, 1-bit DACs and
flat channels, but `mber` only QPSK. The columns say what else, and any other link is refused.
Iterations are those on a flat channel; a network has its model's. `@` changes them."""
_LINKS: dict[str, dict[str, Any]] = {
    "QAM": {"modulation": um.QAM(16)},
    "Any points": {"modulation": um.Constellation([-3, -1, 1, 3], range(4))},
    "More phases": {"phases": 8},
    "Levels": {"dac": um.Levels(2)},
    "`ideal`": {"dac": um.Unquantized()},
    "OFDM": {"ofdm": um.OFDM(4, 2)},
}


def pages() -> dict[str, str]:
    """By their files' names."""
    parts = {"commands.md": _commands(), "methods.md": _methods()}
    return {name: "\n\n".join([_NOTE, *each]) + "\n" for name, each in parts.items()}


def _commands() -> Iterator[str]:
    yield _COMMANDS
    for name, group in COMMANDS.items():
        yield f"## {name}\n\n{group.__doc__}"
        yield table(["Flag", "Default", "Meaning"], map(_flag, _in_order(group)))
    yield "## Recipes\n\nAn architecture's attribute `recipe` overrides these defaults of `fit`."
    recipes = {name: kind.recipe for name, kind in ARCHITECTURES.items()}
    rows = [
        [f"`{setting}`", *(_value(recipe.get(setting)) for recipe in recipes.values())]
        for setting in Config.defaults()
        if any(setting in recipe for recipe in recipes.values())
    ]
    yield table(["Setting", *(f"`{name}`" for name in recipes)], rows)


def _in_order(group: Any) -> list[Field[Any]]:
    """The command's own first, then each group of those that it shares."""
    entries = {entry.name: entry for entry in group.declared()}
    names = (name for kind in group.__mro__ for name in inspect.get_annotations(kind))
    return [entries[name] for name in dict.fromkeys(names) if name in entries]


def _flag(entry: Field[Any]) -> list[Any]:
    declared, default = entry.metadata["setting"], default_of(entry)
    takes = "{" + ",".join(declared.choices) + "}" if declared.choices else declared.metavar
    takes = takes or (None if entry.type is bool else entry.name.upper())
    takes = f"{takes} ..." if "list[" in str(entry.type) else takes
    name, meaning = f"`{entry.name}`, in a config or Python", declared.help
    if declared.flag:
        flag = None if declared.positional else as_flags(f"`{entry.name}`")
        name = f"`{' '.join(filter(None, [flag, takes]))}`"
        meaning = re.sub(r"`\w+`", lambda found: f"`{as_flags(found[0])}`", meaning)
    return [
        name,
        "required" if default is MISSING else _value(default),
        meaning.replace("*", r"\*"),
    ]


def _value(value: Any) -> str | None:
    if value is None or value is False or value == []:
        return None
    are_words = isinstance(value, list) and not isinstance(value[0], list | dict)
    return f"`{' '.join(map(str, value)) if are_words else value}`"


def _methods() -> Iterator[str]:
    yield _METHODS
    names = [*PRECODERS, "+descent", "+flip", "+search"]
    built = {name: _built(name) for name in names}
    rows = [
        [
            f"[`{name}`](#{name.lstrip('+')})",
            _uses_power(name, precoder),
            *("yes" if _takes(name, link) else None for link in _LINKS.values()),
            None if name in NETWORKS else precoder.iterations or None,
        ]
        for name, precoder in built.items()
    ]
    yield table(["Name", "Uses P", *_LINKS, "Iterations"], rows)
    for name, precoder in built.items():
        is_network = name in NETWORKS and name in ARCHITECTURES
        yield f"## `{name}`\n\n{_described(ARCHITECTURES[name] if is_network else type(precoder))}"


def _built(name: str, modulation: Any = None, **link: Any) -> Any:
    """A refinement stands on a precoder that takes every link."""
    modulation = modulation or um.PSK(4)
    is_unshipped = name in ARCHITECTURES and modulation.name.startswith("custom")
    model = ARCHITECTURES[name](modulation, 1) if is_unshipped else None
    return um.make_precoder(f"qzf{name}" if name[0] == "+" else name, modulation, model, **link)


def _uses_power(name: str, with_psk: Any) -> str | None:
    if with_psk.uses_power:
        return "yes"
    has_qam = _takes(name, _LINKS["QAM"])
    return "with QAM" if has_qam and _built(name, **_LINKS["QAM"]).uses_power else None


def _takes(name: str, link: dict[str, Any]) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            _built(name, **link)
    except um.InputError:
        return False
    return True


def _described(kind: type) -> str:
    """Its docstring without any list of arguments, then the source that its file names."""
    text = re.split(r"\n\n(?:Args|Attributes):", inspect.cleandoc(kind.__doc__ or ""))[0]
    source = (sys.modules[kind.__module__].__doc__ or "").partition("\n\n")[2].strip()
    text += f"\n\n{source}" if '"' in source and '"' not in text else ""
    return re.sub(r":\w+:`", "`", text).replace("``", "`")


if __name__ == "__main__":
    for file, page in pages().items():
        (DOCS / file).write_text(page, encoding="utf-8", newline="\n")
