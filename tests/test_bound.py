"""The lower bound, against enumeration and SciPy."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import log_ndtr, logsumexp

import unfolded_msm as um


def bound_and_block(psk, source, power_db, seed, name="bound", **options):
    """Its point for one vector, and that vector's channel and symbols."""
    seen = []

    def spy(h, s, power):
        seen.append((h, s[0]))
        return torch.ones(len(s), h.shape[-1], dtype=h.dtype)

    asked = {"power_db": power_db, "channels": 1, "symbols": 1, "seed": seed, **options}
    return um.simulate_ber({"bound": name, "spy": spy}, psk, source, **asked).points[0], *seen[-1]


@pytest.mark.parametrize("seed", range(40))
def test_it_never_lies_above_the_best_vector_by_enumeration(seed):
    rng = np.random.default_rng(seed)
    psk, phases = um.PSK(int(rng.choice([2, 4, 8, 16]))), int(rng.choice([4, 4, 8]))
    antennas, users = int(rng.integers(1, 7 if phases == 4 else 5)), int(rng.integers(1, 5))
    source = um.ChannelModel(antennas=antennas, users=users, shadowing_db=float(rng.choice([0, 8])))
    power_db, name = float(rng.uniform(-15, 20)), str(rng.choice(["bound", "bound@3"]))
    point, h, s = bound_and_block(psk, source, power_db, seed, name, phases=phases)

    angles = (2 * np.arange(phases) + 1) * np.pi / phases
    x = np.exp(1j * np.array(list(product(angles, repeat=antennas))))
    y = (10 ** (power_db / 10) / antennas) ** 0.5 * x @ h.numpy().T
    sent = np.broadcast_to(psk.detect(s).numpy(), y.shape)
    bits, symbols = psk.expected_errors(y, sent, None).sum(-1).min(-1)
    assert 0 < point.bit_errors <= bits + 1e-14  # the sums over sectors are no more exact
    assert point.ser * users <= symbols + 1e-14


@pytest.mark.parametrize(
    ("order", "power_db", "name", "share"),
    [(4, 2, "", 0.985), (8, 9, "", 0.985), (2, -1, "", 0.985), (16, 18, "@3000", 0.94)],
)
def test_it_is_just_below_scipys_least_sum_over_the_box(order, power_db, name, share):
    """With narrow sectors on a small array, the search stops short."""
    psk, source = um.PSK(order), um.ChannelModel(antennas=24, users=3)
    point, h, s = bound_and_block(psk, source, power_db, order, f"bound{name}")

    def log_crossings(parts):
        y = h @ torch.complex(*torch.from_numpy(parts).reshape(2, -1))
        margins = um.margins(y, s, psk).numpy() * (2 * 10 ** (power_db / 10) / 24) ** 0.5
        return logsumexp(log_ndtr(-margins))

    box = [(-(0.5**0.5), 0.5**0.5)] * 48
    least = np.exp(minimize(log_crossings, np.zeros(48), bounds=box, method="L-BFGS-B").fun)
    least /= 2 if order == 2 else 1
    assert share * least < point.bit_errors < 1.0001 * least


@pytest.mark.slow
def test_16psk_at_128_by_16():
    (point,) = um.simulate_ber("bound", um.PSK(16), power_db=16, symbols=100).points
    assert point.ber == pytest.approx(1.07e-4, rel=0.15)


def test_it_is_drawn_as_a_floor_across_any_cost():
    source, names = um.ChannelModel(antennas=16, users=2), ["c2po@4", "c2po", "bound"]
    result = um.simulate_ber(names, um.PSK(4), source, power_db=0, channels=3, symbols=5)
    axes = result.plot(against="iterations").axes[0]
    (floor,) = [line for line in axes.lines if line.get_label() == "bound, lower limit, 0 dB"]
    assert floor.get_xydata().tolist() == [[x, result.points[2].ber] for x in (4, 24)]


@pytest.mark.parametrize(
    ("modulation", "options", "cause"),
    [
        (um.QAM(16), {}, "PSK"),
        (um.PSK(4), {"ofdm": um.OFDM(4, 2)}, "OFDM"),
        (um.PSK(4), {"dac": um.Levels(2)}, "Phases DACs only"),
        (um.PSK(4), {"csi_error_std": [0, 0.1]}, "perfect channel knowledge"),
        (um.PSK(4), {"estimator": lambda h, generator: h}, "perfect channel knowledge"),
    ],
)
def test_other_links_are_refused(modulation, options, cause):
    with pytest.raises(um.InputError, match=cause):
        um.simulate_ber("bound", modulation, **options)


def test_it_stays_a_floor_where_errors_are_counted_and_none_are_left():
    source, asked = um.ChannelModel(antennas=16, users=2), {"channels": 3, "symbols": 5}
    names = {"limit": "bound", "bound": lambda h, s, power: um.quantize(s @ h.conj())}
    result = um.simulate_ber(names, um.PSK(4), source, power_db=[0, 40], noise="count", **asked)
    assert result.curve("limit")[1].ber == 1e-100
    assert repr(result).splitlines()[1].split() == ["dB", "limit,", "lower", "limit", "bound"]
    shaded = result.plot(min_ber=1e-6).axes[0].collections[-1].get_paths()[0].vertices
    assert shaded[shaded[:, 0] == 40, 1].max() == 1e-100
    legend = result.plot(measure="time").axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["bound"]


def test_it_sends_nothing(cli):
    files = "--channel-file h.npy --symbol-file s.npy --out x.npz"
    assert "no vectors" in cli("precode --precoder bound --modulation qpsk", files, status=2)
    with pytest.raises(um.InputError, match="no vectors"):
        um.make_precoder("bound", um.PSK(4))
    with pytest.raises(um.InputError, match="no vectors"):
        um.simulate_ber("bound+flip", um.PSK(4))
