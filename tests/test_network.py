import math
import pickle
import re
from pathlib import Path

import pytest
import torch
from conftest import ROOT, draw, worst_margin

import unfolded_msm as um
from unfolded_msm.kernels import iteration_kernel as compiled
from unfolded_msm.link.link import Link
from unfolded_msm.lp import fused
from unfolded_msm.lp.iteration import Iteration
from unfolded_msm.networks.architectures import ARCHITECTURES
from unfolded_msm.networks.checkpoint import read_checkpoint, shipped_models
from unfolded_msm.settings.of_training import Config
from unfolded_msm.training.config_files import read_settings

MODULATIONS = ["qpsk", "8psk", "16psk", "16qam", "64qam"]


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
@pytest.mark.parametrize(
    ("kind", "modulation", "dac"),
    [
        (um.UnfoldedMSM, um.PSK(8), "1bit"),
        (um.UnfoldedSNR, um.PSK(8), "1bit"),
        (um.UnfoldedSNR, um.QAM(16), "1bit"),
        (um.UnfoldedSNR, um.QAM(64), "3bit"),
        pytest.param(um.UnfoldedSNR, um.PSK(8), "16phase", marks=pytest.mark.slow),
        pytest.param(um.UnfoldedMSM, um.QAM(64), "8phase", marks=pytest.mark.slow),
    ],
)
def test_the_kernel_computes_the_torch_field(kind, modulation, dac, users, antennas, vectors):
    h, s = draw(modulation, users, antennas, vectors, blocks=(2,))
    h[1] += h[1, :1].clone()  # coherent users
    h, power = h * torch.linspace(1, 3, users)[:, None] * 1e-7, 3e14
    network, link = kind(modulation, 5), Link.of(modulation, dac=dac)
    rng = torch.Generator().manual_seed(1)
    network.start.data[0] = torch.tensor([0.3, -2.0, 0.2])
    for weights in network.parameters():
        weights.data += 0.03 * torch.randn(weights.shape, generator=rng)
    scalars = network.kernel_scalars(link, users, antennas)
    field = compiled.run(h.numpy(), s.numpy(), scalars, fused.shapes(link), power)
    tensors = scalars.mapped(torch.tensor)
    expected = Iteration(h, s, link, tensors, power).last().field.flatten(2).float()
    torch.testing.assert_close(torch.from_numpy(field.view("f4")), expected, rtol=1e-3, atol=5e-3)


@pytest.mark.parametrize("name", [name for name in shipped_models() if "-admm" not in name])
def test_shipped_precoders_send_the_signs_of_their_torch_form(name):
    network = um.load_model(name)
    h, s = draw(network.psk, 12, 100, 200)
    x = um.make_precoder("unfolded", network.psk, name)(h, s, 20.0)
    assert (x == um.quantize(network(h, s, 20.0))).all(-1).double().mean() >= 0.95


def test_a_vector_gets_the_same_field_alone_and_in_a_tile():
    network = um.load_model("16psk")
    h, s = draw(network.psk, 16, 100, 37, blocks=(1,))
    link = Link.of(network.psk)
    arguments = network.kernel_scalars(link, 16, 100), fused.shapes(link)

    def field(s):
        return compiled.run(h.numpy(), s.numpy(), *arguments)[0]

    assert all((field(s[:, [at]])[0] == row).all() for at, row in enumerate(field(s)))


@pytest.mark.parametrize(
    "transform", ["meta", "vmap", "grad", "export", pytest.param("compile", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", ["16psk", "16qam-snr", "8psk-c2po", "8psk-admm"])
def test_forward_is_pure(name, transform):
    network = um.load_model(name).first(3)
    h, s = draw(network.psk, 4, 16, 5, blocks=(2,), dtype=torch.complex64)
    power = torch.tensor(10.0)
    expected = network(h, s, power)
    if transform == "meta":
        x = network.to("meta")(h.to("meta"), s.to("meta"), power.to("meta"))
        assert (x.device.type, x.shape, um.quantize(x).shape) == ("meta", expected.shape, x.shape)
        return
    if transform == "grad":
        found = torch.func.grad(lambda h: network(h, s, power).real.sum())(h)
        (expected,) = torch.autograd.grad(network(h.requires_grad_(), s, power).real.sum(), h)
    elif transform == "vmap":
        found = torch.vmap(network, in_dims=(0, 0, None))(h, s, power)
    elif transform == "export":
        found = torch.export.export(network, (h + 1, s.flip(1), power + 1)).module()(h, s, power)
    else:
        found = torch.compile(network, fullgraph=True, backend="aot_eager")(h, s, power)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("in_h", [False, True])
@pytest.mark.parametrize("name", ["16qam-snr", "16psk", "8psk-c2po"])
def test_the_default_backend_of_torch_compile_gives_the_gradients_of_autograd(name, in_h):
    torch.compiler.reset()
    network = um.load_model(name).double().first(2)
    h, s = draw(network.psk, 4, 16, 5, blocks=(2,))
    inputs = [*network.parameters(), *([h.requires_grad_()] if in_h else [])]

    def gradients(call):
        x = call(h, s, torch.tensor(2.0, dtype=torch.float64))
        loss = (x @ h.detach().mT - s).abs().square().sum()
        return torch.autograd.grad(loss, inputs, allow_unused=True, materialize_grads=True)

    compiled_network = torch.compile(network, fullgraph=not in_h)
    torch.testing.assert_close(gradients(compiled_network), gradients(network))


@pytest.mark.slow
def test_torch_compile_takes_one_network_after_another():
    for network in um.load_model("16psk").first(1), um.load_model("8psk").first(1):
        h, s = draw(network.psk, 2, 8, 3, dtype=torch.complex64)
        torch.testing.assert_close(torch.compile(network, backend="eager")(h, s), network(h, s))


def test_each_layers_output_is_that_of_the_network_cut_there():
    network = um.load_model("16psk")
    h, s = draw(network.psk, 4, 16, 5)
    layers = network(h, s, every_layer=True)
    assert layers.shape == (14, 5, 16)
    assert all(torch.equal(layers[k - 1], network.first(k)(h, s)) for k in (1, 6, 14))


@pytest.mark.parametrize("name", ["16psk", "16psk-snr", "16qam-snr"])
@pytest.mark.parametrize("closeness", [0, 1e-7, 1e-3])
def test_dependent_or_silent_users_give_finite_output_and_gradients(closeness, name):
    network = um.load_model(name)
    h, s = draw(network.psk, 6, 32, 20, dtype=torch.complex64)
    h[1], h[2] = h[0] + closeness * h[1], 0
    x = network(h, s, 100.0)
    x.real.sum().backward()
    assert x.isfinite().all()
    used = (weights for name, weights in network.named_parameters() if "level" not in name)
    assert all(weights.grad.isfinite().all() for weights in used)


def test_weights_that_overflow_are_an_error_and_not_a_curve():
    network = um.UnfoldedMSM(um.PSK(4))
    network.steps.data[0] = 1e20
    with pytest.raises(um.ConvergenceError, match="overflowed"):
        um.make_precoder("unfolded", network.psk, network)(*draw(network.psk, 2, 8, 20))


def test_each_shipped_model_was_made_by_its_config():
    names = [name + kind for name in MODULATIONS for kind in ("", "-snr", "-snr-v1", "-c2po")]
    names += [f"{name}-admm" for name in (*MODULATIONS, "256qam", "32qam", "16apsk")]
    assert shipped_models() == sorted([*names, "256qam-snr", "qpsk-lp", "8psk-lp", "16psk-lp"])
    for name in shipped_models():
        checkpoint = read_checkpoint(name)
        stored, kind = (
            checkpoint.contents["training"]["config"],
            ARCHITECTURES[checkpoint.architecture],
        )
        del stored["format_version"]
        recipe = (ROOT / f"train/configs/{name}.yaml").read_text()
        earlier = re.search(rf"--config {name} --init (\S+)", recipe)
        flags = {"init": earlier[1]} if earlier else {}
        made, listed = (Config.of(kind, each) for each in (stored, read_settings(name)[0] | flags))
        assert vars(made) | {"phases": made.phases or 4} == vars(listed) | {"phases": 4}


@pytest.mark.parametrize("name, layers", [("qpsk", 20), ("8psk", 20), ("16psk", 14)])
def test_the_shipped_recipe_is_the_default_but_for_its_depth_and_length(name, layers):
    default = Config.of(um.UnfoldedMSM, {"modulation": name, "layers": layers, "steps": 7000})
    assert Config.of(um.UnfoldedMSM, read_settings(name)[0]) == default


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
def test_tuned_models_beat_msm_and_their_own_untrained_start(order, options):
    psk = um.PSK(order)
    untrained = um.UnfoldedMSM(psk, um.load_model(psk.name).layers)
    precoders = {"msm": "msm", "unfolded": "unfolded", "untrained": untrained}
    result = um.simulate_ber(precoders, psk, um.ChannelModel(**options), channels=20, symbols=64)
    ours, msm, start = (
        torch.tensor([p.ber for p in result.curve(n)]) for n in ("unfolded", "msm", "untrained")
    )
    seen = msm > 1e-6
    assert (ours < msm)[seen].all()
    assert (ours / start)[seen].log().mean() < -0.01


@pytest.mark.parametrize(
    "options",
    [
        {"antennas": 32, "users": 4, "gain_spread_db": 10},
        {"antennas": 64, "users": 16},
        {"antennas": 32, "users": 4, "clustering": 0.95, "shadowing_db": 7},
    ],
)
@pytest.mark.parametrize("order", [4, 16])
def test_no_rival_beats_the_network_that_knows_the_power(order, options):
    rivals = ["squid", "qwf-equal", "nl1p", "unfolded"]
    result = um.simulate_ber(
        ["unfolded-snr", *rivals],
        um.PSK(order),
        um.ChannelModel(**options),
        power_db=[-4, 2, 8, 16],
        channels=40,
        symbols=8,
        seed=11,
    )
    for ours, *others in zip(*map(result.curve, ["unfolded-snr", *rivals]), strict=True):
        best = min(other.ber for other in others)
        assert best < 1e-3 or ours.ber <= 1.05 * best


@pytest.mark.parametrize(
    ("name", "modulation", "phases", "users", "power_db", "limit"),
    [
        ("unfolded", um.QAM(16), 4, 16, 12, 2.0e-3),
        ("unfolded-snr", um.QAM(16), 4, 16, 12, 1.6e-3),
        pytest.param("unfolded-snr+flip", um.QAM(16), 4, 16, 12, 1.3e-3, marks=pytest.mark.slow),
        ("unfolded-snr", um.QAM(16), 4, 16, 15, 1.7e-4),
        ("unfolded-snr", um.QAM(16), 4, 16, 24, 2e-6),
        ("unfolded-snr", um.QAM(64), 4, 8, 20, 2e-4),
        pytest.param("unfolded-snr", um.QAM(16), 8, 16, 12, 6e-4, marks=pytest.mark.slow),
        pytest.param("unfolded-snr", um.QAM(16), 8, 16, 24, 1e-6, marks=pytest.mark.slow),
        pytest.param("unfolded-snr", um.PSK(16), 8, 16, 16, 1.1e-4, marks=pytest.mark.slow),
        ("unfolded+search", um.PSK(16), 4, 16, 16, 4.6e-4),
        pytest.param("unfolded+search64", um.PSK(16), 4, 16, 17.3, 1e-4, marks=pytest.mark.slow),
    ],
)
def test_shipped_models_reach_their_figures(name, modulation, phases, users, power_db, limit):
    size = {"channels": 400, "symbols": 25 if "search" in name else 250}
    source = um.ChannelModel(users=users)
    result = um.simulate_ber(name, modulation, source, phases=phases, power_db=power_db, **size)
    assert result.points[0].ber <= limit


@pytest.mark.parametrize(
    ("modulation", "antennas", "users"),
    [(um.QAM(16), 512, 32), (um.QAM(64), 512, 32), (um.QAM(64), 1024, 16), (um.PSK(16), 512, 32)],
)
def test_the_network_that_knows_the_power_stays_stable_on_large_arrays(modulation, antennas, users):
    source = um.ChannelModel(antennas=antennas, users=users)
    options = {"power_db": [15, 24], "channels": 4, "symbols": 64}
    result = um.simulate_ber(["unfolded-snr", "unfolded"], modulation, source, **options)
    for ours, blind in zip(result.curve("unfolded-snr"), result.curve("unfolded"), strict=True):
        assert ours.ber <= max(blind.ber, 1e-5)


def test_twelve_learned_layers_of_c2po_beat_its_24_iterations():
    assert um.load_model("16psk-c2po").layers == 12
    names, options = ["learned-c2po", "c2po"], {"power_db": 16, "channels": 10, "symbols": 100}
    learned, plain = um.simulate_ber(names, um.PSK(16), **options).points
    assert learned.ber < 0.8 * plain.ber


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
        (damaged(lambda c: c.update(format_version=4)), "newer than this release"),
        (damaged(lambda c: c["model"].pop("users")), "damaged"),
        (damaged(lambda c: c["model"]["weights"].update(start=torch.ones(4))), "damaged"),
        (damaged(lambda c: c["model"]["weights"]["steps"].fill_(math.nan)), "NaN"),
    ],
)
def test_a_bad_checkpoint_gets_one_line_and_runs_no_code(cli, tmp_path, write, cause):
    write(tmp_path / "model.ckpt")
    assert cause in cli("ber --model model.ckpt", status=2)
    assert not (tmp_path / "sprung").exists()
