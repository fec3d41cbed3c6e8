"""What release 0.2.0 stored in format version 3. Its own code wrote the fixtures."""

import importlib
import json
import shutil
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from conftest import ROOT, python

import unfolded_msm as um
from unfolded_msm.compat.old_progress import earlier_digests
from unfolded_msm.networks.own_code import home_of

V3 = ROOT / "tests/fixtures/v3"
SIZES = "ber --precoders users_code:MatchedFilter --estimator users_code:estimator"
SIZES += " --antennas 16 32 --users 2 --symbols 10 --power-db 0 --out sizes"
pytestmark = pytest.mark.usefixtures("no_plots", "no_figures", "students_intervals")


@pytest.fixture
def code(cli, monkeypatch):
    """The user's module, as a new process imports it."""
    shutil.copy(V3 / "users_code.txt", "users_code.py")
    monkeypatch.syspath_prepend(Path.cwd())
    yield importlib.import_module("users_code")
    del sys.modules["users_code"]


def figures(result):
    return [x for p in result.points for e in p.metrics.values() for x in e[:3]] + [
        x for p in result.points for x in (p.ber, p.ber_low, p.ser_high)
    ]


@pytest.mark.parametrize("folder", sorted(V3.glob("*/half*")), ids=lambda p: str(p.relative_to(V3)))
def test_a_half_finished_sweep_ends_on_the_figures_of_the_unbroken_one(code, folder):
    """In `half-copied`, the user's objects had been copied before their digests were taken."""
    shutil.copytree(folder, "run")
    name, done = folder.parent.name, []
    precoders = code.runs()[name]["precoders"]
    if name == "own-code":  # another processor rounds the untrained weights differently
        precoders["net"].load_state_dict(torch.load(folder.with_name("weights.pt")))
    sweep = partial(code.sweep, name, precoders=precoders, out="run")
    # What a DAC had cached rounds differently on other threads, and then its digest differs.
    is_certain = name != "own-dac"
    with pytest.warns(match="finished blocks are kept" + "|simulated again" * (not is_certain)):
        resumed = sweep(progress=lambda at, _: done.append(at))
        assert sweep() == resumed
    assert done == [2, 3, 4] or not is_certain
    assert figures(resumed) == pytest.approx(figures(um.BERResult.load(folder.parent)), rel=1e-3)


def test_an_older_run_is_still_refused_once_its_code_has_changed(code):
    shutil.copytree(V3 / "levels/half-copied", "run")
    code.estimator.noise.std = 0.2
    with pytest.raises(um.InputError, match="code of the estimator has changed"):
        code.sweep("levels", out="run")


def test_a_run_over_sizes_extends_and_is_drawn(code, cli):
    shutil.copytree(V3 / "sizes", "sizes")
    cli("plot sizes --against antennas")
    assert cli(SIZES, "--channels 3").count("Resuming: 2 of 3") == 2
    mixed = "plot --against antennas", V3 / "sizes/16x2", "sizes/32x2"
    assert "--same-code" in cli(*mixed, status=2)  # the digests of a class differ between releases
    cli(*mixed, "--same-code")


def test_an_older_run_of_another_dac_under_the_same_name_is_left_alone(code, monkeypatch):
    shutil.copytree(V3 / "own-dac/half", "run")
    monkeypatch.setattr(code.Ternary, "round", lambda self, x: um.quantize(x))
    with pytest.warns(match="simulated again"), pytest.raises(um.InputError, match="other figures"):
        code.sweep("own-dac", out="run")


def test_a_users_classes_resume_however_often_they_have_been_used(code, cli):
    cli(SIZES, "--channels 2")
    assert cli(SIZES, "--channels 3").count("Resuming: 2 of 3") == 2
    cli("plot sizes --against antennas")
    dac = code.Ternary()
    first = code.sweep("own-dac", precoders="zf", dac=dac, out="run")
    code.sweep("own-dac", dac=dac)  # which leaves the DAC with more that it has cached
    assert code.Ternary.__annotations__ == {}  # and merely asking adds these to its class
    assert code.sweep("own-dac", precoders="zf", dac=dac, out="run") == first
    dac.drive = 0.9
    with pytest.raises(um.InputError, match="code of the DAC has changed"):
        code.sweep("own-dac", precoders="zf", dac=dac, out="run")


@pytest.mark.parametrize("file", sorted(V3.glob("*/ber.json")), ids=lambda p: p.parent.name)
def test_results_open_whole(file, tmp_path):
    um.BERResult.load(file).save(tmp_path)
    stored = json.loads(file.read_text()) | {"format_version": 4}
    added = {"compiled": None, "batches": {}, "profiles": {}}
    stored["points"] = [point | added for point in stored["points"]]
    assert json.loads((tmp_path / "ber.json").read_text()) == stored


def test_a_half_finished_training_and_its_config_end_on_the_unbroken_one(cli):
    assert "step 20/20" in cli("fit --mix-share 0 --out run --resume", V3 / "half-training.ckpt")
    cli("fit --out again --config", V3 / "config.yaml")
    half, whole, *ours = (
        um.load_model(path).steps.detach()
        for path in (
            V3 / "half-training.ckpt",
            V3 / "whole-training.ckpt",
            "run/last.ckpt",
            "again/last.ckpt",
        )
    )
    assert all((each - whole).norm() < 0.1 * (half - whole).norm() for each in ours)


def test_further_steps_go_to_the_last_stage_of_a_stored_training(cli):
    cli("fit --steps 23 --out run --resume", V3 / "whole-training.ckpt")
    stored = yaml.safe_load(Path("run/used-config.yaml").read_text())
    assert [stored[stage] for stage in ("imitate", "tune", "polish")] == [0, 1, 22]


def test_a_training_resumes_with_the_digest_that_this_release_gave_its_keep(tmp_path, no_figures):
    class Keep:
        def __call__(self, block):
            return block.bit_errors

    def fit(**options):
        options |= {"keep": Keep(), "validation_channels": 2, "out": tmp_path, "progress": None}
        source = um.ChannelModel(antennas=8, users=2)
        return um.fit(um.LearnedC2PO(um.PSK(4), 2), um.PSK(4), source, **options)

    fit(steps=2)
    stored = torch.load(tmp_path / "last.ckpt")
    plan = stored["training"]["plan"]
    earlier = {f"Keep {digest[:8]}" for digest in earlier_digests(Keep(), home_of(Keep()))}
    (plan["keep"],) = earlier - {plan["keep"]}
    torch.save(stored, tmp_path / "last.ckpt")
    fit(steps=3, resume=True)
    assert torch.load(tmp_path / "last.ckpt")["training"]["step"] == 3


def test_pickled_objects_of_the_public_classes_open_in_a_new_process():
    code = """
import pickle, sys
stored = pickle.loads(open(sys.argv[1], "rb").read())
import unfolded_msm as um
assert stored["phases"] == um.Phases(8) and stored["ideal"] == um.Unquantized()
assert stored["words"] == um.WordLengths(channel=6) and type(stored["result"]) is um.BERResult
assert stored["result"].curve("zf")[0].ber == 5 / 96 and len(stored["result"].spectra) == 1
for name in "block", "blind", "genie":
    assert stored[name].link == um.make_precoder("zf", um.QAM(16), receiver=name).link
"""
    python("-c", code, V3 / "objects.pickle")
