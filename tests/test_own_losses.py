"""Which weights a training keeps, and which losses and cuts it resumes with."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch
from fitting import QPSK, fit

import unfolded_msm as um

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore:No step improved"),
]


def test_fit_says_which_step_it_kept(tmp_path):
    lines = []
    run = fit(
        um.LearnedC2PO(QPSK, 2),
        tmp_path / "a",
        [um.Stage(um.ber_loss, 10, 0.1)],
        progress=lines.append,
    )
    ratio = next(line for line in lines if line.startswith(f"step {run.step}/")).split()[4]
    assert lines[-1].startswith(f"Kept step {run.step} of 10: BER {ratio} x msm's, against")
    assert float(lines[-1].split()[-4]) > float(ratio)

    uphill = [um.Stage(lambda x, batch: -um.ber_loss(x, batch), 5, 0.3)]
    with pytest.warns(UserWarning, match="No step improved on the untrained weights"):
        run = fit(um.load_model("qpsk"), tmp_path / "b", uphill)
    assert run.step == 0
    assert torch.equal(run.model.steps, um.load_model("qpsk").steps)


def scaled(factor):
    return lambda x, batch: factor * um.ber_loss(x, batch)


class Weighted:
    def __init__(self, weight):
        self.weight, self.calls = weight, 0

    def __call__(self, x, batch):
        self.calls += 1
        return self.weight * um.ber_loss(x, batch)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (
            {"loss": partial(um.ber_loss, deviations=(2.0,))},
            {"loss": partial(um.ber_loss, deviations=(3.0,))},
            "deviations",
        ),
        ({"loss": scaled(1)}, {"loss": scaled(np.float64(2))}, "another loss"),
        ({"loss": Weighted(torch.ones(4))}, {"loss": Weighted(torch.arange(4.0))}, "another loss"),
        (
            {"loss": lambda x, b: um.ber_loss(x, b)},
            {"loss": lambda x, b: 2 * um.ber_loss(x, b)},
            "another loss",
        ),
        ({"gradient": "search"}, {"gradient": "search", "radius": 0.1}, "radius"),
        ({}, {"gradient_decay": 0.5}, "gradient_decay"),
        ({}, {"every_layer": True}, "every_layer"),
    ],
)
def test_resuming_takes_the_same_loss_and_refuses_another(tmp_path, first, second, cause):
    def train(options, steps):
        stage = um.Stage(**{"loss": um.ber_loss, "steps": steps} | options)
        return fit(um.LearnedC2PO(QPSK, 1), tmp_path, [stage], resume=steps > 1)

    train(first, 1)
    with pytest.raises(um.InputError, match=cause):
        train(second, 2)
    train(first, 2)
    assert torch.load(tmp_path / "last.ckpt")["training"]["step"] == 2


def test_a_loss_with_a_log_resumes_and_one_with_a_state_gets_a_warning(tmp_path):
    log = []

    def logging(x, batch):
        log.append(torch.rand(()))
        return log[-1] * um.ber_loss(x, batch)

    def annealing(x, batch):
        return logging(x, batch) / len(log)

    def train(loss, steps):
        stages = [um.Stage(loss, steps, gradient="search")]
        fit(um.LearnedC2PO(QPSK, 1), tmp_path / loss.__name__, stages, resume=steps > 1)

    train(logging, 1)
    train(annealing, 1)
    with warnings.catch_warnings(record=True) as caught:
        train(logging, 2)
    assert not [warning for warning in caught if "resuming" in str(warning.message)]
    with pytest.warns(UserWarning, match="own state"):
        train(annealing, 2)


def test_resuming_refuses_another_cut(tmp_path):
    fit(um.LearnedC2PO(QPSK, 2).first(1), tmp_path)
    with pytest.raises(um.InputError, match=r"first\(k\)"):
        fit(um.LearnedC2PO(QPSK, 2), tmp_path, resume=True)
