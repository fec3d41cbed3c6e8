"""Networks that leave out the link or stop early, also inside a user's module."""

import warnings

import numpy as np
import pytest
import torch
from conftest import draw
from fitting import QPSK, SIZE, SMALL, Bare, fit
from torch import nn
from torch.utils.checkpoint import checkpoint

import unfolded_msm as um

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore:No step improved"),
]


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
