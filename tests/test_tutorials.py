"""The notebooks, as they are stored and in a real kernel."""

import os
import re
import sys
from pathlib import Path

import nbformat
import pytest
from conftest import ROOT
from nbclient import NotebookClient

import unfolded_msm as um

TUTORIALS = sorted((ROOT / "tutorials").glob("*.ipynb"))
# What each one's text claims, in the names of its own variables.
CLAIMS = {
    "1": """
lp, rounded, learned = (weakest_margins(x).min() for x in sent.values())
assert lp > learned > 1.5 * rounded > 0
assert result.curve("unfolded")[8].ber < 0.1 * result.curve("msm")[8].ber
""",
    "2": """
assert torch.equal(network(h, s), shipped(h, s))
for seed in range(3):
    trained = networks[f"corrected {seed}"]
    assert torch.allclose(trained.steps, shipped.steps) and trained.mlps[0][-1].weight.any()
assert ratios["control"][:, -1].mean() < 0.97 and abs(ratios["corrected"].mean() - 1) < 0.1
""",
    "3": """
assert aclr["weight 0.15"] - aclr["unfolded-snr"] >= 8
assert needed["weight 0.15"] - min(needed.values()) <= 1
""",
    "4": """
assert result.curve("unfolded-snr")[4].ber < result.curve("ide2")[4].ber
floats, integers = (in_integers.curve(name)[3].ber for name in ("unfolded", "unfolded-int8"))
assert abs(integers / floats - 1) < 0.1
assert paired.gain_db().reliable and paired.gain_db().low > 0
import subprocess
subprocess.run("./a.out", cwd="results/precoder", check=True, capture_output=True)
""",
    "5": """
import numpy as np
def family(name):
    points = [p for p in result.points if p.precoder.startswith(name)]
    return np.array([(p.metrics["Gain on the target"].value, np.log(p.ber)) for p in points]).T
gains, learned = family("learned")
simple, equal = (np.exp(np.interp(gains, *family(n)) - learned) for n in ("one more", "equal"))
assert 2 < simple.min() <= simple.max() < 8 and 0.8 < equal.min() <= equal.max() < 2.2
beam = result.curve("learned 8")[0].profiles["Gain"].value
assert max(beam) == beam[30] and abs(beam[30] / gains[1] - 1) < 1e-6
""",
}


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def figures(cell):
    return sum("image/png" in output.get("data", {}) for output in cell.outputs)


def check_outputs(cells):
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert figures(cells[-1]) == 1
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error"
        text = output.get("text") or output.get("data", {}).get("text/plain", "")
        assert not re.search(r"(?<![\w.])/\w+/|[A-Z]:\\|Warning", text), text


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)

    def executed(notebook):
        NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
        return code_cells(notebook)

    return executed


@pytest.mark.parametrize("number", CLAIMS)
def test_a_stored_tutorial_ran_to_its_figure_on_public_names(number):
    cells = code_cells(nbformat.read(TUTORIALS[int(number) - 1], 4))
    check_outputs(cells)
    code = "\n".join(cell.source for cell in cells)
    assert set(re.findall(r"\bum\.(\w+)", code)) <= set(um.__all__)
    assert not re.search(r"unfolded_msm\.|\._[a-z]", code)


@pytest.mark.slow
@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_runs_and_its_claims_hold(path, run):
    notebook = nbformat.read(path, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.name[0]]))
    check_outputs(run(notebook)[:-1])


@pytest.mark.slow
def test_a_notebook_shows_a_plot_exactly_once(run):
    folder = str(ROOT / "tests/fixtures/v1/run")
    load = f"import unfolded_msm as um\nresult = um.BERResult.load({folder!r})"
    ways = [
        "result.plot()",
        "import matplotlib.pyplot as plt\nresult.plot(); plt.show()",
        "figure = result.plot()",
        "figure",
        "result.save('saved'); result.plot(out='figure')",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, [load, *ways])))
    assert list(map(figures, run(notebook))) == [0] + [1] * len(ways)
