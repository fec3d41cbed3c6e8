import re
import sys
import types
from pathlib import Path

import pytest
from test_sweeps import MATCHED_FILTER, QPSK, TINY, rows, run

import unfolded_msm as um
from unfolded_msm.link.link import Link
from unfolded_msm.precoders.fingerprint import fingerprint
from unfolded_msm.precoders.own import adopt


def test_a_users_module_joins_a_sweep_and_an_edit_to_it_is_noticed(cli):
    Path("mine.py").write_text(MATCHED_FILTER)
    command = f"{TINY} --channels 5 --precoders mine:Matched mine:Matched+flip --out run"
    cli(command)
    plain, flipped = (float(row["ber"]) for row in rows("run")[1::2])
    function = run(
        {"f": lambda h, s, power: um.quantize(s @ h.conj()).numpy()}, channels=5, symbols=20
    )
    assert flipped < plain == pytest.approx(function.points[1].ber)
    Path("mine.py").write_text(MATCHED_FILTER + "# edited\n")
    assert "code of mine:Matched has changed" in cli(command, status=2)
    assert "cannot load precoder mine:Other" in cli(TINY, "--precoders mine:Other", status=2)


NOTEBOOK = """
import functools, numpy, torch
RIDGE = numpy.float32(1)

def helper():
    return [RIDGE * 2 for _ in "a"]

def function(h, s, power, *, steps=3):
    return helper()

class Tuned:
    scale = 4

    def __init__(self):
        self.gain = 5

    def method(self, h, s, power):
        return self.gain * self.scale

class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.slope, self.inner = 6, torch.nn.Sequential(torch.nn.LeakyReLU(0.7))
        self.weight = torch.nn.Parameter(torch.tensor(8.0))

method, net, bound = Tuned().method, Net(), functools.partial(function, steps=9)
"""


@pytest.mark.parametrize(
    ("name", "digits"), [("function", "123"), ("method", "45"), ("net", "678"), ("bound", "19")]
)
def test_a_changed_setting_in_a_notebook_changes_the_fingerprint(monkeypatch, name, digits):
    def after(cell):
        monkeypatch.setitem(sys.modules, "__main__", module := types.ModuleType("__main__"))
        exec(cell, vars(module))
        return fingerprint(adopt(getattr(module, name), name, Link.of(QPSK)))

    assert after(NOTEBOOK) == after(f"channels = 200\n{NOTEBOOK}")
    for digit in digits:
        assert after(re.sub(rf"\b{digit}\b", "11", NOTEBOOK)) != after(NOTEBOOK)


def signs(h, s):
    return um.quantize(s @ h.conj())


class Impostor(um.Precoder):
    one_bit = True

    def precode(self, h, s, power):
        return signs(h, s) * 1j**0.5


@pytest.mark.parametrize(
    ("precoder", "cause"),
    [
        (lambda h, s, power: signs(h, s) * 1.02, "mean .* of 1.04"),
        (lambda h, s, power: signs(h, s) * power**0.5, "mean .* of 3.98"),
        (lambda h, s, power: signs(h, s) / 4, "mean .* of 0.0625"),
        (lambda h, s, power: signs(h, s).mT, r"\[16, 50\], not complex"),
        (lambda h, s, power: signs(h, s).real, "not complex"),
        (lambda h, s, power: signs(h, s) / 0, "NaN or infinite"),
        (lambda h, s: s, "failed: TypeError"),
        (Impostor, "marked one_bit"),
        (um.make_precoder("zf", um.PSK(8)), "was built for"),
    ],
)
def test_a_users_precoder_cannot_win_by_accident(precoder, cause):
    with pytest.raises(um.InputError, match=cause):
        run({"mine": precoder})


def test_a_users_linear_precoder_passes_and_cannot_touch_the_channel():
    def meddling(h, s, power):
        x = um.make_precoder("zf", QPSK)(h, s)
        h *= 10
        return x

    result = run({"mine": meddling, "zf": "zf"}, symbols=2, channels=200)
    assert [p.ber for p in result.curve("mine")] == [p.ber for p in result.curve("zf")]


@pytest.mark.parametrize("suffix", ["", "+flip"])
def test_a_false_claim_to_ignore_the_power_fails_at_its_line(cli, suffix):
    Path("boastful.py").write_text(
        "import unfolded_msm as um\n"
        "class Filter(um.Precoder):\n"
        "    one_bit, uses_power = True, False\n"
        "    def precode(self, h, s, power):\n"
        "        return um.quantize(s @ h.conj() + 1 / power)\n"
    )
    error = cli("ber --precoders", "boastful:Filter" + suffix, status=2)
    assert "boastful.py, line 5" in error
    assert "uses_power = False" in error


def test_a_network_is_a_precoder():
    assert run({"unfolded": um.load_model("qpsk")}).points == run("unfolded").points
