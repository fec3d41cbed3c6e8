"""How much a training validates, and how long it runs by default."""

from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_msm as um
from unfolded_msm.cli import fit_command

PSK, SOURCE = um.PSK(4), um.ChannelModel(antennas=8, users=2)


def fit(out, steps, **options):
    stages = [um.Stage(um.imitation_loss, steps)]
    network = um.UnfoldedMSM(PSK, 1)
    return um.fit(network, PSK, SOURCE, stages=stages, out=out, progress=None, **options)


@pytest.mark.parametrize(
    "steps, options, size, validated, drawn",
    [
        (100, {}, (40, 16), [0, 20, 40, 60, 80, 100], [100]),
        (150, {"images": 2, "validate_every": 15}, (40, 18), [*range(0, 151, 15)], [75, 150]),
        (
            10,
            {"images": 0, "validation_channels": 7, "validation_symbols": 5},
            (7, 5),
            [0, 5, 10],
            [],
        ),
    ],
)
def test_validation_is_sized_to_the_run_unless_it_is_set(
    tmp_path, monkeypatch, steps, options, size, validated, drawn
):
    image = {"ber": torch.zeros(1, 1, 3).numpy()}
    monkeypatch.setattr("unfolded_msm.training.figures.images", lambda *_: image)
    run = fit(tmp_path, steps, **options)
    events = EventAccumulator(str(tmp_path)).Reload()
    point = run.validation.points[0]
    assert (point.channels, point.bits) == (size[0], size[0] * size[1] * 2 * PSK.bits)
    assert [event.step for event in events.Scalars("validation/ber_over_teacher")] == validated
    assert [e.step for tag in events.Tags()["images"] for e in events.Images(tag)] == drawn


def test_scores_on_other_channels_are_never_compared(tmp_path, no_figures):
    def score(name):
        return torch.load(tmp_path / name / "last.ckpt")["training"]["best_score"]

    fit(tmp_path / "few", 10, validation_channels=1, keep="worst_user_ber")
    fit(tmp_path / "many", 10, validation_channels=9, keep="worst_user_ber")
    assert score("few") != pytest.approx(score("many"), rel=0.2)
    run = fit(tmp_path / "few", 10, validation_channels=9, keep="worst_user_ber", resume=True)
    assert score("few") == pytest.approx(score("many"), rel=0.02)
    again = fit(tmp_path / "few", 10, keep="worst_user_ber", resume=True)
    assert [each.validation.points[0].channels for each in (run, again)] == [9, 9]


@pytest.mark.parametrize(
    "config, steps",
    [
        ("format_version: 3", 3000),
        ("format_version: 2", 7000),
        ("layers: 5", 7000),
        ("steps: 12", 12),
        ("{format_version: 3, architecture: unfolded-snr}", 7000),
    ],
)
def test_an_earlier_config_keeps_the_length_that_it_had(cli, monkeypatch, config, steps):
    def stop(model, arguments, link, source, settings, *more):
        raise um.InputError(f"{settings.steps} steps")

    monkeypatch.setattr(fit_command, "run_training", stop)
    Path("c.yaml").write_text(config)
    assert f"error: {steps} steps" in cli("fit --config c.yaml", status=2)


def test_a_run_begun_when_the_default_was_longer_resumes_with_the_same_call(
    tmp_path, monkeypatch, no_figures
):
    def run(default, **options):
        monkeypatch.setitem(um.UnfoldedMSM.recipe, "steps", default)
        um.fit(um.UnfoldedMSM(PSK, 1), PSK, SOURCE, out=tmp_path, **options)

    def stop(line):
        if line.startswith("step 5/"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(14, progress=stop)
    run(6, resume=True, progress=None)
    assert torch.load(tmp_path / "last.ckpt")["training"]["step"] == 14
