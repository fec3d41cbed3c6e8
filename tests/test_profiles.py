"""Metrics that are curves."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import unfolded_msm as um

QPSK, SOURCE = um.PSK(4), um.ChannelModel(antennas=8, users=3)
AXIS = [2.5, -1, 7]


def by_user(block):
    return block.y.abs().square() - 3


EACH = um.Profile(by_user, torch.tensor(AXIS), "50% of $x_1")


def sweep(precoders=("zf", "qzf"), metrics=(EACH,), **options):
    size = {"channels": 12, "symbols": 30, "power_db": [0, 6]} | options
    return um.simulate_ber(precoders, QPSK, SOURCE, metrics=metrics, **size)


def drawn(result, **options):
    axes = result.plot(measure="by_user", **options).axes[0]
    return {
        line.get_label(): line.get_xydata() for line in axes.lines if line.get_label()[0] != "_"
    }


@pytest.mark.parametrize("symbols", [30, 1300])
def test_each_place_has_students_interval_over_the_channels(symbols):
    seen = {}

    def kept(block):
        for h, values in zip(block.h, by_user(block), strict=True):
            seen.setdefault(complex(h.sum()), []).append(values.numpy())
        return by_user(block)

    (point,) = sweep("qzf", {"a": um.Profile(kept, AXIS)}, symbols=symbols, power_db=4).points
    means = np.array([np.concatenate(blocks).mean(0) for blocks in seen.values()])
    low, high = stats.t.interval(0.95, 11, means.mean(0), stats.sem(means))
    assert np.allclose(point.profiles["a"][:3], [means.mean(0), low, high])
    assert point.profiles["a"].reliable == [True] * 3 and not point.metrics


def test_a_place_that_rests_on_few_channels_is_marked():
    first = SOURCE.draw(12)[:, 0, 0]

    def events(block):
        index = (block.h[:, :1, 0] == first).int().argmax(1, keepdim=True)
        return (index < torch.tensor([0, 3, 4, 12])) * (-1) ** index

    (point,) = sweep("zf", [um.Profile(events, range(4))], power_db=0).points
    assert point.profiles["events"].reliable == [False, False, True, True]
    rician = um.ChannelModel(antennas=8, users=3, rician_k=10)
    (point,) = um.simulate_ber("zf", QPSK, rician, metrics=EACH, channels=12, power_db=0).points
    assert not any(point.profiles["by_user"].reliable)


@pytest.mark.parametrize("channels", [1, 12])
def test_it_is_stored_whole_and_plotted_with_the_result(tmp_path, channels):
    result = sweep(["zf", "bound"], channels=channels, out=tmp_path)
    loaded = um.BERResult.load(tmp_path)
    assert loaded.points == result.points and not result.curve("bound")[0].profiles
    assert loaded.settings["profiles"] == {"by_user": {"axis": AXIS, "label": "50% of $x_1"}}
    assert (tmp_path / "by_user.pdf").exists() and not result.settings["warnings"]
    assert list(drawn(loaded)) == ["zf, ideal DACs"]

    with pytest.raises(um.InputError, match="axis or the label of a profile"):
        sweep(["zf", "bound"], [um.Profile(by_user, AXIS)], channels=channels, out=tmp_path)

    stored = json.loads((tmp_path / "ber.json").read_text())
    stored["points"][0]["profiles"]["by_user"]["value"].pop()
    (tmp_path / "ber.json").write_text(json.dumps(stored))
    with pytest.raises(um.InputError, match="damaged"):
        um.BERResult.load(tmp_path)


@pytest.mark.parametrize("style", ["screen", "ieee"])
def test_both_styles_draw_it_along_its_axis_at_the_highest_power(tmp_path, style):
    result = sweep(csi_error_std=[0, 0.2])
    lines = drawn(result, style=style, out=tmp_path / "figure")
    values = result.curve("qzf", 0.2)[1].profiles["by_user"].value
    expected = sorted(zip(AXIS, values, strict=True))
    assert len(lines) == 4 and np.allclose(lines["qzf, CSI error 0.2"], expected)
    tex = (tmp_path / "figure.tex").read_text()
    numbers = np.array(re.findall(r"-?\d+\.\d+(?:e-?\d+)?", tex), float)
    assert r"50\% of \$x\_1" in tex and all(np.isclose(numbers, v, 1e-3).any() for v in values)
    assert ("6 dB" in tex) == (style == "screen")


def test_powers_groups_and_joined_runs():
    result = sweep(["qwf", "qzf"])
    lines = drawn(result, power_db=[0, 6], precoders="qzf")
    assert np.allclose(lines["qzf, 6 dB"][:, 1] + 3, 10**0.6 * (lines["qzf, 0 dB"][:, 1] + 3))
    (mean,) = drawn(result, groups={"both": ["qwf", "qzf"]}).values()
    assert np.allclose(mean, np.mean(list(drawn(result).values()), 0))
    joined = um.BERResult.join([result, sweep("wf")], labels=["a", "b"])
    assert list(drawn(joined)) == ["qwf, a", "qzf, a", "wf, b, ideal DACs"]
    for other, cause in [
        (sweep("wf", [um.Profile(by_user, [1, 2, 3])]), "one axis in every run"),
        (sweep("wf", [by_user]), "one axis in every run"),
        (sweep("wf", power_db=0), "wf, ideal DACs was not swept at 6 dB"),
    ]:
        with pytest.raises(um.InputError, match=cause):
            drawn(um.BERResult.join([other, result]))
    with pytest.raises(um.InputError, match="no `against`"):
        drawn(result, against="users")
    with pytest.raises(um.InputError, match="is a profile"):
        result.latex(measure="by_user")


def test_the_commands_take_one(cli):
    Path("my_profile.py").write_text(
        "import unfolded_msm as um\npattern = um.Profile(lambda block: block.x.abs(), range(8))"
    )
    flags = "--antennas 8 --users 2 --precoders qzf --channels 4 --metrics my_profile:pattern"
    assert "pattern.*" in cli("ber --out run", flags)
    assert um.BERResult.load("run").points[0].profiles["pattern"].value == pytest.approx([1] * 8)
    assert "Wrote" in cli("plot run --measure pattern --style ieee")
    assert "gives a curve" in cli("fit --keep my_profile:pattern", status=2)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: um.Profile(3, AXIS), "must be a function"),
        (lambda: um.Profile(by_user, AXIS, 3), "one line of text"),
        *(
            (lambda axis=axis: um.Profile(by_user, axis), "Profile's axis")
            for axis in ([], [[1, 2]], [[1], 2], ["a"], [1j], [np.inf], range(4097), None)
        ),
        (lambda: sweep(metrics=[um.Profile(by_user, range(30))]), "end with the 30 places"),
        (lambda: sweep(metrics=[um.Profile(lambda b: b.y[:, 0, 0].real, range(12))]), "end with"),
        (lambda: sweep(metrics=[um.Profile(by_user, range(4096))], power_db=range(25)), "limit"),
    ],
)
def test_a_mistake_gets_one_line(make, cause):
    with pytest.raises(um.InputError, match=cause):
        make()


def test_hollow_markers_are_as_sparse_as_full_ones(tmp_path):
    long = um.Profile(lambda block: block.x.abs().repeat(1, 1, 9), range(72))
    figure = sweep("zf", {"long": long}, channels=3).plot(measure="long", out=tmp_path / "a")
    hollow = [line for line in figure.axes[0].lines if line.get_markerfacecolor() == "white"]
    assert [line.get_xdata().tolist() for line in hollow] == [list(range(0, 72, 8))] * 2
    (marks,) = re.findall(r"fill=white.*coordinates (.*)", (tmp_path / "a.tex").read_text())
    assert marks.count("(") == 9
