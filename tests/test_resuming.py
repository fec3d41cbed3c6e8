"""A folder's figures are those of the call that returns them, or the call is refused."""

import inspect
import shutil
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import unfolded_msm as um

QAM, SOURCE = um.QAM(16), {"antennas": 8, "users": 2}
WIDE = um.OFDM(8, 4)
BINS = um.ChannelModel(**SOURCE, taps=2).draw(4, ofdm=um.OFDM(8, 8)).numpy()
pytestmark = [
    pytest.mark.usefixtures("no_plots"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def stored(axes="draws,subcarriers,users,antennas", array=BINS, **options):
    return {"source": um.load_channels(array, axes=axes, **options), "ofdm": um.OFDM(8, 8)}


def paths(**options):
    return stored("draws,paths,users,antennas", **{"delays": np.arange(8) * 1e-7} | options)


def model(**options):
    return {"source": um.ChannelModel(**SOURCE | options)}


def wrapped(name):
    inner = um.make_precoder(name, QAM)
    return {"precoders": {"rival": lambda h, s, power: inner(h, s, power)}}


def squashed(h, s, power, squash):
    return um.quantize(torch.view_as_complex(squash(4 * torch.view_as_real(s @ h.conj()))))


class Squashed(nn.Module):
    def __init__(self, squash):
        super().__init__()
        self.squash = squash

    def forward(self, h, s):
        return squashed(h, s, None, self.squash) / 2


def rival(precoder):
    return {"precoders": {"rival": precoder}}


def own(points, labels):
    return {"modulation": um.Constellation(points, labels)}


def noisy(h, generator, std):
    return h + std * torch.randn(h.shape, dtype=h.dtype, generator=generator)


# Each argument of simulate_ber, with pairs of calls that differ in it alone.
def by_user(block):
    return block.y.abs()[..., :2]


CHANGES = {
    "precoders": [
        *((rival("msm"), rival(other)) for other in ("zf", "msm+flip", "msm-unrounded")),
        (rival("qwf"), rival("qwf-equal")),
        (rival("msm+search2"), rival("qzf+search2")),
        (rival("unfolded"), rival("unfolded+flip")),
        (rival(um.load_model("16qam")), rival(um.load_model("16qam").first(2))),
        (rival(um.load_model("16qam-c2po")), rival(um.load_model("16qam-c2po").first(2))),
        (wrapped("msm"), wrapped("qzf")),
        tuple(rival(partial(squashed, squash=f)) for f in (torch.tanh, torch.sin)),
        tuple(rival(Squashed(layer)) for layer in (nn.Tanh(), nn.Sigmoid())),
        ({"precoders": ["zf", "qzf"]}, {"precoders": ["qzf", "zf"]}),
    ],
    "modulation": [
        ({}, {"modulation": um.PSK(16)}),
        (own([-3, -1, 1, 3], [0, 1, 3, 2]), own([-3, -1, 1, 3], [0, 1, 2, 3])),
        (own([-3, -1, 1, 3], [0, 1, 3, 2]), own([-2, -1, 1, 2], [0, 1, 3, 2])),
    ],
    "source": [
        *(
            ({}, model(**{name: value}))
            for name, value in [
                *[("antennas", 9), ("users", 3), ("correlation", 0.5), ("rician_k", 2)],
                *[("gain_spread_db", 3), ("shadowing_db", 3), ("clustering", 0.5)],
            ]
        ),
        *(
            (model(**a) | {"ofdm": WIDE}, model(**a | b) | {"ofdm": WIDE})
            for a, b in [
                ({}, {"taps": 2}),
                ({"taps": 2}, {"delay_decay": 1}),
                ({"scenario": "umi"}, {"scenario": "uma"}),
                ({"scenario": "umi"}, {"spacing_khz": 120}),
            ]
        ),
        (stored(), stored(array=BINS.conj())),
        (stored(), stored("draws,taps,users,antennas")),
        (stored(), stored(subcarrier_order="fft")),
        (stored(), stored(normalize="user")),
        (stored(), stored(split="training")),
        (paths(), paths(delays=np.arange(8) * 2e-7)),
        (paths(), paths(spacing_khz=120)),
    ],
    "model": [({"precoders": "unfolded"}, {"precoders": "unfolded", "model": "16qam-c2po"})],
    "power_db": [({}, {"power_db": [6, 13]})],
    "channels": [({}, {"channels": 3}), ({}, {"channels": 1})],
    "symbols": [({}, {"symbols": 31})],
    "csi_error_std": [({}, {"csi_error_std": 0.1})],
    "noise": [({}, {"noise": "count"})],
    "precision": [({"channels": 40}, {"channels": 40, "precision": 0.9})],
    "seed": [({}, {"seed": 1})],
    "workers": [({"workers": 1}, {"workers": 3})],
    "phases": [({}, {"phases": 8})],
    "dac": [
        ({}, {"dac": um.Levels(2)}),
        ({"dac": "2bit"}, {"dac": "3bit"}),
        ({"dac": "6bit"}, {"dac": um.Unquantized()}),
    ],
    "estimator": [
        ({}, {"estimator": partial(noisy, std=0.1)}),
        tuple({"estimator": partial(noisy, std=std)} for std in (0.1, 0.2)),
    ],
    "amplifier": [
        ({}, {"amplifier": um.Rapp(3)}),
        ({"amplifier": um.Rapp(3)}, {"amplifier": um.Rapp(3.0000001)}),
        ({"amplifier": lambda x: 0.9 * x}, {"amplifier": lambda x: 0.8 * x}),
    ],
    "power_rule": [({}, {"power_rule": "at-most"})],
    "metrics": [
        ({"metrics": {"each": um.Profile(by_user, [0, 1])}}, {"metrics": {"each": by_user}}),
        ({}, {"metrics": ["worst_user_ber"]}),
        ({"metrics": {"size": lambda b: b.y.abs()}}, {"metrics": {"size": lambda b: b.y.real}}),
    ],
    "receiver": [
        ({"noise": "count"}, {"noise": "count", "receiver": r}) for r in ("blind", "genie")
    ],
    "ofdm": [
        (model(taps=2) | {"ofdm": WIDE}, model(taps=2) | {"ofdm": other})
        for other in (
            um.OFDM(16, 4),
            um.OFDM(8, 6),
            um.OFDM(8, range(4)),
            um.OFDM(8, [1, 2, -2, -1]),
        )
    ],
    "gmi": [({}, {"gmi": True})],
    "ldpc": [({}, {"ldpc": 0.5}), ({"ldpc": 0.5}, {"ldpc": 0.6})],
    "backend": [({}, {"backend": "torch"})],
    "at": [({}, {"at": {"pilots": 2}}), ({"at": {"pilots": 2}}, {"at": {"pilots": 3}})],
    "device": [({}, {"device": torch.device("cpu")})],
}


def sweep(**options):
    plain = {
        "precoders": "qzf",
        "modulation": QAM,
        "power_db": [6, 12],
        "channels": 2,
        "symbols": 30,
    }
    return um.simulate_ber(**plain | model() | options)


def test_every_argument_is_changed():
    not_settings = {"out", "progress", "scheduler"}  # test_cluster.py holds the last to the threads
    assert CHANGES.keys() == inspect.signature(um.simulate_ber).parameters.keys() - not_settings


@pytest.mark.parametrize(
    ("name", "at"), [(name, at) for name, pairs in CHANGES.items() for at in range(len(pairs))]
)
def test_a_changed_setting_gives_its_own_figures_or_a_refusal(tmp_path, name, at):
    first, second = CHANGES[name][at]
    before, fresh = sweep(**first, out=tmp_path / "run"), sweep(**second)
    shutil.copytree(tmp_path / "run", tmp_path / "copy")
    assert sweep(**first, out=tmp_path / "copy") == before
    if name in ("workers", "device") or (name, at) == ("channels", 0):
        assert sweep(**second, out=tmp_path / "run").points == fresh.points
        return
    assert fresh.points != before.points or name in ("backend", "at", "power_rule")
    with pytest.raises(um.InputError, match="choose another `out`"):
        sweep(**second, out=tmp_path / "run")
    assert um.BERResult.load(tmp_path / "run") == before


def test_the_refusal_names_what_has_changed(tmp_path):
    sweep(**rival("msm"), out=tmp_path)
    with pytest.raises(um.InputError, match=r"rival was msm and is now qzf\+search4"):
        sweep(**rival("qzf+search4"), out=tmp_path)
    with pytest.raises(um.InputError, match="phases was 4 and is now 8"):
        sweep(**rival("msm"), phases=8, out=tmp_path)
