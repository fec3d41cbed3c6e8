"""What was stored in format version 2. That release's own code wrote the fixtures."""

import argparse
import json
import runpy
import shutil

import pytest
import torch
from conftest import ROOT

import unfolded_msm as um
from unfolded_msm.cli.main import build_parser

V2, QAM = ROOT / "tests/fixtures/v2", um.QAM(16)
SOURCE = um.ChannelModel(antennas=8, users=2)
RUNS = {
    "coded": {"precoders": "zf", "gmi": True, "ldpc": 0.5, "symbols": 50, "power_db": [0, 30]},
    "blind-uneven": {"precoders": "zf", "receiver": "blind", "symbols": 1024},
    "blind": {"precoders": "zf", "receiver": "blind", "symbols": 100},
    "genie": {"precoders": "wf", "receiver": "genie", "symbols": 30},
    "ofdm": {"precoders": ["qzf", "unfolded-snr"], "ofdm": um.OFDM(8, 6), "symbols": 5},
    "ofdm-in-blocks": {"precoders": "qzf", "ofdm": um.OFDM(8, 6), "symbols": 1003},
    "rival": {"precoders": {"rival": "qzf"}, "symbols": 30},
}
pytestmark = pytest.mark.usefixtures("no_plots", "no_figures", "students_intervals")


def sweep(name, **options):
    plain = {"modulation": QAM, "source": SOURCE, "channels": 5, "power_db": [6, 12]}
    return um.simulate_ber(**plain | RUNS[name] | options)


def figures(result):
    return [x or 0 for p in result.points for x in (p.ber, p.ber_high, p.evm, p.guard_users_db)]


@pytest.mark.parametrize("name", RUNS)
def test_results_open_whole_and_can_be_drawn_and_saved(name, tmp_path):
    result, stored = um.BERResult.load(V2 / name), json.loads((V2 / name / "ber.json").read_text())
    for point, before in zip(result.points, stored["points"], strict=True):
        assert before.items() <= vars(point).items()
    assert [vars(spectrum) for spectrum in result.spectra] == stored["spectra"]
    assert stored["settings"].items() <= result.settings.items()
    assert result.plot().axes[0].lines[0].get_ydata()[0] == result.points[0].ber
    result.save(tmp_path)
    assert um.BERResult.load(tmp_path) == result


def test_an_older_coded_result_says_what_has_been_corrected(cli):
    result = um.BERResult.load(V2 / "coded")
    assert "has been corrected" in repr(result)
    assert "has been corrected" in cli("plot", V2 / "coded", "--measure gmi")
    assert "has been corrected" not in repr(um.BERResult.load(V2 / "blind"))
    assert str(result.power_for("zf", 0.6, measure="bler")) == "unresolved"  # on 3 channels


@pytest.mark.parametrize("name", ["blind", "genie", "ofdm"])
def test_a_run_whose_definition_stands_goes_on_from_where_it_was(name, tmp_path):
    shutil.copytree(V2 / name, tmp_path / "run")
    as_then = {"model": "16qam-snr-v1"}
    assert figures(sweep(name, channels=3, **as_then)) == pytest.approx(
        figures(um.BERResult.load(V2 / name)), rel=1e-4
    )
    done = []
    with pytest.warns(UserWarning, match="finished blocks are kept"):
        resumed = sweep(name, out=tmp_path / "run", progress=lambda at, _: done.append(at))
    assert done == [3, 4, 5]
    assert figures(resumed) == pytest.approx(figures(sweep(name, **as_then)), rel=1e-4)


@pytest.mark.parametrize("name", ["coded", "blind-uneven"])
def test_a_run_whose_definition_was_corrected_is_not_extended(name, tmp_path):
    shutil.copytree(V2 / name, tmp_path / "run")
    with pytest.raises(um.InputError, match="has been corrected"):
        sweep(name, out=tmp_path / "run")
    for file in ("ber.json", "progress.json"):
        assert (tmp_path / "run" / file).read_bytes() == (V2 / name / file).read_bytes()


@pytest.mark.parametrize("name", ["rival", "ofdm-in-blocks"])
def test_a_run_that_cannot_be_trusted_is_simulated_again(name, tmp_path):
    shutil.copytree(V2 / name, tmp_path / "run")
    with pytest.warns(UserWarning, match="simulated again"):
        assert sweep(name, out=tmp_path / "run") == sweep(name)


@pytest.mark.filterwarnings("ignore:.*simulated again")
def test_an_older_run_of_another_precoder_under_the_same_label_is_left_alone(tmp_path):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    shutil.copytree(V2 / "rival", tmp_path / "run")
    with pytest.raises(um.InputError, match="rival gave other figures"):
        sweep("rival", precoders={"rival": "zf"}, out=tmp_path / "run")
    with pytest.raises(KeyboardInterrupt):
        sweep("rival", out=tmp_path / "run", progress=interrupt)
    for file in ("ber.json", "progress.json"):
        assert (tmp_path / "run" / file).read_bytes() == (V2 / "rival" / file).read_bytes()


def test_a_run_on_a_subclass_of_psk_goes_on(tmp_path):
    shutil.copytree(V2 / "subclass", tmp_path / "run")
    psk, size = type("Own", (um.PSK,), {})(8), {"channels": 4, "symbols": 20, "power_db": 3}
    with pytest.warns(UserWarning, match="finished blocks are kept"):
        resumed = um.simulate_ber("qzf", psk, SOURCE, out=tmp_path / "run", **size)
    assert figures(resumed) == pytest.approx(figures(um.simulate_ber("qzf", psk, SOURCE, **size)))


@pytest.mark.filterwarnings("ignore:.*simulated again")
def test_a_run_of_code_that_holds_our_objects_goes_on_if_its_figures_are_the_same(tmp_path):
    def run(sign, **out):
        own = {"f": lambda h, s, power: um.quantize(sign * s @ h.conj() / SOURCE.antennas)}
        return um.simulate_ber(own, um.PSK(4), SOURCE, channels=4, symbols=20, power_db=3, **out)

    shutil.copytree(V2 / "own-code", tmp_path / "run")
    with pytest.raises(um.InputError, match="f gave other figures"):
        run(-1, out=tmp_path / "run")
    assert run(1, out=tmp_path / "run").points == run(1).points


def test_a_training_ends_with_the_mix_that_it_began_with(cli):
    flags = "--antennas 16 --users 2 --csi-error-std 0.3"
    assert "step 20/20" in cli("fit --resume", V2 / "half-training.ckpt", flags, "--out run")
    half, whole, resumed = (
        um.load_model(path).steps.detach()
        for path in (V2 / "half-training.ckpt", V2 / "whole-training.ckpt", "run/last.ckpt")
    )
    assert (resumed - whole).norm() < 0.01 * (half - whole).norm()


def test_a_checkpoint_from_python_resumes_and_knows_its_link(cli):
    file, link = V2 / "from-python.ckpt", {"phases": 8, "ofdm": um.OFDM(8, 6)}
    stages = [um.Stage(um.ber_loss, 4)]
    um.fit(um.LearnedC2PO(QAM, 2), QAM, SOURCE, stages=stages, resume=file, out="more", **link)
    assert torch.load("more/last.ckpt")["training"]["step"] == 4
    cli("ber --channels 1 --symbols 1 --power-db 0 --out curves --model", file)
    settings = um.BERResult.load("curves").settings
    assert (settings["phases"], settings["ofdm"]) == (8, {"fft_size": 8, "subcarriers": 6})


def test_a_half_finished_qam_ofdm_sweep_ends_on_the_figures_of_the_unbroken_one(tmp_path):
    shutil.copytree(V2 / "half-ofdm", tmp_path / "run")
    done = []
    with (
        pytest.warns(UserWarning, match="finished blocks are kept"),
        pytest.warns(UserWarning, match="that it began with, now called 16qam-snr-v1"),
    ):
        resumed = um.simulate_ber(
            ["unfolded-snr", "msm", "squid", "zf"],
            QAM,
            um.ChannelModel(antennas=12, users=3, taps=3),
            ofdm=um.OFDM(16, 12),
            phases=8,
            channels=6,
            symbols=4,
            power_db=[6, 14],
            csi_error_std=[0, 0.1],
            seed=4,
            out=tmp_path / "run",
            progress=lambda at, _: done.append(at),
        )
    whole = um.BERResult.load(V2 / "whole-ofdm.json")
    assert done == [3, 4, 5, 6]
    assert resumed.settings["model"] == whole.settings["model"] | {"file": "16qam-snr-v1.ckpt"}
    for ours, theirs in zip(resumed.points, whole.points, strict=True):
        for name in ("ber", "ber_low", "ser_high", "evm", "guard_antennas_db", "duality_gap"):
            now, then = (getattr(point, name) or 0 for point in (ours, theirs))
            assert now == pytest.approx(then, rel=1e-3, abs=1e-7)
    assert resumed.spectra[0].users == pytest.approx(whole.spectra[0].users, abs=1e-3)


@pytest.mark.parametrize("name", ["Net", "Plain"])
def test_a_half_finished_training_of_a_users_network_ends_on_the_unbroken_one(name, tmp_path):
    kind = runpy.run_path(str(V2 / "users_net.txt"))[name]
    stages = [um.Stage(um.ber_loss, 10, 0.05), um.Stage(um.ber_loss, 10, 0.05, "search")]
    source, file = um.ChannelModel(antennas=12, users=3), V2 / f"half-{name}.ckpt"
    um.fit(kind(QAM), QAM, source, stages=stages, seed=2, resume=file, out=tmp_path)
    half, whole, resumed = (
        torch.nn.utils.parameters_to_vector(um.load_model(path, kind).parameters())
        for path in (file, V2 / f"whole-{name}.ckpt", tmp_path / "last.ckpt")
    )
    assert (resumed - whole).norm() < 0.01 * (half - whole).norm()


@pytest.mark.parametrize(
    ("model", "modulation", "name"),
    [("16psk-snr", um.PSK(16), "unfolded-snr"), ("64qam", um.QAM(64), "unfolded")],
)
def test_shipped_models_send_the_same_phases(model, modulation, name):
    h, rng = um.ChannelModel(antennas=64, users=8).draw(2, seed=5), torch.Generator().manual_seed(1)
    s = modulation.points[torch.randint(modulation.order, (2, 20, 8), generator=rng)]
    for phases, sectors in torch.load(V2 / "signs.pt", weights_only=True)[model].items():
        as_released = model.replace("-snr", "-snr-v1")
        x = um.make_precoder(name, modulation, as_released, phases=phases)(h, s, 20.0)
        assert torch.equal((x.angle() * phases / (2 * torch.pi)).floor(), sectors.double())


@pytest.mark.parametrize("release", [V2, V2.with_name("v3")])
def test_every_flag_is_still_there_and_takes_what_it_took(release):
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, flags in json.loads((release / "flags.json").read_text()).items():
        now = {(a.option_strings or [a.dest])[-1]: a for a in commands.choices[command]._actions}
        for flag, then in flags.items():
            # Several values in place of one can swallow only a positional, and these have none.
            nargs = [then["nargs"], *["+"] * (command in ("ber", "fit") and then["nargs"] is None)]
            assert now[flag].nargs in nargs and now[flag].required == then["required"], flag
            assert now[flag].choices is None or set(then["choices"]) <= set(now[flag].choices), flag
