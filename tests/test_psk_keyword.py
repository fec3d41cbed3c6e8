"""``psk=`` stands for ``modulation=`` wherever that is taken."""

import inspect

import pytest
from fitting import QPSK, SMALL, Bare

import unfolded_msm as um

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore:No step improved"),
]


def test_every_name_that_takes_a_modulation_takes_psk(tmp_path):
    psk, stages = QPSK, [um.Stage(um.ber_loss, 0)]
    own = type("Own", (um.Precoder,), {"precode": None})
    calls = {
        "LearnedC2PO": lambda: um.LearnedC2PO(psk=psk).psk,
        "UnfoldedADMM": lambda: um.UnfoldedADMM(psk=psk).psk,
        "UnfoldedSNR": lambda: um.UnfoldedSNR(psk=psk).psk,
        "UnfoldedMSM": lambda: um.UnfoldedMSM(psk=psk).psk,
        "UnfoldedNetwork": lambda: um.UnfoldedNetwork(psk=psk).psk,
        "MSMLayer": lambda: um.MSMLayer(psk=psk).psk,
        "Precoder": lambda: own(psk=psk).psk,
        "make_precoder": lambda: um.make_precoder("zf", psk=psk).psk,
        "TrainingModule": lambda: um.TrainingModule(Bare(psk), psk=psk, stages=stages).model.psk,
        "fit": lambda: (
            um.fit(Bare(psk), psk=psk, source=SMALL, stages=stages, out=tmp_path).model.psk
        ),
        "save_model": lambda: (
            um.save_model(Bare(psk), tmp_path / "m", psk=psk)
            or um.load_model(tmp_path / "m", Bare).psk
        ),
    }
    elsewhere = {"margins", "solve_msm", "solve_msm_reference", "simulate_ber"}  # test_releases.py
    names = [name for name in [*um.__all__, "TrainingModule"] if "Error" not in name]

    def takes_modulation(name):
        thing = getattr(um, name)
        return (
            "modulation"
            in inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters
        )

    assert set(filter(takes_modulation, names)) == calls.keys() | elsewhere
    assert {name: call() for name, call in calls.items()} == dict.fromkeys(calls, psk)
