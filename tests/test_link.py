import cmath
import math

import numpy as np
import pytest
import torch
from conftest import draw

import unfolded_msm as um
from unfolded_msm.link.arrays import to_real
from unfolded_msm.link.dac import Phases
from unfolded_msm.link.gains import unit_gain
from unfolded_msm.lp.program import row_columns, row_combination, row_matrix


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
    normal = psk.rows(s).normal
    margins, c = um.margins(x @ h.mT, s, psk), row_matrix(h[:, None], normal)
    torch.testing.assert_close((c @ to_real(x)[..., None])[..., 0], margins.flatten(-2))
    torch.testing.assert_close(row_columns(h, normal, torch.arange(10).expand(1, 4, 10)), c.mT)
    adjoint = to_real(row_combination(margins, normal) @ h.conj())
    torch.testing.assert_close(adjoint, (c.mT @ margins.flatten(-2)[..., None])[..., 0])


def test_the_sign_of_zero_is_plus():
    x = torch.complex(torch.tensor([0.0, -0.0, -1e-30]), torch.tensor([-0.0, -2.0, 0.0]))
    assert (um.quantize(x) * math.sqrt(2)).tolist() == pytest.approx([1 + 1j, 1 - 1j, -1 + 1j])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"correlation": 0.9},
        {"rician_k": 5},
        {"gain_spread_db": 6},
        {"shadowing_db": 8},
        {"clustering": 0.9},
    ],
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


@pytest.mark.parametrize("order", [16, 64, 256])
def test_qam_is_a_gray_labelled_grid_of_unit_energy(order):
    qam = um.QAM(order)
    points, labels, side = qam.points.numpy(), qam.labels.numpy(), math.isqrt(order)
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    assert sorted(labels) == list(range(order))
    apart = abs(points[:, None] - points)
    neighbours = np.isclose(apart, apart[apart > 0].min())
    assert neighbours.sum() == 4 * side * (side - 1)
    assert (np.bitwise_count(labels[:, None] ^ labels)[neighbours] == 1).all()

    noise, s = draw(qam, 1, 2000, 2000)
    y = s[:, 0] + noise[0] / side
    nearest = (y[:, None] - qam.points).abs().argmin(-1)
    assert torch.equal(qam.detect(y), nearest)
    assert torch.equal((um.margins(y, s[:, 0], qam) > 0).all(-1), qam.points[nearest] == s[:, 0])


@pytest.mark.parametrize("phases", [4, 8, 16, 64])
def test_a_dac_rounds_to_its_nearest_phase_and_projects_on_their_hull(phases):
    x = draw(um.PSK(4), 1, 500, 1)[0][0].requires_grad_()
    corners = torch.exp(1j * math.pi * (2 * torch.arange(phases).double() + 1) / phases)
    rounded = um.quantize(x, phases=phases)
    torch.testing.assert_close(rounded, corners[(x[:, None] - corners).abs().argmin(-1)])
    rounded.real.sum().backward()
    assert not x.grad.any()

    # The nearest point of a convex set sees every corner at an obtuse angle.
    near = Phases(phases).project(x).detach()
    assert ((x - near)[:, None].conj() * (corners - near[:, None])).real.max() < 1e-12
    edges = corners * cmath.exp(1j * math.pi / phases)
    assert (near[:, None] * edges.conj()).real.max() < math.cos(math.pi / phases) + 1e-12


def test_a_vector_for_each_channel_without_its_axis_keeps_its_meaning_and_warns(recwarn):
    psk = um.PSK(4)
    h, s = draw(psk, 2, 6, 1, blocks=(3,))
    precoder = um.make_precoder("unfolded", psk)
    assert precoder(h, s).shape == (3, 1, 6)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"pass s\[:, None\]"):
        assert precoder(h, s[:, 0]).shape == (3, 3, 6)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_a_channel_with_a_dead_antenna_gets_unit_gain_at_any_scale(scale):
    h = scale * torch.tensor([[[3 + 4j, 0], [5j, 0]]], dtype=torch.complex64)
    scaled, amplitude = unit_gain(h)
    assert amplitude.item() == pytest.approx(scale * 12.5**0.5, rel=1e-6, abs=0)
    assert scaled.abs().square().mean().item() == pytest.approx(1, rel=1e-6)
