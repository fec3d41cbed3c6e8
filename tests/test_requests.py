"""Code that asks for extras gets them, and an argument that will not is warned of."""

import warnings
from functools import partial

import pytest
import torch
from test_extras import QPSK, Tagged, informed
from test_passing_on import Around
from torch import nn

import unfolded_msm as um
from unfolded_msm.cli.main import main


class Declaring(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(1.0))

    def forward(self, h, s, csi_error_std=0.0):
        return self.scale * (s @ h.conj() if isinstance(s, torch.Tensor) else h)


class Iterating(um.LearnedC2PO):
    def iterate(self, layer, state, problem, csi_error_std=0.0):
        return super().iterate(layer, state, problem)


class Preparing(um.LearnedC2PO):
    def prepare(self, problem, extras=None):
        return super().prepare(problem)


class Ending(um.LearnedC2PO):
    def output(self, state, problem, csi_error_std=0.0):
        return super().output(state, problem)


class DeclaringClass(um.Precoder):
    def precode(self, h, s, power, index=0):
        return informed(h, s, power)


@pytest.mark.parametrize(
    "options",
    [
        {"precoders": {"mine": Declaring()}},
        {"precoders": {"mine": um.UnfoldedNetwork(QPSK, [Declaring()])}},
        {"precoders": {"mine": DeclaringClass}},
        {"precoders": {"mine": lambda h, s, power, index=0: informed(h, s, power)}},
        {"precoders": "zf", "metrics": {"mine": lambda block, index=0: block.y.abs()}},
        {"precoders": "zf", "metrics": {"mine": lambda block, extras=None: block.y.abs()}},
        {"precoders": "zf", "amplifier": lambda x, extras=None: x},
        {"precoders": "zf", "estimator": lambda h, generator, index=0: h},
        {"precoders": {"mine": Iterating(QPSK, 2)}},
        {"precoders": {"mine": Ending(QPSK, 2)}},
        {"precoders": {"mine": Preparing(QPSK, 2), "other": um.LearnedC2PO(QPSK, 2)}},
        {"precoders": {"mine": Around(um.UnfoldedNetwork(QPSK, [Declaring()]))}},
    ],
)
def test_an_argument_that_would_keep_its_default_gets_a_warning(options):
    with pytest.warns(
        UserWarning, match=r"never passed its argument (index|csi_error_std|extras);"
    ):
        um.simulate_ber(modulation=QPSK, source=Tagged(), channels=2, **options)


def test_the_command_warns_of_it_too(tmp_path, capsys, no_plots):
    flags = "ber --antennas 8 --users 2 --channels 2 --precoders test_requests:declaring --out"
    assert main([*flags.split(), str(tmp_path)]) == 0
    assert "never passed its argument csi_error_std" in "".join(capsys.readouterr())


def declaring(h, s, power, csi_error_std=0.0):
    return informed(h, s, power)


def test_in_training_too_but_not_for_a_users_own_settings(tmp_path, no_figures):
    stages = [um.Stage(lambda x, batch, index=0: x.abs().mean(), 1)]
    with pytest.warns(UserWarning) as caught:
        um.fit(Declaring(), QPSK, Tagged(), stages=stages, validation_channels=2, out=tmp_path)
    said = " ".join(str(each.message) for each in caught)
    assert "argument csi_error_std" in said and "argument index" in said

    def own(h, s, power, steps=3, index=0, extras=False):
        assert extras is False
        return informed(h, s, power)

    def told(h, generator, variance=0.1):
        return h, {"variance": variance, "power": 2.0}

    with warnings.catch_warnings(action="error"):
        um.simulate_ber({"own": partial(own, index=1)}, QPSK, Tagged(), channels=2, estimator=told)


def test_a_forward_that_a_notebook_reloads_in_place_gets_them():
    class Edited(nn.Module):
        def forward(self, h, s, unused=None):
            return s @ h.conj()

    def forward(self, h, s, extras=None):
        return s @ (h if extras is None else extras["true"]).conj()

    def ber(std):
        size = {"channels": 3, "symbols": 20, "power_db": 5, "csi_error_std": std}
        return um.simulate_ber({"mine": Edited()}, QPSK, Tagged(), **size).points[0].ber

    perfect = ber(0)
    assert ber(1) > 1.5 * perfect
    Edited.forward.__code__ = forward.__code__
    assert ber(1) == perfect


def test_an_object_that_is_no_module_is_asked_by_its_call():
    class Mine:
        def forward(self, y):
            return y

        def __call__(self, h, s, power, extras=None):
            return informed(extras["true"], s, power)

    size = {"channels": 2, "power_db": 0, "csi_error_std": [0, 0.5]}
    perfect, erring = um.simulate_ber({"mine": Mine()}, QPSK, Tagged(), **size).points
    assert perfect.ber == erring.ber
