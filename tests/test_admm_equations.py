"""``unfolded-admm`` in torch, against the equations of ``docs/model.md``."""

import numpy as np
import pytest
import torch
from conftest import worst_margin
from test_admm import PSK, QAM, drawn, shaken
from test_dacs import Ternary
from test_descent import dense

import unfolded_msm as um
from unfolded_msm.link.link import Link
from unfolded_msm.networks.admm_channel import prepared
from unfolded_msm.networks.loop import Problem
from unfolded_msm.twins.scalars import ADMMStep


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


@pytest.mark.parametrize("dac", [um.Phases(8), um.Levels(2), Ternary()])
def test_soft_rounding_goes_from_the_hull_to_the_points(dac):
    x = torch.randn(300, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(dac.soft_round(x, torch.tensor(1.0)), dac.project(x))
    torch.testing.assert_close(dac.soft_round(x, torch.tensor(1e9)), dac.round(x))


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
