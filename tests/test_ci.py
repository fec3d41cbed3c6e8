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
    assert all(np.min(each["fun"](found.x)) > -1e-7 for each in constraints)
    return found.fun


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
        best = -least(lambda v: -v[-1], np.zeros(2 * antennas + 1), constraints)
        assert ours == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_with_qam_it_takes_the_least_power_at_one_gain_for_the_channel(seed):
    qam, users = um.QAM(16), 2 + seed
    h, s = draw(qam, users, users + 1, 2000, seed)
    x = um.make_precoder("ci", qam)(h, s)
    assert x.abs().square().mean() == pytest.approx(1, abs=0.08)
    y, parts = torch.view_as_real(x @ h.mT), torch.view_as_real(s)
    is_inner = parts.abs() < 0.5
    gain = (y / parts)[is_inner].mean()
    torch.testing.assert_close(y[is_inner], gain * parts[is_inner])
    for vector, inner, ours in zip(parts[:4].flatten(1), is_inner.flatten(1), x, strict=False):

        def excess(v, vector=vector):
            return (h.numpy() @ v.copy().view(complex)).view(float) / vector.numpy() - 1

        pinned = [{"type": "eq", "fun": lambda v, i=inner: excess(v)[i.numpy()]}] * int(inner.any())
        constraints = [{"type": "ineq", "fun": lambda v, i=inner: excess(v)[~i.numpy()]}, *pinned]
        power = least(lambda v: v @ v, np.zeros(2 * users + 2), constraints[int(inner.all()) :])
        assert (ours / gain).abs().square().sum() == pytest.approx(power, rel=1e-5)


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
