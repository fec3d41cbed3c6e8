"""Build the manual as a site, with warnings as errors: ``build_site.py FOLDER``.

The pages are those that GitHub shows. They are copied to a scratch folder, where the README becomes
the front page, and each name in ``docs/api.md`` gets a page from its docstring.
"""

import inspect
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from pkgutil import resolve_name

from sphinx.cmd.build import build_main

from unfolded_msm import UnfoldedNetwork

ROOT = Path(__file__).parents[2]
SECTIONS = {
    "Tutorials": "tutorials/*",
    "Manual": "model precoders links channels training evaluation extending integer clusters",
    "Measurements": "study paper peers speed",
    "Reference": "api commands methods formats",
    "Maintaining": "code /CONTRIBUTING",
}
HANDED = {
    "problem": "networks.loop.Problem",
    "batch": "training.batch.Batch",
    "block": "evaluation.metrics.functions.BlockView",
    "channels": "link.channel_set.ChannelSet",
    "run": "training.run.Run",
    "point": "results.curves.Point",
    "estimate": "results.statistics.Estimate",
    "comparison": "results.comparisons.Comparison",
}
"""The classes of the objects that the API page calls by these names."""


def build(out: Path) -> int:
    """Returns Sphinx's exit status."""
    with tempfile.TemporaryDirectory() as scratch:
        source, built = Path(scratch, "source"), Path(scratch, "site")
        for folder in "docs", "tutorials", "examples":
            skipped = shutil.ignore_patterns("tools", "results", "runs", ".*", "__pycache__")
            shutil.copytree(ROOT / folder, source / folder, ignore=skipped)
        for file in "CONTRIBUTING.md", "CITATION.cff":
            shutil.copy(ROOT / file, source)
        _write(source / "index.md", _read(ROOT / "README.md") + "".join(_contents()))
        _write_api(source)
        options = ["-W", "-q", "-c", str(Path(__file__).parent), "-d", f"{scratch}/trees"]
        if not (status := build_main([*options, str(source), str(built)])):
            shutil.copytree(built, out, dirs_exist_ok=True)
        return status


def _contents() -> Iterator[str]:
    for caption, pages in SECTIONS.items():
        paths = (page if "/" in page else f"docs/{page}" for page in pages.split())
        yield _toctree(list(paths), f":caption: {caption}\n:glob:")


def _toctree(pages: list[str], options: str = "") -> str:
    return "\n".join(["\n```{toctree}\n:hidden:", options, "", *pages, "```\n"])


def _write_api(source: Path) -> None:
    """Each line of the API page has some names, and after a colon the members to show."""
    page, names = source / "docs/api.md", []
    (source / "reference").mkdir()
    lines = _read(page).splitlines()
    for at, line in enumerate(lines):
        if not line.startswith("- `"):
            continue
        head = re.match(r"- `\w+`((, | and )`\w+`)*", line)
        assert head is not None
        for name in re.findall(r"`(\w+)`", head[0]):
            _write(source / f"reference/{_stem(name)}.rst", _page(name, line))
            names.append(f"/reference/{_stem(name)}")
        linked = re.sub(r"`(\w+)`", lambda m: f"[{m[0]}](/reference/{_stem(m[1])})", head[0])
        lines[at] = linked + line[head.end() :]
    _write(page, "\n".join(lines) + "\n" + _toctree(names))


def _stem(name: str) -> str:
    """Unique also where files ignore the case."""
    return f"handed.{name}" if name in HANDED else name


def _page(name: str, line: str) -> str:
    path = f"unfolded_msm.{HANDED.get(name, name)}"
    thing, title = resolve_name(path), f"{name}\n{'=' * len(name)}\n\n"
    if not isinstance(thing, type):
        return f"{title}.. autofunction:: {path}\n"
    page = f"{title}.. autoclass:: {path}{_signature(name, thing)}\n"
    for member in re.findall(r"`\.(\w+)`", line):
        found = getattr(thing, member, None)
        if isinstance(found, property) or callable(found):  # else its class's docstring has it
            page += f"\n   .. auto{'method' if callable(found) else 'property'}:: {member}\n"
    return page


def _signature(name: str, kind: type) -> str:
    """Where Sphinx's own would mislead. A network's ``__new__`` takes any arguments."""
    if name in HANDED:
        return "()"
    if not issubclass(kind, UnfoldedNetwork):
        return ""
    _, *parameters = inspect.signature(kind.__init__).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def _read(file: Path) -> str:
    return file.read_text(encoding="utf-8")


def _write(file: Path, text: str) -> None:
    file.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    sys.exit(build(Path(sys.argv[1])))
