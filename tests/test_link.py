import cmath
import math

import numpy as np
import pytest
import torch
from conftest import draw

import unfolded_msm as um
from unfolded_msm.link.dac import to_real
from unfolded_msm.link.psk import margin_columns, margin_matrix, margins_transposed


@pytest.mark.parametrize("order", [2, 4, 8, 16, 64, 1024])
def test_points_and_gray_labels(order):
    psk = um.PSK(order)
    expected = [cmath.exp(1j * math.pi * (2 * k + 1) / order) for k in range(order)]
    assert psk.points.tolist() == pytest.approx(expected)
    labels = psk.labels.tolist()
    assert sorted(labels) == list(range(order))
    assert all((labels[k] ^ labels[k - 1]).bit_count() == 1 for k in range(order))
    assert psk.detect(psk.points).tolist() == list(range(order))
    assert um.PSK.from_name(psk.name.upper()) == psk
    um.make_precoder("zf", psk)(
        torch.eye(order)[:, :1].T + 0j, psk.points.to(torch.complex64)[:, None]
    )


@pytest.mark.parametrize("order", [0, 1, 3, 12, 2048, 8.0, "8", True])
def test_bad_orders_are_refused(order):
    with pytest.raises(um.InputError, match="order"):
        um.PSK(order)


@pytest.mark.parametrize("order", [2, 4, 16])
def test_margins_are_positive_exactly_when_the_nearest_point_is_right(order):
    psk = um.PSK(order)
    y, s = draw(psk, 1, 2000, 2000)
    y, s = y[0], s[:, 0]
    nearest = psk.points[(y[:, None] - psk.points).abs().argmin(-1)]
    assert torch.equal((um.margins(y, s, psk) > 0).all(-1), nearest == s)
    assert um.margins(3 * s, s, psk).numpy() == pytest.approx(3 * math.sin(math.pi / order))


def test_every_form_of_the_margin_matrix_agrees():
    psk = um.PSK(8)
    h, s = draw(psk, 3, 5, 4, blocks=(1,))
    x = draw(psk, 4, 5, 1, seed=1)[0]
    margins, c = um.margins(x @ h.mT, s, psk), margin_matrix(h[:, None], s, psk)
    torch.testing.assert_close((c @ to_real(x)[..., None])[..., 0], margins.flatten(-2))
    torch.testing.assert_close(margin_columns(h, s, psk, torch.arange(10).expand(1, 4, 10)), c.mT)
    adjoint = to_real(margins_transposed(margins, s, psk) @ h.conj())
    torch.testing.assert_close(adjoint, (c.mT @ margins.flatten(-2)[..., None])[..., 0])


def test_the_sign_of_zero_is_plus():
    x = torch.complex(torch.tensor([0.0, -0.0, -1e-30]), torch.tensor([-0.0, -2.0, 0.0]))
    assert (um.quantize(x) * math.sqrt(2)).tolist() == pytest.approx([1 + 1j, 1 - 1j, -1 + 1j])


@pytest.mark.parametrize(
    "options", [{}, {"correlation": 0.9}, {"rician_k": 5}, {"gain_spread_db": 6}]
)
def test_models_have_unit_mean_gain(options):
    h = um.ChannelModel(antennas=16, users=8, **options).draw(1000)
    assert h.abs().square().mean() == pytest.approx(1, rel=0.03)


def test_correlation_is_exponential():
    h = um.ChannelModel(antennas=5, users=100, correlation=0.7).draw(300).flatten(0, 1)
    lags = abs(np.arange(5)[:, None] - np.arange(5))
    assert (h.mH @ h / len(h)).numpy() == pytest.approx(0.7**lags, abs=0.03)


def test_a_strong_direct_path_is_a_plane_wave_within_the_sector():
    h = um.ChannelModel(antennas=8, users=200, rician_k=1e6).draw(1)[0]
    steps = (h[:, 1:] / h[:, :-1]).angle() / math.pi
    assert steps.std(-1).max() < 0.002
    assert 0.8 < steps.abs().max() < math.sin(math.pi / 3) + 0.002


def test_user_gains_span_the_spread():
    h = um.ChannelModel(antennas=4096, users=200, gain_spread_db=6).draw(1)[0]
    gain_db = 10 * h.abs().square().mean(-1).log10()
    assert gain_db.max() - gain_db.min() == pytest.approx(12, abs=0.5)


H, S = draw(um.PSK(8), 2, 4, 3)


@pytest.mark.parametrize(
    ("h", "s", "cause"),
    [
        (H.real, S, "h must be a complex"),
        (H, S.tolist(), "s must be a complex"),
        (H.mT, S, r"\[\.\.\., users, antennas\]"),
        (H[0], S, r"\[\.\.\., users, antennas\]"),
        (H.expand(2, 2, 4), S.expand(3, 3, 2), "do not broadcast"),
        (H * math.nan, S, "NaN"),
        (H, S * math.nan, "not a 8psk point"),
        (H, S * 1.01, "not a 8psk point"),
        (H, S * cmath.exp(1j * math.pi / 8), "not a 8psk point"),
        (H[:, :0], S, "antennas"),
        (H[:, :1].expand(2, 5000), S, "antennas"),
    ],
)
def test_bad_input_is_named(h, s, cause):
    psk = um.PSK(8)
    for call in (um.MSMLayer(psk), um.make_precoder("unfolded", psk), um.UnfoldedMSM(psk)):
        with pytest.raises(um.InputError, match=cause):
            call(h, s)


def test_numpy_arrays_give_arrays_of_the_same_values():
    psk = um.PSK(8)
    h, s = draw(psk, 3, 5, 5)
    y = h.T
    for function in (um.quantize, psk.detect, lambda y: um.margins(y, s.numpy(), psk)):
        found = function(y.numpy())
        assert isinstance(found, np.ndarray)
        assert found == pytest.approx(function(y).numpy(), abs=1e-14)
        with pytest.raises(um.InputError, match="complex"):
            function(y.real.numpy())
