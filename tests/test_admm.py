"""What ``unfolded-admm`` holds on, as a precoder."""

import numpy as np
import pytest
import torch
from test_dacs import Ternary
from test_descent import OWN

import unfolded_msm as um

PSK, QAM, NAME = um.PSK(8), um.QAM(16), "unfolded-admm"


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


def test_it_says_when_it_runs_untrained():
    with pytest.warns(UserWarning, match="32psk, so unfolded-admm runs untrained"):
        um.make_precoder(NAME, um.PSK(32))


@pytest.mark.parametrize(("fft_size", "subcarriers"), [(2, 1), (16, 1), (4, 2), (32, 2)])
def test_it_holds_with_few_subcarriers(fft_size, subcarriers):
    link = um.PSK(16), um.ChannelModel(antennas=32, users=3), [17]
    options = {"ofdm": um.OFDM(fft_size, subcarriers), "symbols": 100}
    assert ber(NAME, *link, **options) < ber("unfolded-snr", *link, **options)
