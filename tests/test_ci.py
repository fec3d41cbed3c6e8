"""Constructive-interference precoding, against SciPy's general solver."""

import numpy as np
import pytest
import torch
from conftest import draw, worst_margin
from scipy.optimize import minimize

import unfolded_msm as um


def least(cost, start, constraints):
    options = {"ftol": 1e-13, "maxiter": 500}
    found = minimize(cost, start, method="SLSQP", constraints=constraints, options=options)
    assert all(np.min(c["fun"](found.x, *c.get("args", ()))) > -1e-7 for c in constraints)
    return found.x


@pytest.mark.parametrize("seed", range(8))
def test_with_psk_it_has_the_largest_smallest_margin_at_full_power(seed):
    psk, users = um.PSK(2 ** (1 + seed % 4)), 1 + seed % 5
    h, s = draw(psk, users, antennas := users + seed % 3, 3, seed)
    x = um.make_precoder("ci", psk)(h, s)
    torch.testing.assert_close(x.abs().square().mean(-1), torch.ones(3).double())
    for vector, ours in zip(s.numpy(), worst_margin(h, s, x, psk), strict=True):

        def slack(v, vector=vector):
            z = vector.conj() * (h.numpy() @ v[:-1].copy().view(complex))
            along, across = z.real * np.sin(psk.theta), z.imag * np.cos(psk.theta)
            return np.concatenate([along - across, along + across]) - v[-1]

        limits = slack, lambda v: antennas - v[:-1] @ v[:-1]
        constraints = [{"type": "ineq", "fun": limit} for limit in limits]
        best = least(lambda v: -v[-1], np.zeros(2 * antennas + 1), constraints)[-1]
        assert ours == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_with_qam_it_moves_from_zero_forcing_toward_the_least_power(seed):
    qam, users = um.QAM(16), 4 + seed
    h, s = draw(qam, users, users + 1, 2000, seed)
    x = um.make_precoder("ci", qam)(h, s, 2.0)
    assert x.abs().square().mean() == pytest.approx(1, abs=0.08)
    y, parts = torch.view_as_real(x @ h.mT), torch.view_as_real(s)
    gain = (y / parts)[parts.abs() < 0.5].mean()
    best = []
    for vector in parts[:12].flatten(1).numpy():

        def excess(v, rows, vector=vector):
            return ((h.numpy() @ v.copy().view(complex)).view(float) / vector - 1)[rows]

        kinds = {"eq": abs(vector) < 0.5, "ineq": abs(vector) > 0.5}
        constraints = [{"type": k, "fun": excess, "args": [r]} for k, r in kinds.items() if r.any()]
        best.append(least(lambda v: v @ v, np.zeros(2 * users + 2), constraints).view(complex))
    fit = s[:12] @ h.pinverse().mT
    whole, taken = torch.tensor(np.array(best)) - fit, x[:12] / gain - fit
    share = taken.norm() / whole.norm()
    assert 0.05 < share < 1.001
    torch.testing.assert_close(taken, share * whole, rtol=0, atol=1e-4)


@pytest.mark.parametrize(("receiver", "most"), [("block", 0.9), ("genie", 1)])
def test_with_qam_its_overshoot_gives_it_no_floor(receiver, most):
    size = {"power_db": [20, 60], "channels": 6, "symbols": 200, "receiver": receiver}
    result = um.simulate_ber(
        ["ci", "zf"], um.QAM(16), um.ChannelModel(antennas=10, users=8), **size
    )
    assert result.curve("ci")[0].ber < most * result.curve("zf")[0].ber
    assert result.curve("ci")[1].ber < 1e-30


def test_with_more_users_than_antennas_it_keeps_to_its_power():
    h, s = draw(um.QAM(16), 9, 8, 600, blocks=(5,))
    powers = um.make_precoder("ci", um.QAM(16))(h, s, 100.0).abs().square().mean((1, 2))
    assert powers.tolist() == pytest.approx([1] * 5, abs=0.15)


def test_near_full_load_it_halves_the_ber_of_zero_forcing():
    source = um.ChannelModel(antennas=10, users=8)
    size = {"power_db": 12, "channels": 100, "symbols": 10}
    ci, zf = um.simulate_ber(["ci", "zf"], um.PSK(4), source, **size).points
    assert 2 * ci.ber < zf.ber


def test_with_ofdm_each_subcarrier_gets_the_same_margin_and_the_guard_band_nothing():
    psk, ofdm = um.PSK(8), um.OFDM(8, 4)
    h, s = draw(psk, 3, 4, 2, blocks=(4,))
    x = um.make_precoder("ci", psk, ofdm=ofdm)(h, s.transpose(0, 1))
    band = torch.fft.fft(x, dim=1, norm="ortho")[:, ofdm.indices].transpose(0, 1)
    assert band.abs().square().sum((0, 2)).tolist() == pytest.approx([8 * 4] * 2)
    margins, alone = worst_margin(h, s, band, psk), um.make_precoder("ci", psk)(h, s)
    torch.testing.assert_close(margins, margins[:1].expand(4, 2))
    scale = margins / worst_margin(h, s, alone, psk)
    torch.testing.assert_close(band, alone * scale[..., None])
