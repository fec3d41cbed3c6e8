"""An edit to a twin or a kernel is never ignored."""

import copy
import importlib
import json
import shutil
from functools import partial

import pytest
import torch
from conftest import ROOT, draw, python

import unfolded_msm as um
from unfolded_msm import twins
from unfolded_msm.integer.definition import IntegerIteration
from unfolded_msm.lp import iteration, simplex
from unfolded_msm.precoders import coordinate_descent, flip, qwf

PSK, SMALL = um.PSK(8), um.ChannelModel(antennas=24, users=3)
H, S = draw(PSK, 3, 24, 20)
SAYS_SO = partial(pytest.warns, UserWarning, match="runs in place of its kernel")


def sweep(precoders, **options):
    return um.simulate_ber(precoders, PSK, SMALL, channels=3, symbols=20, power_db=10, **options)


def idle(self, layer, state, problem):
    return state


def test_the_recorded_digests_are_those_of_these_files():
    """After changing a twin and its kernel alike, run `make twins`."""
    assert json.loads((ROOT / "unfolded_msm/twins/digests.json").read_text()) == twins.digests()
    sources = {p: p.read_text() for p in (ROOT / "unfolded_msm").rglob("*.py")}
    watched = {p for p, text in sources.items() if text.endswith("\ntwins.watch(globals())\n")}
    assert watched == {ROOT / "unfolded_msm" / file for t in twins.TWINS for file in t.files}


@pytest.mark.parametrize("owner", [um.UnfoldedMSM, um.UnfoldedSNR])
def test_a_patched_layer_runs_until_it_is_put_back(monkeypatch, owner):
    built_before = um.make_precoder("unfolded-snr", PSK)
    shipped, x = sweep("unfolded-snr"), built_before(H, S, 10.0)
    with monkeypatch.context() as patch, SAYS_SO(match=f"{owner.__name__}.iterate has been"):
        patch.setattr(owner, "iterate", idle, raising=False)
        net = um.load_model("8psk-snr")
        in_torch = sweep({"f": lambda h, s, power: um.quantize(net(h.cfloat(), s, power))})
        assert sweep("unfolded-snr").points[0].ber == pytest.approx(in_torch.points[0].ber)
        assert torch.allclose(
            built_before(H, S, 10.0).cfloat(), um.quantize(net(H.cfloat(), S, 10))
        )
        with pytest.raises(um.InputError, match="layers have been changed"):
            um.make_precoder("unfolded-snr-int8", PSK)
    assert in_torch.points[0].ber > 3 * shipped.points[0].ber
    assert torch.equal(built_before(H, S, 10.0), x)


def test_code_that_is_swapped_as_by_autoreload_runs(monkeypatch):
    importlib.import_module("IPython")
    shipped = sweep("unfolded")
    monkeypatch.setattr(iteration.Iteration.step, "__code__", (lambda a, b, c, d: b).__code__)
    with SAYS_SO(match="Iteration.step has been replaced"):
        assert sweep("unfolded").points[0].ber > 3 * shipped.points[0].ber


@pytest.mark.parametrize(
    ("owner", "name", "precoder"),
    [
        (iteration, "prepare", "unfolded"),
        (um.PSK, "project_dual", "unfolded"),
        (um.PSK, "expected_errors", "zf"),
        (simplex, "finish", "msm"),
        (IntegerIteration, "states", "unfolded-int8"),
        (coordinate_descent, "descend", "qcm"),
        (flip, "refine", "qzf+flip"),
        (qwf.EqualGainQWF, "defined", "qwf"),
    ],
)
def test_each_twin_runs_once_it_is_patched(monkeypatch, owner, name, precoder):
    shipped, original, calls = sweep(precoder), getattr(owner, name), []
    monkeypatch.setattr(owner, name, lambda *a: calls.append(1) or original(*a))
    with SAYS_SO():
        patched = sweep(precoder)
    assert calls
    assert patched.points[0].ber == pytest.approx(shipped.points[0].ber, rel=0.05)


def test_only_a_name_that_the_code_uses_is_a_patch(monkeypatch):
    copy.deepcopy([um.UnfoldedMSM(PSK), um.Levels(2), um.OFDM(4, 2)])
    monkeypatch.setattr(iteration, "added_by_a_tracer", torch, raising=False)
    monkeypatch.setattr(um.PSK, "describe", lambda self: "mine", raising=False)
    monkeypatch.setattr(um.UnfoldedSNR, "iterate", um.UnfoldedSNR.iterate)  # as an undoing does
    assert twins.patches() == {}
    monkeypatch.setattr(iteration, "SILENT", torch.zeros(2))
    monkeypatch.setattr("unfolded_msm.twins.constants.LARGEST_COHERENCE", 0.0)
    assert {name.rpartition(".")[2] for name in twins.patches()} == {"SILENT", "LARGEST_COHERENCE"}


@pytest.mark.filterwarnings("ignore:.*in place of its kernel")
def test_a_run_is_neither_resumed_under_a_patch_nor_sent_off_without_it(
    monkeypatch, tmp_path, no_plots
):
    sweep("unfolded", out=tmp_path / "run")
    monkeypatch.setattr(um.UnfoldedMSM, "iterate", idle)
    with pytest.raises(um.InputError, match=r"what replaces UnfoldedMSM\.iterate has changed"):
        sweep("unfolded", out=tmp_path / "run")
    with pytest.raises(um.InputError, match="the cluster would run the original"):
        sweep("unfolded", scheduler="tcp://127.0.0.1:1")
    with pytest.raises(um.InputError, match="`devices` would run the original"):
        um.fit(um.UnfoldedMSM(PSK, 2), PSK, SMALL, devices=2, out=tmp_path / "fit", progress=None)


@pytest.fixture
def checkout(tmp_path):
    """A copy of the package, and a function that edits it and runs some code there."""
    for folder in ("unfolded_msm", "checkpoints"):
        shutil.copytree(ROOT / folder, tmp_path / folder)

    def run(code, file=None, old="", new=""):
        if file:
            path = tmp_path / "unfolded_msm" / file
            path.parent.mkdir(exist_ok=True)
            text = path.read_text() if path.exists() else ""
            assert old in text
            path.write_text(text.replace(old, new, 1))
        return python("-c", code, cwd=tmp_path)

    return run


@pytest.mark.slow
def test_an_edit_to_the_layers_file_is_run(checkout):
    code = """import unfolded_msm as um
net = um.load_model('8psk')
both = {'kernel': 'unfolded', 'torch': lambda h, s, power: um.quantize(net(h.cfloat(), s))}
print(*(p.ber for p in um.simulate_ber(both, um.PSK(8), channels=2, power_db=12).points))"""
    before = checkout(code)
    after = checkout(code, "lp/iteration.py", ".addcmul(gain[:, :, None], ascent)", "")
    (shipped, _), (edited, in_torch) = (map(float, done.stdout.split()) for done in (before, after))
    assert edited == pytest.approx(in_torch) and edited > 100 * shipped
    assert "in place of its kernel" not in before.stderr
    assert "lp/iteration.py has been edited" in after.stderr


def test_an_edit_stops_just_the_kernels_that_it_concerns(checkout):
    code = "from unfolded_msm.twins import *; print([t.name for t in TWINS if not t.has_kernel()])"
    assert checkout(code).stdout == "[]\n"
    assert checkout(code, "precoders/flip.py", "2 * antennas", "1").stdout == "['the flips']\n"
    assert checkout(code, "kernels/lanes.py", "", "#").stdout.count(",") == len(twins.TWINS) - 1


def test_the_source_digest_covers_every_folder_that_is_not_excluded(checkout):
    code = "from unfolded_msm.evaluation.runs.store import *; print(SOURCE_SHA256)"
    files = [None, "plotting/plots.py", "integer/definition.py", "new/layer.py"]
    first, plotted, integer, new = (checkout(code, file, "", "#\n").stdout for file in files)
    assert first == plotted != integer != new
