"""The shape of the package: what may import what, and what loads without torch."""

import ast
import graphlib
import pickle
import re
from collections import Counter

import pytest
from conftest import ROOT, python

import unfolded_msm as um

PACKAGE = ROOT / "unfolded_msm"
# `compat/` serves several of these, so only the test of circles holds it.
LAYERS = re.findall(r"(?m)^\| `(\w+)/` \|", (ROOT / "docs/code.md").read_text())
LAYERS.remove("compat")


def imports_in(source):
    """All modules of ours, also inside functions, under TYPE_CHECKING, or named as text."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            for name in node.names:
                inner = f"{node.module}.{name.name}"
                yield inner if inner in MODULES else node.module
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.Constant) and node.value in MODULES:
            yield node.value


def circle_in(sources):
    graph = {
        name: set(imports_in(text)) & sources.keys() - {name} for name, text in sources.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return set()


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


# The package's own file only names the public objects, and loads none of them.
MODULES = {module_of(path): path.read_text() for path in PACKAGE.rglob("*.py")}
del MODULES["unfolded_msm"]


def test_no_imports_run_in_a_circle():
    assert circle_in(MODULES) == set()


@pytest.mark.parametrize(
    "line",
    [
        "def f():\n    from unfolded_msm.link.psk import PSK",
        "if TYPE_CHECKING:\n    from unfolded_msm.link import psk",
        "importlib.import_module('unfolded_msm.link.psk')",
    ],
)
def test_a_hidden_circle_would_be_found(line):
    name = "unfolded_msm.link.constellation"
    assert circle_in(MODULES | {name: MODULES[name] + line}) == {name, "unfolded_msm.link.psk"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_above_it(layer):
    sources = [text for name, text in MODULES.items() if name.split(".")[1] == layer]
    used = {
        name.split(".")[1] for text in sources for name in set(imports_in(text)) & MODULES.keys()
    }
    assert used
    assert not used & set(LAYERS[LAYERS.index(layer) + 1 :])


def test_the_map_has_every_folder():
    assert {*LAYERS, "compat"} == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}


def test_no_file_imports_a_private_name():
    nodes = (node for text in MODULES.values() for node in ast.walk(ast.parse(text)))
    names = (name.name for n in nodes if isinstance(n, ast.ImportFrom) for name in n.names)
    assert [name for name in names if re.match("_[a-zA-Z]", name)] == []


def test_each_file_has_a_name_of_its_own():
    names = Counter(path.name for path in PACKAGE.rglob("[!_]*.py"))
    assert [name for name, count in names.items() if count > 1] == []


def test_help_and_the_public_names_are_light():
    code = """
import sys
from unfolded_msm.cli.main import main
for command in ["--help"], ["fit", "--help"], ["ber", "--help"], ["compile", "--help"]:
    try:
        main(command)
    except SystemExit as done:
        assert done.code == 0
assert "torch" not in sys.modules
from unfolded_msm import *
assert not {"lightning", "matplotlib", "h5py", "distributed", "sionna"} & set(sys.modules)
"""
    assert "--power-db" in python("-c", code).stdout


def test_results_of_every_release_are_read_and_drawn_without_torch(tmp_path):
    result = um.simulate_ber(["zf", "qzf"], um.QAM(16), channels=3, symbols=5, receiver="genie")
    result.save(tmp_path / "now")
    stored = [min(ROOT.glob(f"tests/fixtures/v{v}/**/ber.json")) for v in (1, 2, 3)]
    code = """
import sys
sys.modules["torch"] = sys.modules["numba"] = None
import unfolded_msm as um
from unfolded_msm.cli.main import main
assert main(["plot", "now", "--against", "nothing"]) == 2
assert "matplotlib" not in sys.modules
assert main(["plot", "now", "--table", "--reference", "zf", "--out", "drawn"]) == 0
for file in sys.argv[1:]:
    um.BERResult.load(file).plot()
result = um.BERResult.load("now")
print(result, result.compare("qzf", "zf"), sep="\\n")
"""
    printed = python("-c", code, *stored, cwd=tmp_path).stdout
    assert printed.endswith(f"{result}\n{result.compare('qzf', 'zf')}\n")
    assert (tmp_path / "drawn/plot.tex").read_text() == (tmp_path / "now/ber.tex").read_text()


def test_the_names_of_constellations_are_known_from_the_first_import():
    stored = pickle.dumps(um.QAM(16))
    code = f"import pickle; print(pickle.loads({stored}).from_name('64-QAM').order)"
    assert python("-c", code).stdout == "64\n"
