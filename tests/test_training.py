import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from conftest import ROOT, draw, python
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_msm as um
from unfolded_msm.link.link import Link
from unfolded_msm.networks.checkpoint import read_checkpoint
from unfolded_msm.settings.of_training import Config
from unfolded_msm.training.batch import Batch
from unfolded_msm.training.config_files import read_settings

TINY = "fit --modulation qpsk --antennas 16 --users 2 --layers 3 --imitate 1 --tune 2 --polish 1"


@pytest.fixture(autouse=True)
def quick(request):
    if "tensorboard" not in request.node.name:
        request.getfixturevalue("no_figures")


def same_weights(a, b):
    return all(map(torch.equal, um.load_model(a).parameters(), um.load_model(b).parameters()))


def test_training_improves_the_network_and_fills_tensorboard(cli):
    assert "Next: unfolded-msm ber --model" in cli(TINY, "--steps 100")
    events = EventAccumulator("runs/qpsk").Reload()
    scalars = {"loss/imitate", "loss/tune", "loss/polish", "validation/sign_agreement"}
    scalars |= {
        "validation/margin_over_teacher",
        "log10_ber_at_12_dB/msm",
        "log10_ber_at_12_dB/unfolded",
    }
    assert scalars <= set(events.Tags()["scalars"])
    assert set(events.Tags()["images"]) == {"ber", "ber_by_layer", "constellation", "steps"}
    ratios = [event.value for event in events.Scalars("validation/ber_over_teacher")]
    assert ratios[-1] < 0.8 * ratios[0]
    assert "QPSK, 16 antennas, 2 users" in cli(
        "ber --model runs/qpsk/best.ckpt --channels 2 --symbols 5"
    )


@pytest.mark.parametrize("stage", ["imitate", "tune", "polish"])
def test_each_stage_learns_on_its_own(cli, stage):
    Path("c.yaml").write_text(
        yaml.safe_dump({"imitate": 0, "tune": 0, "polish": 0, stage: 1, "mix_share": 0})
    )
    cli("fit --config c.yaml --antennas 32 --users 4 --layers 3 --steps 40 --out run")
    events = EventAccumulator("run").Reload()
    assert [tag for tag in events.Tags()["scalars"] if tag.startswith("loss")] == [f"loss/{stage}"]
    ratios = [event.value for event in events.Scalars("validation/ber_over_teacher")]
    assert ratios[-1] < 0.9 * ratios[0]


@pytest.mark.slow
def test_twenty_steps_equal_ten_a_kill_and_ten_more(cli):
    killer = (
        "import os, sys; from unfolded_msm.cli.main import main; import unfolded_msm.training.run;"
        "from unfolded_msm.training.module import TrainingModule as S; step = S.training_step;"
        "S.training_step = lambda s, *a: os.kill(os.getpid(), 9) if s.step == 11 else step(s, *a);"
        "main(sys.argv[1:])"
    )
    killed = subprocess.run(
        [sys.executable, "-c", killer, *f"{TINY} --steps 20 --out broken".split()]
    )
    assert killed.returncode == -9
    assert read_checkpoint("broken/last.ckpt").contents["training"]["step"] == 10
    assert "with layers 3, not 4" in cli("fit --resume broken/last.ckpt --layers 4", status=2)
    cli("fit --resume broken/last.ckpt")
    cli(TINY, "--steps 20 --out whole")
    assert same_weights("broken/last.ckpt", "whole/last.ckpt")
    assert same_weights("broken/best.ckpt", "whole/best.ckpt")

    cli("fit --resume whole/last.ckpt --steps 24")
    config = Config(**read_settings("whole/used-config.yaml")[0])
    assert config.stage_lengths() == {"imitate": 5, "tune": 10, "polish": 9}


def test_the_same_command_twice_destroys_nothing(cli):
    cli(TINY, "--steps 2")
    before = Path("runs/qpsk/last.ckpt").read_bytes()
    cli(TINY, "--steps 2")
    assert same_weights("runs/qpsk/last.ckpt", "runs/qpsk-2/last.ckpt")
    assert "--resume" in cli(TINY, "--steps 2 --out runs/qpsk", status=2)
    assert Path("runs/qpsk/last.ckpt").read_bytes() == before


@pytest.mark.slow
def test_two_processes_train_on_different_data_and_finish(cli):
    python(ROOT / "train/fit.py", *TINY.split()[1:], "--steps", 8, "--devices", 2, "--out", "two")
    cli(TINY, "--steps 8 --out one")
    assert read_checkpoint("two/last.ckpt").contents["training"]["step"] == 8
    assert not same_weights("one/last.ckpt", "two/last.ckpt")
    cli("ber --model two/best.ckpt --channels 2 --symbols 5")

    data = um.TrainingModule(
        um.UnfoldedMSM(um.PSK(4)), um.PSK(4), stages=[um.Stage(um.ber_loss)]
    ).data
    firsts = {data.batch(step, rank).h[0, 0, 0].item() for rank in (0, 1) for step in (0, 1)}
    assert len(firsts) == 4


def test_loader_workers_give_the_same_stream(cli):
    Path("c.yaml").write_text("loader_workers: 2")
    cli(TINY, "--steps 8 --out main")
    cli(TINY, "--steps 8 --out forked --config c.yaml")
    assert same_weights("main/last.ckpt", "forked/last.ckpt")


def test_divergence_stops_with_a_message_and_keeps_the_best(cli):
    message = cli(TINY, "--steps 20 --learning-rate 1e6 --out run", status=1)
    assert "diverged" in message
    assert "best.ckpt is kept" in message
    assert um.load_model("run/best.ckpt").layers == 3


def test_a_model_trained_on_a_file_is_evaluated_on_the_part_kept_back(cli):
    np.save("h.npy", um.ChannelModel(antennas=8, users=100).draw(1)[0].T.numpy())
    file = "--channel-file h.npy --channel-axes antennas,users --users 2"
    printed = cli("fit --layers 2 --steps 3 --csi-error-std 0.1 --out run", file)
    assert "10 channels are kept back" in printed
    advised = cli(printed.split("Next: unfolded-msm")[1], "--symbols 5")
    assert "only the part kept back" in advised
    assert "msm, CSI error 0.1" in advised
    cli("fit --resume run --steps 4")
    assert read_checkpoint("run/last.ckpt").contents["training"]["step"] == 4
    assert "only the part kept back" in cli(
        "ber --model run/best.ckpt --symbols 5 --out curves", file
    )
    assert um.BERResult.load("curves").points[0].channels == 10
    # The checkpoint knows how the file was read.
    cli("ber --model run/best.ckpt --symbols 5 --out again --channel-file h.npy")
    assert um.BERResult.load("again").points == um.BERResult.load("curves").points


def test_init_starts_from_a_checkpoints_weights_and_improves_on_other_channels(cli):
    cli("fit --init 16psk --steps 0 --out copy")
    assert same_weights("copy/best.ckpt", "16psk")
    source = um.ChannelModel(antennas=16, users=4, shadowing_db=8, correlation=0.95)
    np.save("h.npy", source.draw(300).numpy())
    cli("fit --init 16psk --channel-file h.npy --steps 60 --out tuned")
    kept_back, psk = um.load_channels("h.npy", split="validation"), um.PSK(16)
    models = {name: um.load_model(name) for name in ("tuned/last.ckpt", "16psk")}
    tuned, shipped = um.simulate_ber(models, psk, kept_back, power_db=16, symbols=100).points
    assert tuned.ber < 0.99 * shipped.ber


@pytest.mark.parametrize(
    "flags",
    [
        "--modulation 16qam --architecture unfolded-snr --tune 1 --polish 0",
        "--modulation 16psk --phases 8 --architecture learned-c2po",
        "--modulation 16qam --fft-size 16 --subcarriers 12 --taps 3 --polish 0",
    ],
)
@pytest.mark.slow
def test_other_links_and_architectures_train_and_the_advised_command_runs(cli, flags):
    printed = cli("fit --antennas 16 --users 3 --layers 3 --steps 20 --out run", flags)
    ratios = EventAccumulator("run").Reload().Scalars("validation/ber_over_teacher")
    assert ratios[-1].value < 0.95 * ratios[0].value
    assert "3 users" in cli(printed.split("Next: unfolded-msm")[1], "--channels 2 --symbols 2")


def test_the_ber_loss_matches_sampled_signs():
    psk, rng = um.PSK(4), torch.Generator().manual_seed(0)
    h, s = draw(psk, 2, 200, 1, blocks=(1,))
    x = 0.1 * um.quantize(s @ h.conj())
    batch = Batch(h, h, s, torch.tensor(1.0), False, Link.of(psk), 0)
    deviation = batch.teacher.margin.item() / 3.5
    loss = um.ber_loss(x, batch)
    uniform = torch.rand(20_000, 200, 2, generator=rng, dtype=torch.float64) * 2 - 1
    sent = um.quantize(x * math.sqrt(2) - torch.view_as_complex(uniform))
    expected = torch.special.ndtr(-um.margins(sent @ h.mT, s, psk) / deviation).mean()
    assert loss.exp().item() == pytest.approx(expected.item(), rel=0.03)


def test_config_numbers_mean_what_they_look_like(tmp_path):
    (tmp_path / "c.yaml").write_text("learning_rate: 1e-3\nseed: 010\nsteps: 1_000", "utf-16")
    assert read_settings(str(tmp_path / "c.yaml"))[0] == {
        "learning_rate": 0.001,
        "seed": 10,
        "steps": 1000,
    }


def test_a_config_takes_subcarriers_as_the_flags_do(tmp_path):
    (tmp_path / "c.yaml").write_text("subcarriers: -2:1\nsubcarrier_order: -24:23")
    expected = {"subcarriers": [-2, -1, 0, 1], "subcarrier_order": "-24:23"}
    assert read_settings(str(tmp_path / "c.yaml"))[0] == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("layer: 3", "did you mean layers"),
        ("layers: 3\nlayers: 4", "set twice"),
        ("learning_rate:", "no value"),
        ("layers: three", "whole number"),
        ("- layers", "name: value"),
        ("", "name: value"),
        ("layers: [", "not valid YAML"),
        ("seed: !!python/object/apply:os.getpid []", "not valid YAML"),
        ("format_version: 4", "newer than this release"),
        ("imitate: 0\ntune: 0\npolish: 0", "at least one stage"),
        ("mix_kinds: [{corelation: 0.5}]", "unknown key"),
        ("mix_sizes: [16, 2]", "pairs"),
        ("antennas: 4096\nusers: 512", "would not fit in memory"),
    ],
)
def test_a_bad_config_gets_one_line(cli, content, cause):
    Path("c.yaml").write_text(content)
    assert cause in cli("fit --config c.yaml", status=2)
    assert not Path("runs").exists()
