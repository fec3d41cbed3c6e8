"""``unfolded-admm``: its layers against the equations, its kernel, and what it holds on."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import draw, worst_margin
from test_dacs import Ternary
from test_descent import OWN, dense

import unfolded_msm as um
from unfolded_msm.link.link import Link
from unfolded_msm.networks.admm_channel import prepared
from unfolded_msm.networks.loop import Problem
from unfolded_msm.scalars import ADMMStep

PSK, QAM, NAME = um.PSK(8), um.QAM(16), "unfolded-admm"
MODULATIONS = "qpsk", "8psk", "16psk", "16qam", "32qam", "64qam", "256qam", "16apsk"
SHIPPED, slow = [f"{name}-admm" for name in MODULATIONS], pytest.mark.slow


def drawn(modulation, antennas, users, vectors, ofdm=None, seed=0, channels=2, **kind):
    kind = {"antenna_spread_db": 8, "gain_spread_db": 4, "taps": 3 if ofdm else 1} | kind
    h = um.ChannelModel(antennas=antennas, users=users, **kind).draw(channels, seed, ofdm=ofdm)
    size = channels, vectors, *h.shape[1:-1]
    return h, modulation.points[np.random.default_rng(seed).integers(modulation.order, size=size)]


def shaken(modulation, layers):
    """So that no scalar hides behind a zero or a one."""
    network, rng = um.UnfoldedADMM(modulation, layers).double(), torch.Generator().manual_seed(1)
    for weights in network.parameters():
        weights.data += 0.1 * torch.randn(weights.shape, generator=rng)
    return network


def ber(precoder, modulation, source, power_db, **options):
    size = {"channels": 6, "symbols": 200, "power_db": power_db, "workers": 1}
    return um.simulate_ber({"it": precoder}, modulation, source, **size | options).points[0].ber


def on_cone(p, theta):
    """The nearest non-negative sum of the two borders' normals."""
    normals = np.sin(theta) + 1j * np.cos(theta) * np.array([-1, 1])
    if abs(p.imag) <= p.real / np.tan(theta):
        return p
    return min((max((p * n.conj()).real, 0) * n for n in normals), key=lambda q: abs(q - p))


def soft(value, slope, top):
    """For one real output, on the box of +-1/sqrt(2)."""
    value, thresholds = value * top * 2**0.5, np.arange(1 - top, top, 2)
    nearest = thresholds[abs(thresholds - value).argmin()]
    return (nearest + np.clip(slope * (value - nearest), -1, 1)) / (top * 2**0.5)


def by_the_equations(network, channel, gain, s, link):
    """docs/model.md for one vector on a flat channel, with the antennas in turn."""
    a, whitened, w = (part[0, 0].numpy() for part in (*channel[:2], channel.shares))
    top, theta = getattr(link.dac, "top", 1), np.pi / link.modulation.order
    field = channel.linear[0, 0].numpy().conj().T @ (gain * w * s)
    x = np.array([complex(soft(f.real, 1, top), soft(f.imag, 1, top)) for f in field])
    p, plain = np.zeros(len(s), complex), (abs(a) ** 2).sum(0)
    strength = plain * plain.sum() / (plain**2).sum()
    for k, step in enumerate(map(ADMMStep._make, network.steps.tolist())):
        y, before = a @ x, p
        if link.modulation.needs_gain:
            parts = []
            for part in (np.real, np.imag):
                shortfall, outer = part(gain * w * s - y), abs(part(s)) > 0.9
                held = step.radial_memory * part(p) + step.radial_step * shortfall
                held = np.where(held * part(s) < 0, step.pinning * held, held)
                parts.append(np.where(outer, held, step.tangential_memory * part(p) + shortfall))
            p = parts[0] + 1j * parts[1]
        else:
            z, target = y * s.conj(), gain * w
            if top == 1:
                t = (w * z.real).mean()
                offset = np.exp(step.log_offset) / np.sqrt(0.1 + (t * np.sin(theta)) ** 2)
                kept = step.radial_memory / step.radial_step * (w * p.real).mean()
                target = (t - kept) * w + np.exp(step.log_growth) * t + offset
            radial = step.radial_memory * p.real + step.radial_step * (target - z.real)
            p = radial + 1j * (step.tangential_memory * p.imag - z.imag)
            p = np.array([on_cone(each, theta) for each in p])
        r = (p + step.extrapolation * (p - before)) * (1 if link.modulation.needs_gain else s)
        price = (top > 1) * np.exp(step.log_price) * len(s) / len(x)
        for n in range(len(x)):
            b = a[:, n] + np.clip(step.whitening, 0, 1) * (whitened[:, n] - a[:, n])
            move = (b.conj() @ r - price * x[n]) / ((b.conj() @ a[:, n]).real + price)
            field[n] = x[n] + step.field_memory * (field[n] - x[n])
            field[n] += np.exp(step.log_relaxation) * move
            hardness = max(step.hardness, 0) * strength[n] ** step.by_strength
            slope = 1 / max(1 - hardness, 0.02) if k < network.layers - 1 else 50
            moved = complex(soft(field[n].real, slope, top), soft(field[n].imag, slope, top))
            r, x[n] = r - a[:, n] * (moved - x[n]), moved
    return x


@pytest.mark.parametrize("dac", [um.Phases(4), um.Levels(2)])
@pytest.mark.parametrize("modulation", [PSK, QAM])
@torch.no_grad()
def test_the_layers_are_the_equations(modulation, dac):
    network, link = shaken(modulation, 5), Link.of(modulation, dac=dac)
    h, s = drawn(modulation, 13, 3, 6, channels=1)
    layers = network.prepare(Problem(h, s, link, torch.tensor(40.0)))
    x, order = network(h, s, 40.0, dac=dac)[0], layers.channel.order[0]
    for at in range(6):
        expected = by_the_equations(
            network, layers.channel, float(layers.gain), s[0, at].numpy(), link
        )
        np.testing.assert_allclose(x[at, order], expected, atol=1e-8)


@pytest.mark.parametrize("ofdm", [None, um.OFDM(8, 5)])
@torch.no_grad()
def test_the_set_up_is_the_equations(ofdm):
    from scipy.optimize import brentq

    network, link, power = shaken(QAM, 2), Link.of(QAM, 8, ofdm), 300.0
    (h, _), (users, antennas) = drawn(QAM, 14, 3, 1, ofdm, channels=1), (3, 14)
    found = prepared(h, link, power, network.setup, network.steps, h.dtype)
    distortion, sharpness, _, whitening = network.setup.exp().tolist()
    samples, budget = (8, users * 5 / 8) if ofdm else (1, users)

    a = link.matrices(h)[0].numpy() * np.sqrt(power * budget / users / antennas)
    energy = (abs(a) ** 2).mean(0)
    size = np.sqrt((energy / energy.sum(1, keepdims=True)).sum(0))
    rounding = distortion * 2 * np.sin(np.pi / 8) ** 2 * budget * (size**2).sum() / size.sum() ** 2
    noise = 1 / (1 + rounding * energy.sum(1))
    a, size = (a * np.sqrt(noise)[:, None])[..., np.argsort(-size)], -np.sort(-size)
    for _ in range(2):
        gram = a * (size.sum() / budget / size) @ a.conj().swapaxes(1, 2)
        inverse = np.linalg.inv(gram + np.eye(users))
        size = np.linalg.norm(inverse @ a, axis=(0, 1))
    leak = inverse.diagonal(axis1=1, axis2=2).real
    rho = sharpness * 0.1 / (leak / (1 - leak)).mean(0)
    level = np.exp(brentq(lambda v: (np.log1p(np.exp(v) * rho**2) / rho).mean() - 1, -30, 200))
    w = np.log1p(level * rho**2) ** (float(network.setup[2]) / 2)
    w /= np.sqrt((w**2).mean())
    np.testing.assert_allclose(found.matrices[0], a, atol=1e-10)
    np.testing.assert_allclose(found.noise[0, 0, :users], noise)
    np.testing.assert_allclose(found.shares[0, 0, -users:], w, rtol=1e-3)

    # At the first guess of the gain, every antenna of the linear precoder has the same RMS.
    sent = (found.gain[0] * found.linear[0] * found.shares[0, 0, :users, None]).numpy()
    rms = np.sqrt((abs(sent) ** 2).sum((0, 1)) / samples)
    np.testing.assert_allclose(rms, 0.62 * um.Phases(8).reach)
    np.testing.assert_allclose(
        *(m / np.linalg.norm(m, axis=(0, 1)) for m in (found.linear[0], inverse @ a))
    )

    def curvature(b):
        by_bin = (b.conj() * a).real.sum(1)
        return np.maximum(by_bin.sum(0) / samples, by_bin.max(0) / min(len(by_bin), 16) ** 0.25)

    b = np.linalg.solve(whitening * gram + np.eye(users), a)
    b *= curvature(a).sum() / curvature(b).sum()
    step = ADMMStep(*network.steps[1].tolist())
    blend = curvature(a) + np.clip(step.whitening, 0, 1) * (curvature(b) - curvature(a))
    np.testing.assert_allclose(found.whitened[0], b, atol=1e-10)
    np.testing.assert_allclose(found.step_size[0, 1], np.exp(step.log_relaxation) / blend)


def test_with_ofdm_an_antennas_samples_all_take_their_best_move():
    ofdm, network = um.OFDM(6, [2, -3, 0, 1]), um.UnfoldedADMM(QAM, 1).double()
    network.steps.data[:] = torch.tensor(ADMMStep(radial_step=1, pinning=1))
    h, s = drawn(QAM, 5, 2, 1, ofdm, channels=1)
    layers = network.prepare(Problem(h, s, Link.of(QAM, ofdm=ofdm), torch.tensor(20.0)))
    channel, start = layers.channel, layers.start()
    a = dense(channel.matrices[0].detach(), ofdm) * (6 / 4) ** 0.5
    x = layers.output(start).detach().reshape(6, 5)[:, channel.order[0]].numpy().ravel()
    target = (layers.gain * channel.shares * s.flatten(2)).detach().numpy().ravel()
    for n in range(5):
        own = slice(n, None, 5)
        x[own] += float(channel.step_size[0, 0, n].detach()) * a[:, own].conj().T @ (target - a @ x)
        x = x.view(float).clip(-(0.5**0.5), 0.5**0.5).view(complex)
    found = network(h, s, 20.0, ofdm=ofdm).detach()[0, 0][:, channel.order[0]]
    np.testing.assert_allclose(found.ravel(), x, atol=1e-10)


@pytest.mark.parametrize(
    ("modulation", "dac", "ofdm"),
    [
        (PSK, um.Phases(4), None),
        (QAM, um.Levels(3), None),
        (QAM, um.Phases(4), um.OFDM(16, [5, -8, 0, 1, -2, 7, 3, -1, 2, 4, -4])),
        pytest.param(um.PSK(2), um.Phases(16), None, marks=slow),
        pytest.param(PSK, um.Levels(2), None, marks=slow),
        pytest.param(OWN, um.Phases(8), None, marks=slow),
        pytest.param(PSK, um.Phases(8), um.OFDM(32, 20), marks=slow),
        pytest.param(QAM, um.Levels(2), um.OFDM(1, 1), marks=slow),
    ],
)
@torch.no_grad()
def test_the_kernel_sends_what_the_torch_form_does(modulation, dac, ofdm, monkeypatch):
    network, link = shaken(modulation, 5).float(), Link.of(modulation, ofdm=ofdm, dac=dac)
    vectors = 1003 if ofdm else 70  # one tipped sample spoils a symbol, and few give a noisy share
    h, s = drawn(modulation, 21, 3, vectors, ofdm, taps=min(3, link.waveform.fft_size))
    if dac.needs_gain and not modulation.needs_gain:
        # Many PSK vectors need the same power, so another precision picks others for the trial.
        h, s = h.to(torch.complex64), s.to(torch.complex64)
    for net, share in ((network, 0.6), (network.first(2), 0.95)):  # hard layers amplify errors
        (x,) = net.by_kernel(h, s, link, 60.0)
        with monkeypatch.context() as patch:  # so that the trial runs in torch too
            patch.setattr("unfolded_msm.networks.admm_fused.has_kernel", lambda *_: False)
            expected = dac.round(net(h, s, 60.0, dac=dac, ofdm=ofdm))
        assert torch.isclose(x, expected).flatten(2).all(-1).double().mean() > share


@pytest.mark.parametrize(
    ("modulation", "phases", "size"), [(PSK, 4, (20, 4)), (um.PSK(4), 8, (9, 2))]
)
@torch.no_grad()
def test_the_plain_setting_converges_to_the_exact_layers_optimum(modulation, phases, size):
    h, s = drawn(modulation, *size, 10)
    x = um.UnfoldedADMM.plain(modulation, 400).double()(h, s, 3.0, phases=phases)
    ratio = worst_margin(h, s, x, modulation) / um.solve_msm(h, s, modulation, phases=phases).margin
    assert ratio.min() > 0.99
    assert ratio.median() == pytest.approx(1, abs=1e-4)
    with pytest.raises(um.InputError, match=r"use UnfoldedMSM\.plain"):
        um.UnfoldedADMM.plain(QAM, 3)


@pytest.mark.parametrize(("modulation", "options"), [(PSK, {}), (PSK, {"ofdm": um.OFDM(3, 2)})])
def test_its_gradients_are_those_of_finite_differences(modulation, options):
    network, (h, s) = shaken(modulation, 7).first(3), drawn(modulation, 5, 2, 4, **options)

    def sent(h, setup, steps):
        weights = {"setup": setup, "steps": steps}
        return torch.func.functional_call(network, weights, (h, s, 10.0), options)

    inputs = [each.detach().requires_grad_() for each in (h, network.setup, network.steps)]
    assert torch.autograd.gradcheck(sent, inputs, fast_mode=True)
    assert all(
        each.abs().sum() > 0 for each in torch.autograd.grad(sent(*inputs).real.sum(), inputs)
    )


@pytest.mark.parametrize("modulation", [PSK, QAM])
def test_the_order_of_the_antennas_and_dead_ones_change_nothing(modulation):
    h, s = drawn(modulation, 24, 3, 100)
    precoder, order = um.make_precoder(NAME, modulation), np.random.default_rng(0).permutation(40)
    wider = torch.cat([h, h.new_zeros(2, 3, 16)], -1)[..., order]
    x, other = precoder(h, s, 24.0), precoder(wider, s, 40.0)[..., order.argsort()[:24]]
    assert (x == other).all(-1).double().mean() > 0.97


@pytest.mark.parametrize("modulation", [PSK, QAM])
def test_a_vector_gets_the_same_x_in_any_block_and_at_any_scale(modulation):
    (h, s), precoder = drawn(modulation, 19, 4, 50, channels=3), um.make_precoder(NAME, modulation)
    x = precoder(h, s, 50.0)
    assert torch.equal(precoder(h[1], s[1, 37], 50.0), x[1, 37])
    assert torch.equal(precoder(h * 2.0**40, s, 50.0 * 2.0**-80), x)
    assert precoder(h[:0], s[:0], 50.0).shape == (0, 50, 19)
    assert precoder(h, s[:, :0], 50.0).shape == (3, 0, 19)


@pytest.mark.parametrize("power", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("modulation", [PSK, QAM])
def test_degenerate_channels_give_finite_outputs_and_gradients(modulation, power):
    h, s = drawn(modulation, 4, 6, 3, channels=4)
    h[0], h[1, 0], h[2, :, 1], h[3, 1] = 0, 0, 0, h[3, 0]
    assert um.Phases(4).contains(um.make_precoder(NAME, modulation)(h, s, power))
    network = um.UnfoldedADMM(modulation, 3)
    network(h.to(torch.complex64), s, power).real.sum().backward()
    assert all(weights.grad.isfinite().all() for weights in network.parameters())


@pytest.mark.parametrize("modulation", [PSK, QAM])
def test_a_user_who_hears_almost_nothing_does_not_spoil_the_others(modulation):
    h, s = drawn(modulation, 32, 4, 200, channels=1, antenna_spread_db=0, gain_spread_db=0)
    h[0, 3] *= 1e-4
    y, s = (um.make_precoder(NAME, modulation)(h, s, 100.0) @ h.mT)[..., :3], s[..., :3]
    gain = (y * s.conj()).real.sum(1) / s.abs().square().sum(1)
    margins = um.margins(y / gain, s, modulation) * (gain[..., None] * (2 * 100 / 32) ** 0.5)
    assert torch.special.ndtr(-margins).mean() < 1e-5


def test_it_has_no_integer_form():
    with pytest.raises(um.InputError, match="UnfoldedADMM has no integer form"):
        um.make_precoder("unfolded-int8", PSK, "8psk-admm")


@pytest.mark.slow
def test_an_export_leaves_no_traced_symbols_for_a_later_trial():
    network, (h, s) = um.UnfoldedADMM(um.QAM(64), 1), drawn(um.QAM(64), 2, 7, 3)
    exported = torch.export.export(network, (h, s, 9.0)).module()(h, s, 9.0)
    torch.testing.assert_close(network(h, s, 9.0), exported)


def test_unstable_weights_are_named():
    network = um.UnfoldedADMM(PSK, 6)
    network.steps.data[:, ADMMStep._fields.index("field_memory")] = 1e20
    with pytest.raises(um.ConvergenceError, match="overflowed"):
        um.make_precoder(NAME, PSK, network)(*drawn(PSK, 8, 2, 3), 10.0)


def test_a_trial_that_would_not_fit_is_refused_at_once():
    ofdm = um.OFDM(8192, 1)
    with pytest.raises(um.InputError, match="unfolded-admm would try 128 vectors"):
        um.make_precoder(NAME, QAM, ofdm=ofdm)(*drawn(QAM, 16, 1, 1, ofdm), 10.0)


@pytest.mark.parametrize(
    ("modulation", "dac", "size", "power"),
    [(um.QAM(64), um.Phases(4), (40, 2), 30.0), (QAM, um.Levels(2), (16, 4), 50.0)],
)
@torch.no_grad()
def test_the_trial_finds_the_gain_that_a_search_on_many_vectors_does(modulation, dac, size, power):
    from unfolded_msm.networks.admm_fused import sender

    network, link = um.UnfoldedADMM(modulation), Link.of(modulation, dac=dac)
    h, s = drawn(modulation, *size, 1500, channels=4)
    layers = network.prepare(Problem(h, s, link, torch.tensor(power)))

    def errors(gain):
        x = sender(layers.channel, link, 14)(s, gain)
        y = x @ h.mT * (power / size[0] / x.abs().square().mean((1, 2), keepdim=True)).sqrt()
        fitted = (y * s.conj()).real.sum(1, True) / s.abs().square().sum(1, True)
        return torch.special.erfc(modulation.distances(y, s, fitted)).mean((1, 2, 3))

    best = torch.stack([errors(layers.channel.gain * g) for g in np.geomspace(0.5, 1.7, 40)]).amin(
        0
    )
    assert (errors(layers.gain) / best).log().mean() < 0.1


@torch.no_grad()
def test_the_trial_scores_a_gain_by_its_symbol_error_rate():
    from unfolded_msm.networks.admm_gain import _errors

    (h, s), power = drawn(QAM, 24, 3, 50, gain_spread_db=0), 30.0
    link, network = Link.of(QAM), um.UnfoldedADMM(QAM).double()
    channel = network.prepare(Problem(h, s, link, torch.tensor(power))).channel
    x = um.make_precoder(NAME, QAM)(h, s, power)
    y = x @ h.mT * (power / 24) ** 0.5
    gain = (y * s.conj()).real.sum(1, True) / s.abs().square().sum(1, True)
    exact = 0
    for sent, received in ((s.real, y.real), (s.imag, y.imag)):
        for side in (-1, 1):
            border = sent + side * 0.1**0.5
            crossed = torch.special.erfc(side * (gain * border - received)) / 2
            exact = exact + (crossed * (border.abs() < 1)).mean((1, 2))
    found = _errors(channel, link, s, torch.full((50, 1), 1 / 50), x)[:, 0]
    assert exact.min() > 1e-6
    torch.testing.assert_close(found, exact, rtol=1e-4, atol=0)


class Nudged(um.UnfoldedADMM):
    def __init__(self, modulation, layers=3):
        super().__init__(modulation, layers)
        self.nudge = torch.nn.Parameter(torch.zeros(24))

    def iterate(self, layer, state, problem):
        return super().iterate(layer, state, problem, lambda field: self.nudge.expand_as(field))


def test_a_correction_acts_on_the_callers_antennas_and_learns():
    mine, (h, s) = Nudged(QAM), drawn(QAM, 12, 2, 30)
    plain = um.UnfoldedADMM(QAM, 3)
    torch.testing.assert_close(mine(h, s, 30.0), plain(h, s, 30.0), rtol=0, atol=0)
    mine(h, s, 30.0).real.sum().backward()
    assert mine.nudge.grad.abs().sum() > 0
    mine.nudge.data[2 * 7 + 1] = -1e3
    assert (um.make_precoder(NAME, QAM, mine)(h, s, 30.0)[..., 7].imag < 0).all()


def test_weights_stretch_to_another_depth_and_a_cut_is_saved_as_it_runs(tmp_path):
    first, deeper = shaken(PSK, 3).float(), Nudged(PSK, 5)
    deeper.start_from(first)
    assert torch.equal(deeper.setup, first.setup)
    torch.testing.assert_close(deeper.steps[::2], first.steps)
    torch.testing.assert_close(deeper.steps[1], first.steps[:2].mean(0))
    with pytest.raises(um.InputError, match="cannot start from a UnfoldedMSM"):
        deeper.start_from(um.UnfoldedMSM(PSK))
    um.save_model(first.first(2), tmp_path / "cut.ckpt")
    h, s = drawn(PSK, 9, 2, 5)
    assert torch.equal(um.load_model(tmp_path / "cut.ckpt")(h, s, 9.0), first.first(2)(h, s, 9.0))


@pytest.mark.parametrize("dac", [um.Phases(8), um.Levels(2), Ternary()])
def test_soft_rounding_goes_from_the_hull_to_the_points(dac):
    x = torch.randn(300, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(dac.soft_round(x, torch.tensor(1.0)), dac.project(x))
    torch.testing.assert_close(dac.soft_round(x, torch.tensor(1e9)), dac.round(x))


@pytest.mark.parametrize(
    ("modulation", "kind", "power_db", "options"),
    [
        (QAM, {"antennas": 64, "users": 4, "scenario": "cell-free"}, 20, {}),
        (PSK, {"antennas": 36, "users": 3, "rician_k": 100, "antenna_spacing": 0.125}, 24, {}),
        (um.PSK(32), {"antennas": 48, "users": 4, "dead_antennas": 0.5}, 22, {}),
        (OWN, {"antennas": 16, "users": 3, "antenna_spread_db": 15}, 10, {"dac": Ternary()}),
        (QAM, {"antennas": 12, "users": 2, "taps": 3}, 18, {"ofdm": um.OFDM(12, 8), "symbols": 20}),
    ],
)
def test_it_is_ahead_of_its_rivals_on_uneven_arrays(modulation, kind, power_db, options):
    link = modulation, um.ChannelModel(**kind), power_db
    rival = min(ber(name, *link, **options) for name in ("squid", "qcm"))
    assert ber(NAME, *link, **options) < 0.8 * rival


@pytest.mark.parametrize(
    ("modulation", "options", "power_db", "limit"),
    [
        (um.PSK(16), {}, 16, 8e-4),
        (QAM, {}, 15, 7e-5),
        (um.QAM(64), {"dac": um.Levels(2)}, 18, 5e-5),
    ],
)
def test_the_shipped_models_reach_their_figures(modulation, options, power_db, limit):
    assert ber(NAME, modulation, None, power_db, channels=60, symbols=400, **options) < limit


@pytest.mark.parametrize("name", [NAME, f"{NAME}+descent"])
def test_more_power_does_not_raise_the_ber_that_an_error_in_the_channel_causes(name):
    source = um.ChannelModel(antennas=48, users=4)
    options = {"csi_error_std": 0.2, "channels": 40, "symbols": 200, "seed": 1}
    lower, higher = um.simulate_ber(name, QAM, source, power_db=[20, 30], **options).points
    assert higher.ber < lower.ber


def test_it_says_when_it_runs_untrained():
    with pytest.warns(UserWarning, match="32psk, so unfolded-admm runs untrained"):
        um.make_precoder(NAME, um.PSK(32))


@pytest.mark.parametrize("name", SHIPPED)
@torch.no_grad()
def test_a_shipped_model_is_small_and_its_kernel_errs_no_more_than_single_precision(name):
    """One entry on the other side of a threshold changes all that follow, in torch too."""
    network = um.load_model(name)
    assert sum(weights.numel() for weights in network.parameters()) <= 400
    h, s = draw(network.modulation, 12, 100, 1000)
    exact = um.quantize(network(h, s, 20.0))

    def share_of_others(x):
        return (~torch.isclose(x.to(exact), exact)).any(-1).double().mean()

    in_singles = um.quantize(network(h.to(torch.complex64), s.to(torch.complex64), 20.0))
    by_kernel = um.make_precoder(NAME, network.modulation)(h, s, 20.0)
    assert share_of_others(by_kernel) < min(1.5 * share_of_others(in_singles) + 0.01, 0.12)


def test_the_search_by_the_kernel_finds_what_one_channel_at_a_time_does(monkeypatch):
    def gradient():
        stages = [um.Stage(um.ber_loss, 1, gradient="search")]
        source = um.ChannelModel(antennas=16, users=3)
        module = um.TrainingModule(um.UnfoldedADMM(PSK, 4), PSK, source, stages=stages)
        module._searched(module.data.batch(0, 0), stages[0]).backward()
        return module.free.coordinates.vector.grad

    together = gradient()
    monkeypatch.setattr("unfolded_msm.networks.calling.is_fused", lambda *_: False)
    assert torch.cosine_similarity(together, gradient(), dim=0) > 0.99


def test_its_coordinates_move_each_scalar_smoothly_over_the_layers():
    network = um.UnfoldedADMM(QAM, 9)
    knots = network.coordinates()
    moved = knots(torch.eye(len(knots.vector)))
    assert ((moved["setup"] != network.setup).sum(1) == torch.arange(4 + 5 * 13).lt(4)).all()
    for knot, scalar in itertools.product(range(5), range(13)):
        move = (moved["steps"] - network.steps)[4 + 13 * knot + scalar]
        hat = (1 - abs(torch.arange(9) / 2 - knot)).relu()
        torch.testing.assert_close(move / move.max(), hat[:, None] * torch.eye(13)[scalar])


def test_the_command_trains_it_on_random_links_and_evaluates_it(cli, no_plots):
    config = "{format_version: 3, mix_links: 0.5, mix_bits: [2], antennas: 16, users: 2}"
    Path("mine.yaml").write_text(config)
    arguments = "--architecture unfolded-admm --layers 3 --steps 4 --batch-channels 1 --out run"
    said = cli("fit --config mine.yaml --modulation 16qam --validation-channels 2", arguments)
    assert "1bit DACs on 57%, 8phase DACs on 14%, 16phase DACs on 14%, 2bit DACs on 14%" in said
    assert not torch.equal(um.load_model("run/best.ckpt").steps, um.UnfoldedADMM(QAM, 3).steps)
    assert NAME in cli("ber --model run/best.ckpt --channels 2 --symbols 5 --power-db 9")


@pytest.mark.parametrize(("fft_size", "subcarriers"), [(2, 1), (16, 1), (4, 2), (32, 2)])
def test_it_holds_with_few_subcarriers(fft_size, subcarriers):
    link = um.PSK(16), um.ChannelModel(antennas=32, users=3), [17]
    options = {"ofdm": um.OFDM(fft_size, subcarriers), "symbols": 100}
    assert ber(NAME, *link, **options) < ber("unfolded-snr", *link, **options)
