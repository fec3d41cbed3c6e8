import math
import pickle
from pathlib import Path

import pytest
import torch
from conftest import ROOT, draw, worst_margin

import unfolded_msm as um
from unfolded_msm.kernels import iteration as compiled
from unfolded_msm.lp.iteration import last_field
from unfolded_msm.training.config import Config, read_settings
from unfolded_msm.networks.checkpoint import read_checkpoint, shipped_models
from unfolded_msm.networks.msm import rounded


@pytest.mark.parametrize(("order", "users", "antennas"), [(2, 2, 6), (4, 6, 10), (16, 3, 16)])
def test_the_plain_setting_reaches_the_lp_optimum(order, users, antennas):
    psk = um.PSK(order)
    h, s = draw(psk, users, antennas, 4)
    h[0] *= 2
    with torch.no_grad():
        x = um.UnfoldedMSM.plain(psk, 4000)(h, s)
    expected = um.solve_msm_reference(h, s, psk).margin
    torch.testing.assert_close(worst_margin(h, s, x, psk), expected, rtol=2e-3, atol=0)


@pytest.mark.parametrize(
    ("users", "antennas", "vectors"),
    [(1, 1, 3), (3, 7, 17), (16, 128, 40), (17, 45, 23), (9, 5, 7)],
)
def test_the_kernel_computes_the_torch_field(users, antennas, vectors):
    psk = um.PSK(8)
    h, s = draw(psk, users, antennas, vectors, blocks=(2,))
    h[1] += h[1, :1].clone()  # coherent users
    h = h * torch.linspace(1, 3, users)[:, None] * 1e-7
    rng = torch.Generator().manual_seed(1)
    start = torch.tensor([[0.3, -2.0, 0.2], [0.1, -0.3, 0.1]])
    steps = um.UnfoldedMSM(psk, 5).steps.detach()[:2] + 0.1 * torch.randn(2, 5, 15, generator=rng)
    field = compiled.run(h.numpy(), s.numpy(), start.numpy(), steps.numpy(), psk.theta, 0.0)
    expected = last_field(h, s, psk, start, steps).float()
    torch.testing.assert_close(torch.from_numpy(field.view("f4")), expected, rtol=1e-3, atol=5e-3)


@pytest.mark.parametrize("name", shipped_models())
def test_shipped_precoders_send_the_signs_of_their_torch_form(name):
    network = um.load_model(name)
    h, s = draw(network.psk, 12, 100, 200)
    x = um.make_precoder("unfolded", network.psk, name)(h, s)
    assert (x == um.quantize(network(h, s))).all(-1).double().mean() >= 0.97


def test_a_vector_gets_the_same_field_alone_and_in_a_tile():
    network = um.load_model("16psk")
    h, s = draw(network.psk, 16, 100, 37, blocks=(1,))
    weights = network.start.detach()[:2].numpy(), network.steps.detach()[:2].numpy()

    def field(s):
        return compiled.run(h.numpy(), s.numpy(), *weights, network.psk.theta, 0.0)[0]

    assert all((field(s[:, [at]])[0] == row).all() for at, row in enumerate(field(s)))


def test_the_torch_form_never_reads_a_value_on_the_host():
    network = um.load_model("8psk")
    h, s = (part.to("meta") for part in draw(network.psk, 4, 16, 5, blocks=(2,)))
    x = rounded(h, s, network.psk, network.start, network.steps)
    assert (x.device.type, x.shape) == ("meta", (2, 5, 16))


@pytest.mark.parametrize("closeness", [0, 1e-7, 1e-3])
def test_dependent_or_silent_users_give_finite_output_and_gradients(closeness):
    network = um.load_model("16psk")
    h, s = draw(network.psk, 6, 32, 20, dtype=torch.complex64)
    h[1], h[2] = h[0] + closeness * h[1], 0
    x = network(h, s)
    x.real.sum().backward()
    assert x.isfinite().all()
    assert all(weights.grad.isfinite().all() for weights in network.parameters())


def test_weights_that_overflow_are_an_error_and_not_a_curve():
    network = um.UnfoldedMSM(um.PSK(4))
    network.steps.data[0] = 1e20
    with pytest.raises(um.ConvergenceError, match="overflowed"):
        um.make_precoder("unfolded", network.psk, network)(*draw(network.psk, 2, 8, 20))


def test_each_shipped_model_was_made_by_its_config():
    assert shipped_models() == ["16psk", "16psk-lp", "8psk", "8psk-lp", "qpsk", "qpsk-lp"]
    for name in shipped_models():
        stored = read_checkpoint(name).contents["training"]["config"]
        assert stored == Config(**read_settings(name)).to_dict()


@pytest.mark.parametrize("name, layers", [("qpsk", 20), ("8psk", 20), ("16psk", 14)])
def test_the_shipped_recipe_is_the_default_but_for_its_depth(name, layers):
    default = Config(modulation=name, layers=layers, mix_share=Config().mixed)
    assert Config(**read_settings(name)) == default


@pytest.mark.parametrize("order", [4, 8, 16])
def test_imitating_models_agree_with_the_teacher(order):
    psk = um.PSK(order)
    h, s = draw(psk, 16, 128, 100, blocks=(10,))
    ours = um.make_precoder("unfolded", psk, f"{psk.name}-lp")(h, s)
    teacher = um.make_precoder("msm", psk)(h, s)
    assert (torch.view_as_real(ours) == torch.view_as_real(teacher)).double().mean() >= 0.98


@pytest.mark.parametrize(
    "options",
    [{}, {"antennas": 40, "users": 5}, {"correlation": 0.8}, {"rician_k": 3, "gain_spread_db": 6}],
)
@pytest.mark.parametrize("order", [4, 8, 16])
def test_tuned_models_are_nowhere_worse_than_msm(order, options):
    source = um.ChannelModel(**options)
    result = um.simulate_ber(["msm", "unfolded"], um.PSK(order), source, channels=20, symbols=64)
    for ours, msm in zip(result.curve("unfolded"), result.curve("msm"), strict=True):
        assert ours.ber <= msm.ber_high


def test_the_16psk_floor_is_gone():
    result = um.simulate_ber(
        ["unfolded", "unfolded+flip"], um.PSK(16), power_db=[16, 24], symbols=300
    )
    limits = [1.3e-3, 1e-5, 7e-4, 1e-7]
    assert all(point.ber <= limit for point, limit in zip(result.points, limits, strict=True))


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def damaged(change):
    def write(path):
        contents = torch.load(ROOT / "checkpoints/8psk.ckpt", weights_only=True)
        change(contents)
        torch.save(contents, path)

    return write


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: None, "neither a checkpoint file"),
        (lambda path: path.mkdir(), "neither a checkpoint file"),
        (lambda path: path.touch(), "truncated"),
        (
            lambda path: path.write_bytes((ROOT / "checkpoints/8psk.ckpt").read_bytes()[:4000]),
            "truncated",
        ),
        (lambda path: torch.save({"state_dict": {}}, path), "not an unfolded-msm checkpoint"),
        (lambda path: torch.save(Trap(), path), "pickled objects"),
        (lambda path: path.write_bytes(pickle.dumps(Trap())), "pickled objects"),
        (damaged(lambda c: c.update(format_version=2)), "newer than this release"),
        (damaged(lambda c: c["model"].pop("users")), "damaged"),
        (damaged(lambda c: c["model"]["weights"].update(start=torch.ones(4))), "damaged"),
        (damaged(lambda c: c["model"]["weights"]["steps"].fill_(math.nan)), "NaN"),
    ],
)
def test_a_bad_checkpoint_gets_one_line_and_runs_no_code(cli, tmp_path, write, cause):
    write(tmp_path / "model.ckpt")
    assert cause in cli("ber --model model.ckpt", status=2)
    assert not (tmp_path / "sprung").exists()
