"""Ordinary torch modules and NumPy settings in ``fit``."""

import warnings

import numpy as np
import pytest
import torch
from conftest import draw
from fitting import QPSK, SIZE, SMALL, fit, seeded
from torch import nn

import unfolded_msm as um

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore:No step improved"),
]


class Net(nn.Module):
    def __init__(self, modulation, case="", width=4):
        super().__init__()
        self.case, self.width, self.hidden = case, width, None
        wrap = {
            "spectral": nn.utils.spectral_norm,
            "parametrized": nn.utils.parametrizations.spectral_norm,
        }
        linear = nn.LazyLinear(width) if "lazy" in case else nn.Linear(2, width)
        self.first, self.last = wrap.get(case, lambda layer: layer)(linear), nn.Linear(width, 2)
        self.norm = nn.LazyBatchNorm1d() if "lazy" in case else nn.BatchNorm1d(width)
        self.unused = nn.GRU(2, 2) if case == "recurrent" else None
        self.register_buffer("row", torch.ones(1).expand(1, 3), persistent=False)
        self.drop = nn.Dropout(0.5 if case == "dropout" else 0)

    def forward(self, h, s):
        parts = torch.view_as_real(s @ h.conj())
        hidden = self.drop(self.norm(self.first(parts.reshape(-1, 2))))
        if self.case == "detached":
            self.hidden = hidden.detach()
        if self.case == "kept":
            self.hidden, self.history = hidden, {"parts": [2 * hidden]}
        return 0.7 * torch.view_as_complex((parts + self.last(hidden).reshape(parts.shape)).tanh())


@pytest.mark.filterwarnings("error:.*could not be built again")
@pytest.mark.parametrize("gradient", ["backprop", "search"])
@pytest.mark.parametrize(
    "case", ["lazy", "lazy, called", "spectral", "parametrized", "kept", "detached", "recurrent"]
)
def test_ordinary_modules_train_and_load_as_they_were(tmp_path, case, gradient):
    network, (h, s) = seeded(Net, QPSK, case), draw(QPSK, 2, 16, 9, blocks=(1,), dtype=torch.cfloat)
    if case != "lazy":
        seeded(network, h, s)
    before = network.last.weight.clone()
    run = fit(network, tmp_path, [um.Stage(um.ber_loss, 3, 0.05, gradient)])
    best, last = (um.load_model(tmp_path / f"{name}.ckpt", Net) for name in ("best", "last"))
    assert not torch.equal(last.last.weight, before)
    assert torch.equal(best(h, s), run.model(h, s))
    ours, theirs = um.simulate_ber({"a": run.model, "b": best}, QPSK, SMALL, **SIZE).points
    assert ours.ber == theirs.ber < 0.1


@pytest.mark.parametrize("gradient", ["backprop", "search"])
@pytest.mark.parametrize("how", ["eval", "eval and no gradient", "loaded"])
def test_a_frozen_batchnorm_stays_frozen_and_the_model_comes_back_for_evaluation(
    tmp_path, how, gradient
):
    network = seeded(Net, QPSK)
    network.norm.requires_grad_(how == "eval")
    network.train(how != "loaded").norm.eval()
    for folder in (tmp_path / "first", tmp_path / "again"):
        run = fit(network, folder, [um.Stage(um.ber_loss, 3, gradient=gradient)])
        assert not um.load_model(folder / "last.ckpt", Net).norm.running_mean.any()
        assert not any(part.training for part in run.model.modules())


class Outer(nn.Module):
    def __init__(self, modulation, inner=None):
        super().__init__()
        self.inner = inner or Net(modulation)

    def forward(self, h, s):
        return self.inner(h, s)


@pytest.mark.parametrize("origin", ["fit", "load_model"])
def test_the_evaluation_mode_that_we_set_freezes_nothing(tmp_path, origin):
    def steps_counted(model, name):
        lines = []
        fit(model, tmp_path / name, progress=lines.append)
        weights = torch.load(tmp_path / name / "last.ckpt")["model"]["weights"]
        count = next(value for key, value in weights.items() if "num_batches" in key)
        return int(count), [line for line in lines if "evaluation mode" in line]

    inner = fit(seeded(Net, QPSK), tmp_path / "first").model
    inner = inner if origin == "fit" else um.load_model(tmp_path / "first/best.ckpt", Net)
    before = int(inner.norm.num_batches_tracked)
    with warnings.catch_warnings(action="ignore"):
        assert steps_counted(Outer(QPSK, inner), "outer") == (before + 4, [])
    before = int(inner.norm.num_batches_tracked)
    inner.train().norm.eval()
    assert steps_counted(inner, "held") == (before, ["These parts stay in evaluation mode: norm."])


@pytest.mark.parametrize("gradient", ["backprop", "search"])
def test_statistics_move_once_a_step_and_at_the_true_weights(tmp_path, gradient):
    network, seen = seeded(Net, QPSK).eval(), []

    def loss(x, batch):
        seen.append(batch)
        return um.ber_loss(x, batch)

    parts = network.first
    fit(network, tmp_path, [um.Stage(loss, 1, 0, gradient, radius=3)])
    norm = um.load_model(tmp_path / "last.ckpt", Net).norm
    inputs = parts(torch.view_as_real(seen[0].s @ seen[0].h.conj()).reshape(-1, 2))
    assert norm.num_batches_tracked == 1
    torch.testing.assert_close(norm.running_var, 0.9 + 0.1 * inputs.var(0))


def test_both_sides_of_a_search_get_the_same_dropout(tmp_path):
    sides = []

    def loss(x, batch):
        sides.append((x, torch.rand(())))
        return um.ber_loss(x, batch)

    fit(
        seeded(Net, QPSK, "dropout"), tmp_path, [um.Stage(loss, 2, gradient="search", radius=1e-12)]
    )
    assert all(map(torch.equal, sides[0], sides[1]))
    assert sides[2][1] != sides[0][1]


@pytest.mark.filterwarnings("error:.*could not be built again")
def test_numpy_numbers_leave_a_checkpoint_that_loads_and_resumes(tmp_path):
    def train(steps, **options):
        stage = um.Stage(
            um.ber_loss, steps, np.logspace(-3, -1, 3)[1], name=np.str_("a"), radius=np.float32(1)
        )
        numbers = {"seed": np.int8(1), "batch_channels": np.int64(2), "validate_every": np.int64(9)}
        numbers |= {
            "csi_error_std": np.float32(0.5),
            "power_db": np.arange(3),
            "phases": np.int16(8),
        }
        fit(seeded(Net, QPSK, width=np.int64(3)), tmp_path, [stage], **numbers | options)

    train(np.int64(2))
    train(np.int64(3), resume=True)
    assert um.load_model(tmp_path / "last.ckpt", Net).width == 3
    assert torch.load(tmp_path / "last.ckpt")["training"]["step"] == 3
