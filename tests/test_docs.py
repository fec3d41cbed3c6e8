"""The examples in the README and the manual."""

import re
import runpy
import shlex

import numpy as np
import pytest
import scipy.io
import yaml
from conftest import ROOT, blocks, save_manuals_modules

import unfolded_msm as um
from unfolded_msm.cli.main import build_parser

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMAND = re.compile(r"(?:python (?:train|eval)/(\w+)\.py|unfolded-msm (\w+))(.*)")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys, no_figures):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat(
        "h.mat", {"H": um.ChannelModel(antennas=16, users=4).draw(10).permute(1, 2, 0)}
    )
    namespace = {"__name__": "example"}
    for code in blocks(page, "python"):
        if not code.startswith("# Untested"):
            exec(code, namespace)
    assert capsys.readouterr().out or all(
        c.startswith("# Untested") for c in blocks(page, "python")
    )


@pytest.mark.slow
def test_shell_examples_run(cli, no_figures):
    """At a small size; the long reports only have their flags checked."""
    h = um.ChannelModel(antennas=32, users=4).draw(10).numpy()
    scipy.io.savemat("h.mat", {"H": h.transpose(1, 2, 0)})
    scipy.io.savemat("cell.mat", {"H": h.reshape(40, 32).T})
    np.savetxt("symbols.csv", np.ones((3, 4)), "%d", ",")
    save_manuals_modules()
    small = {"fit": "--steps 2", "ber": "--channels 2 --symbols 4"}
    text = "".join(code for page in PAGES for code in blocks(page, "sh")).replace("\\\n", "")
    commands = [
        [script or name, *shlex.split(rest, comments=True)]
        for script, name, rest in COMMAND.findall(text)
    ]
    assert len(commands) > 15
    for words in commands:
        build_parser().parse_args(words)
        if words[0] not in ("paper", "speed", "study") and not {"--scheduler", "--devices"} & set(
            words
        ):
            cli(*words, small.get(words[0], ""))


def test_links_lead_to_a_file_and_its_heading():
    def leads(page, path, anchor):
        target = page.parent / path if path else page
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else []
        anchors = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
        return target.exists() and anchor in ("", *anchors)

    link = re.compile(r"\]\(([^)#]*)#?([^)]*)\)")
    links = [(page, *found) for page in PAGES for found in link.findall(page.read_text())]
    assert links
    assert [found for found in links if not leads(*found)] == []


def test_the_citation_is_that_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == um.__version__


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text()
    assert [
        name
        for name in [*um.__all__, "TrainingModule"]
        if f"`{name}" not in page or not getattr(um, name)
    ] == []


def table_rows(page):
    """By their first cell; a later table does not replace an earlier one's row."""
    lines = [line for line in (ROOT / page).read_text().splitlines() if line.startswith("| `")]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return {row[0]: row[1:] for row in reversed(rows)}


def test_the_readmes_figures_are_those_of_the_study_and_the_benchmark():
    readme, study, speed = map(table_rows, ["README.md", "docs/study.md", "docs/speed.md"])
    assert len(readme) >= 4
    for name, (*bers, speedup) in readme.items():
        assert bers == study[name]
        assert not speedup or speed[name][2].startswith(speedup)


def test_the_reference_is_that_of_the_code():
    """After changing a setting, a method or its docstring, run `make reference`."""
    written = runpy.run_path(str(ROOT / "docs/tools/reference.py"))["pages"]()
    assert written == {name: (ROOT / "docs" / name).read_text() for name in written}
    for name, flags in build_parser()._subparsers._group_actions[0].choices.items():
        section = written["commands.md"].split(f"## {name}\n")[1].partition("\n## ")[0]
        offered = set(flags._option_string_actions) - {"-h", "--help"}
        assert set(re.findall(r"(?m)^\| `(--[\w-]+)", section)) == offered
    assert "| [`gemm`](#gemm) | | | | yes | | | | 1000 |" in written["methods.md"]
    assert "| [`+flip`](#flip) | yes | yes | yes | yes | | | | |" in written["methods.md"]


def test_the_reflecting_surface_example_improves_its_margin():
    example = runpy.run_path(str(ROOT / "examples/reflecting_surface.py"))
    assert example["after"] > 1.3 * example["before"]
