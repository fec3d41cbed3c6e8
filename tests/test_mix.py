"""A flag holds on every step, whatever the mix."""

from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import draw

import unfolded_msm as um
from unfolded_msm.link.link import Link
from unfolded_msm.training.batch import Batch
from unfolded_msm.training.module import TrainingModule
from unfolded_msm.training.scalar_search import searched
from unfolded_msm.twins.scalars import Step

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def batches(cli, monkeypatch):
    """The first 40 batches of a command's training."""
    seen = []

    def run(*flags):
        cli("fit --layers 1 --steps 40 --imitate 0 --tune 1 --polish 0", *flags, status=130)
        return [seen[-1].batch(step, 0) for step in range(40)]

    def stop(module, batch, at):
        seen.append(module.data)
        raise KeyboardInterrupt

    monkeypatch.setattr(TrainingModule, "training_step", stop)
    return run


def error_of(batch):
    return (batch.estimate - batch.h).abs().square().mean().sqrt().item()


@pytest.mark.slow
def test_phases_and_estimates_reach_every_step(batches):
    found = batches("--config 16qam --phases 16 --csi-error-std 0.2 --users 2")
    assert {batch.link.dac.phases for batch in found} == {16}
    assert [error_of(batch) for batch in found] == pytest.approx([0.2] * 40, rel=0.2)
    assert {batch.h.shape[-2] for batch in found} == {2}
    assert len({batch.h.shape[-1] for batch in found}) > 3  # what no flag names still varies


@pytest.mark.slow
def test_a_size_and_a_kind_of_channel_reach_every_step(batches):
    found = batches(
        "--config 16qam --antennas 24 --users 3 --fft-size 4 --taps 2 --correlation 0.99"
    )
    assert {batch.h.shape[1:] for batch in found} == {(4, 3, 24)}
    assert {batch.link.dac.phases for batch in found} == {4, 8}
    for h in (batch.h for batch in found):
        varying = h[:, 0] - h[:, 2]  # the second tap alone, which has no direct path
        assert varying.diff().norm() < 0.3 * varying.norm()


def test_a_channel_file_reaches_every_step(batches):
    np.save("h.npy", um.ChannelModel(antennas=7, users=3).draw(20).numpy())
    assert {batch.h.shape[1:] for batch in batches("--config 16qam --channel-file h.npy")} == {
        (3, 7)
    }


def test_a_files_error_serves_the_kinds_that_name_none(batches):
    Path("c.yaml").write_text(
        "csi_error_std: 0.2\nmix_share: 0.9\nmix_sizes: [[64, 4]]\nantennas: 32\nusers: 4\n"
        "mix_kinds: [{correlation: 0.5}, {csi_error_std: 0.6}]"
    )
    assert {round(error_of(batch), 1) for batch in batches("--config c.yaml")} == {0.2, 0.6}


def test_the_same_command_resumes_a_narrowed_run(cli):
    command = "fit --config 16qam --phases 16 --antennas 8 --users 2 --layers 1 --out run"
    assert "50% of the steps" in cli(command, "--steps 2")
    assert "step 3/3" in cli(command, "--steps 3 --resume run")
    assert "phases 16, not 8" in cli(command, "--phases 8 --steps 3 --resume run", status=2)


def test_python_trains_what_the_command_trains(cli):
    Path("size.yaml").write_text("antennas: 8\nusers: 2")  # a flag would narrow the mix
    cli("fit --config size.yaml --init qpsk --modulation qpsk --layers 2 --steps 6 --out run")
    psk, source = um.PSK(4), um.ChannelModel(antennas=8, users=2)

    def weights(**settings):
        run = um.fit(um.UnfoldedMSM(psk, 2), psk, source, init="qpsk", steps=6, **settings)
        return um.load_model(run.folder / "last.ckpt").steps

    commands = um.load_model("run/last.ckpt").steps
    assert weights(mix_share=0.6).equal(commands)
    assert not weights().equal(commands)


def test_python_lengthens_the_last_stage_as_the_command_does(cli):
    psk, source = um.PSK(8), um.ChannelModel(antennas=8, users=2)
    command = "fit --layers 1 --antennas 8 --users 2 --mix-share 0 --out run"
    for steps, resume in [(5, False), (7, True), (8, True)]:
        cli(command, f"--steps {steps}", "--resume run" if resume else "--imitate 1 --polish 1")
        shares = {"imitate": 1, "polish": 1, "steps": steps}
        um.fit(um.UnfoldedMSM(psk, 1), psk, source, out="python", resume=resume, **shares)
    assert um.load_model("python/last.ckpt").steps.equal(um.load_model("run/last.ckpt").steps)
    with pytest.raises(um.InputError, match="stages"):
        um.fit(um.UnfoldedMSM(psk, 1), psk, source, resume="python", steps=9)


def test_random_links_vary_in_everything_that_no_flag_names(batches):
    found = batches("--config 16qam-snr-levels --init 16qam-snr --tune 1")
    assert {batch.link.dac.name for batch in found} == {"2bit", "3bit", "4bit"}
    assert {bool(batch.link.ofdm) for batch in found} == {False, True}
    assert len({batch.h.shape[-2:] for batch in found}) > 20


def test_a_flag_switches_the_random_links_off(batches):
    found = batches("--config 16qam-snr-levels --init 16qam-snr --users 3 --dac 3bit")
    assert {(batch.link.dac.name, *batch.h.shape[1:]) for batch in found} == {("3bit", 3, 128)}


@pytest.mark.filterwarnings("ignore:No step improved")
@pytest.mark.parametrize(
    ("options", "moved"),
    [
        ({"freeze": ["start", "steps"]}, {"noise", "link_setup", "link_steps"}),
        ({"dac": um.Levels(2)}, {"level_setup", "level_steps"}),
    ],
)
def test_training_moves_only_the_weights_that_serve_its_dacs(options, moved, tmp_path):
    qam, source = um.QAM(16), um.ChannelModel(antennas=8, users=2)
    network, first = um.UnfoldedSNR(qam, 3), um.UnfoldedSNR(qam, 3).state_dict()
    stages = [um.Stage(um.ber_loss, 3, gradient="search")]
    um.fit(network, qam, source, stages=stages, mix_links=0.5, keep="last", out=tmp_path, **options)
    assert {n for n, value in network.state_dict().items() if (value != first[n]).any()} == moved


def test_the_search_on_scalars_estimates_the_gradient_of_the_weights():
    qam, link = um.QAM(16), Link.of(um.QAM(16), dac=um.Levels(6))
    network, (h, s) = um.UnfoldedSNR(qam, 1), draw(qam, 2, 12, 8, dtype=torch.complex64)
    h, s = h.expand(3000, 2, 12), s.expand(3000, 8, 2)
    batch = Batch(h, h, s, torch.tensor(30.0), True, link, 0)

    def sent_power(x):
        return x.abs().square().mean((1, 2)).log()

    scalars = network.scalars_on(link, 2, 12, dict(network.named_scalars()))
    found, expected = (
        torch.autograd.grad(loss, network.level_steps)[0][:, 0, Step._fields.index("offset")]
        for loss in (
            searched(scalars, batch, 0.01, sent_power),
            sent_power(network(h[:1], s[:1], 30.0, dac=link.dac)).sum(),
        )
    )
    assert found[0] > 0
    torch.testing.assert_close(found / found[0], expected / expected[0], atol=1e-3, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:No step improved")
def test_a_training_says_what_it_does_not_take_from_its_start_and_keeps_its_freeze(tmp_path):
    qam, source = um.QAM(16), um.ChannelModel(antennas=8, users=2)
    options = {"dac": um.Levels(2), "out": tmp_path, "init": "16qam-snr-v1"}
    with pytest.warns(UserWarning, match="has no weights for levels"):
        um.fit(um.UnfoldedSNR(qam, 2), qam, source, steps=2, freeze=["level_setup"], **options)
    with pytest.raises(um.InputError, match="trained with freeze"):
        um.fit(um.UnfoldedSNR(qam, 2), qam, source, steps=3, resume=True, **options)
