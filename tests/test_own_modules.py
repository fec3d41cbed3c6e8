"""Ordinary torch modules and NumPy settings in ``fit``, and networks that leave out the link."""

import inspect
import warnings
from functools import partial

import lightning
import numpy as np
import pytest
import torch
from conftest import draw
from torch import nn
from torch.utils.checkpoint import checkpoint

import unfolded_msm as um

QPSK, SMALL = um.PSK(4), um.ChannelModel(antennas=16, users=2)
SIZE = {"power_db": 10, "channels": 4, "symbols": 20}
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore:No step improved"),
]


def fit(model, out, stages=None, **options):
    stages = stages or [um.Stage(um.ber_loss, 4)]
    return um.fit(model, QPSK, SMALL, stages=stages, out=out, **{"progress": None} | options)


def seeded(kind, *arguments, **options):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return kind(*arguments, **options)


class Bare(um.UnfoldedMSM):
    def forward(self, h, s):
        return super().forward(h, s)


class BareSNR(um.UnfoldedSNR):
    def forward(self, h, s):
        return super().forward(h, s)


class Wrapper(nn.Module):
    def __init__(self, modulation, layers=3):
        super().__init__()
        self.inner, self.layers = um.UnfoldedMSM(modulation, layers), layers

    def forward(self, h, s):
        return self.inner(h, s)


@pytest.mark.parametrize("link", [{"phases": 8}, {"phases": 16, "ofdm": um.OFDM(8, 6)}])
@pytest.mark.parametrize(
    ("kind", "twin"), [(Bare, um.UnfoldedMSM), (Wrapper, um.UnfoldedMSM), (BareSNR, um.UnfoldedSNR)]
)
def test_a_forward_that_leaves_out_the_link_still_runs_on_it(kind, twin, link):
    psk = um.PSK(16)
    networks = {"mine": kind(psk, 3), "twin": twin(psk, 3)}
    mine, expected = um.simulate_ber(networks, psk, SMALL, **SIZE | link).points
    assert mine.ber == pytest.approx(expected.ber, rel=0.02)


def test_it_trains_on_that_link_too_and_a_direct_call_is_as_before(tmp_path):
    mine, twin = (fit(k(QPSK, 2), tmp_path / k.__name__, phases=8) for k in (Bare, um.UnfoldedMSM))
    torch.testing.assert_close(
        *(um.load_model(run.folder / "last.ckpt", type(run.model)).steps for run in (mine, twin))
    )
    h, s = draw(QPSK, 2, 16, 3)
    assert torch.equal(Bare(QPSK, 2)(h, s), um.UnfoldedMSM(QPSK, 2)(h, s, phases=4))


def test_a_flat_network_inside_an_ofdm_one_stays_flat():
    class PerSample(Wrapper):
        def forward(self, h, s):
            x = self.inner(h, s.transpose(1, 2))  # one flat problem for each subcarrier
            return torch.fft.ifft(torch.fft.ifftshift(x.transpose(1, 2), -2), dim=-2, norm="ortho")

    options = SIZE | {"ofdm": um.OFDM(4, 4), "symbols": 3}
    assert um.simulate_ber({"mine": PerSample(QPSK)}, QPSK, SMALL, **options).points[0].ber < 0.04


def test_the_commands_take_a_models_phases_and_ofdm_or_say_that_they_do_not(cli, no_plots):
    ofdm = um.OFDM(8, [1, 2, -3])
    run = fit(um.LearnedC2PO(QPSK, 3), "run", phases=8, ofdm=ofdm)
    um.save_model(run.model.first(2), "cut.ckpt")
    ber = "ber --precoders unfolded --channels 4 --symbols 20 --power-db 10 --model"
    for file, network in [("run/best.ckpt", run.model), ("cut.ckpt", run.model.first(2))]:
        printed = cli(ber, file, "--out", file[:3] + "-curves")
        assert "Taking 8 phases" in printed
        assert "subcarriers 1:2,-3 of 8" in printed
        direct = um.simulate_ber({"unfolded": network}, QPSK, SMALL, phases=8, ofdm=ofdm, **SIZE)
        assert um.BERResult.load(file[:3] + "-curves").points == direct.points
    assert "Taking" not in cli(ber, "cut.ckpt --phases 4 --fft-size 0 --out flat")
    assert [um.BERResult.load("flat").settings[name] for name in ("phases", "ofdm")] == [4, None]

    cli("fit --init cut.ckpt --steps 0 --out again")
    model = torch.load("again/best.ckpt")["model"]
    assert (model["phases"], model["ofdm"]["indices"]) == (8, [1, 2, -3])
    np.save("h.npy", SMALL.draw(1).numpy())
    np.save("s.npy", [[1, 2]])
    printed = cli("precode --model cut.ckpt --channel-file h.npy --symbol-file s.npy --out x.npz")
    assert "trained with 8 phases, and runs here with 4 phases" in printed


@pytest.mark.parametrize("choice", ["model", "precoders"])
def test_a_users_network_goes_by_its_own_name_in_every_plot(choice):
    network = Bare(QPSK, 2)
    given = {"precoders": "unfolded", "model": network}
    given = given if choice == "model" else {"precoders": {"unfolded": network}}
    result = um.simulate_ber(modulation=QPSK, source=SMALL, ofdm=um.OFDM(4, 2), **SIZE | given)
    for measure in ("ber", "spectrum"):
        legend = result.plot(measure=measure).axes[0].get_legend()
        assert legend.get_texts()[0].get_text().startswith("unfolded, model Bare")


@pytest.mark.parametrize("name", ["qpsk", "qpsk-snr", "qpsk-c2po", "own", "inner"])
def test_a_network_that_stops_early_is_saved_so(tmp_path, name):
    whole = Bare(QPSK, 6) if name == "own" else Wrapper(QPSK, 6)
    if name == "inner":
        cut, whole.inner = whole, whole.inner.first(3)
    else:
        whole = whole if name == "own" else um.load_model(name)
        cut = whole.first(3)
    um.save_model(cut, tmp_path / "cut.ckpt", modulation=QPSK)
    loaded, (h, s) = um.load_model(tmp_path / "cut.ckpt", type(cut)), draw(QPSK, 2, 16, 9)
    power = () if name in ("own", "inner") else (5.0,)
    assert torch.equal(loaded(h, s, *power), cut(h, s, *power))
    assert not power or (loaded.layers, whole.layers_run) == (3, whole.layers)


@pytest.mark.parametrize("reentrant", [True, False])
def test_gradient_checkpointing_runs_the_layers_again_on_the_same_link(tmp_path, reentrant):
    class Saving(um.UnfoldedMSM):
        def forward(self, h, s):
            return checkpoint(super().forward, h.requires_grad_(), s, use_reentrant=reentrant)

    class Plain(Bare):
        pass

    Saving.coordinates = Plain.coordinates = lambda self: None
    with warnings.catch_warnings(action="ignore"):
        runs = [fit(kind(QPSK, 2), tmp_path / kind.__name__, phases=8) for kind in (Saving, Plain)]
    weights = (torch.load(run.folder / "last.ckpt")["model"]["weights"] for run in runs)
    torch.testing.assert_close(*weights)


def test_ofdm_arrives_where_forward_changes_the_batch():
    class Doubled(um.UnfoldedMSM):
        def forward(self, h, s):
            return super().forward(torch.cat([h, h]), torch.cat([s, -s]))[: len(h)]

    networks, options = {"a": Doubled(QPSK, 2), "b": Bare(QPSK, 2)}, {"ofdm": um.OFDM(4, 4)}
    doubled, plain = um.simulate_ber(networks, QPSK, SMALL, **SIZE | options).points
    assert doubled.ber == pytest.approx(plain.ber)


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


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_lone_gradients_that_overflow_are_skipped_and_a_run_of_them_stops():
    def moves(overflows):
        network, seen = um.UnfoldedMSM(QPSK, 2), []

        def loss(x, batch):
            factor = torch.inf if len(seen) in overflows else 1.0
            x.register_hook(lambda gradient: gradient * factor)
            seen.append(network.steps.detach().clone())
            return um.imitation_loss(x, batch)

        module = um.TrainingModule(network, QPSK, SMALL, stages=[um.Stage(loss, 9)])
        clipping = {"gradient_clip_val": 1.0, "gradient_clip_algorithm": "value"}
        lightning.Trainer(**QUIET | clipping | {"enable_checkpointing": False}).fit(module)
        return torch.stack(seen).diff(dim=0).flatten(1).ne(0).any(1).nonzero().flatten().tolist()

    with pytest.warns(UserWarning, match="Skipping step [23457]:"):
        assert moves({1, 2, 3, 4, 6}) == [0, 5, 7]
    for overflows in ({0}, {1, 2, 3, 4, 5}):
        with pytest.raises(um.ConvergenceError, match="the gradient is not finite"):
            moves(overflows)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("gradient", ["backprop", "search"])
def test_a_trainer_of_ones_own_takes_double_precision_and_resumes(tmp_path, gradient):
    def train(precision):
        stages = [um.Stage(um.ber_loss, np.int64(4), np.float64(0.01), gradient)]
        module = um.TrainingModule(um.LearnedC2PO(QPSK, 2), QPSK, SMALL, stages=stages)
        options = QUIET | {"precision": precision, "enable_checkpointing": False}
        trainer = lightning.Trainer(max_steps=2, **options)
        trainer.fit(module)
        trainer.save_checkpoint(tmp_path / "two.ckpt")
        lightning.Trainer(max_steps=4, **options).fit(module, ckpt_path=tmp_path / "two.ckpt")
        assert module.step == 4
        return torch.stack(list(module.model.parameters()))

    single, double = train("32-true"), train("64-true")
    assert double.dtype == torch.float64
    assert single.abs().max() > 0.005
    torch.testing.assert_close(double.float(), single, rtol=0, atol=1e-3)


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
