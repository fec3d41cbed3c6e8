"""Coordinate descent, ``qcm``, ``gemm`` and ``+descent``."""

import itertools

import numpy as np
import pytest
import torch
from conftest import worst_margin
from test_dacs import Ternary

import unfolded_msm as um
from unfolded_msm.link.link import Link
from unfolded_msm.precoders.coordinate_descent import Objective, descend, swept

QAM, PSK = um.QAM(16), um.PSK(8)
OWN = um.Constellation([1, 3, -1 + 1j, -2 - 2j], [0, 1, 2, 3])


def drawn(modulation, antennas, users, vectors, ofdm=None, seed=0, channels=2):
    source = um.ChannelModel(antennas=antennas, users=users, taps=3 if ofdm else 1)
    h, rng = source.draw(channels, seed, ofdm=ofdm), np.random.default_rng(seed)
    sent = rng.integers(modulation.order, size=(channels, vectors, *h.shape[1:-1]))
    return h, modulation.points[sent]


def dense(h, ofdm):
    """A, from the DFT's definition."""
    if not ofdm:
        return h.numpy()
    size = ofdm.fft_size
    dft = np.exp(-2j * np.pi * np.outer(ofdm.indices, np.arange(size)) / size) / np.sqrt(size)
    a = np.einsum("ft,fmn->fmtn", dft, h.numpy()) * np.sqrt(ofdm.subcarriers / size)
    return a.reshape(-1, size * h.shape[-1])


def task_for(h, modulation, dac, ofdm, pinning, ridge=0.0, sweeps=3):
    link = Link.of(modulation, ofdm=ofdm, dac=dac)
    return Objective(link, link.operator(h), torch.full((len(h),), ridge).double(), pinning, sweeps)


def bers(names, modulation, source, **options):
    result = um.simulate_ber(names, modulation, source, **options)
    return [np.array([p.ber * (p.bit_errors > 0) for p in result.curve(name)]) for name in names]


@pytest.mark.parametrize("ofdm", [None, um.OFDM(9, [3, -4, 0, 1, 2])])
@pytest.mark.parametrize(("dac", "ridge"), [(um.Phases(4), 0), (um.Levels(2), 0.4)])
def test_each_move_is_the_best_of_all_the_dacs_points(dac, ridge, ofdm):
    h, s = drawn(QAM, 7, 2, 3, ofdm)
    size, s = ofdm.fft_size if ofdm else 1, s.flatten(2)
    start = torch.zeros(2, 3, 7 * size, dtype=h.dtype)
    found = swept(task_for(h, QAM, dac, ofdm, 1.0, ridge), s, torch.tensor(1.5), start)

    levels = np.linspace(-1, 1, 4 if ridge else 2) / np.sqrt(2)
    points = np.add.outer(levels, 1j * levels).ravel()
    for block, vector in np.ndindex(2, 3):
        a, x = dense(h[block], ofdm), np.zeros(7 * size, complex)
        for _, n, t in itertools.product(range(3), range(7), range(size)):
            tried = np.tile(x, (len(points), 1))
            tried[:, 7 * t + n] = points
            error = abs(1.5 * s[block, vector].numpy() - tried @ a.T) ** 2
            x = tried[(error.sum(1) + ridge * (abs(tried) ** 2).sum(1)).argmin()]
        np.testing.assert_allclose(found[block, vector], x, atol=1e-6)


@pytest.mark.parametrize("ofdm", [None, um.OFDM(40, 22)])
@pytest.mark.parametrize(
    ("modulation", "dac", "pinning"),
    [
        (PSK, um.Phases(4), 0.0),
        (QAM, um.Levels(3), 0.5),
        pytest.param(OWN, um.Phases(8), 0.5, marks=pytest.mark.slow),
        pytest.param(QAM, um.Unquantized(), 0.0, marks=pytest.mark.slow),
    ],
)
def test_the_kernel_sends_what_the_torch_form_does(modulation, dac, pinning, ofdm):
    h, s = drawn(modulation, 11, 3, 2 if ofdm else 21, ofdm)
    task, s = task_for(h, modulation, dac, ofdm, pinning, 0.2 * dac.needs_gain), s.flatten(2)
    start, gain = dac.round(0.3 * task.channel.adjoint(s)), torch.tensor(1.2)
    expected = descend(task, s, gain, start)
    assert (expected - start).abs().gt(1e-3).double().mean() > 0.05
    torch.testing.assert_close(swept(task, s, gain, start).to(h), expected, atol=1e-4, rtol=0)


def test_a_point_that_is_past_its_goal_is_left_there_unless_it_is_pinned():
    qpsk, h = um.PSK(4), torch.ones(1, 1, 8, dtype=torch.complex128)
    s = qpsk.points[:1].expand(1, 1, 1)
    free, pinned = (
        swept(task_for(h, qpsk, um.Phases(4), None, pinning), s, torch.tensor(4.0), h * s).sum()
        for pinning in (0.0, 1.0)
    )
    assert [complex(free / s), complex(pinned / s)] == pytest.approx([8, 4], abs=1e-5)


LINKS = [
    (QAM, um.Phases(4), None),
    (PSK, um.Phases(4), um.OFDM(16, 10)),
    (QAM, um.Levels(2), None),
    (um.Constellation.from_name("32qam"), Ternary(), None),
    pytest.param(OWN, um.Levels(3), um.OFDM(16, 10), marks=pytest.mark.slow),
    pytest.param(PSK, um.Unquantized(), None, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("modulation", "dac", "ofdm"), LINKS)
@pytest.mark.parametrize("name", ["qcm", "zf+descent"])
def test_a_vector_gets_the_dacs_points_at_unit_power_whatever_its_block(
    name, modulation, dac, ofdm
):
    h, s = drawn(modulation, 12, 2, 60 if ofdm else 600, ofdm)
    precoder = um.make_precoder(name, modulation, dac=dac, ofdm=ofdm)
    x = precoder(h, s, 30.0)
    torch.testing.assert_close(precoder(h[1], s[1, 5], 30.0), x[1, 5])
    for each in x:
        assert each.abs().square().mean() == pytest.approx(1, abs=0.08)
        assert dac.contains(each / (each.real.max() * 2**0.5 if dac == Ternary() else 1))


@pytest.mark.parametrize(("modulation", "dac", "ofdm"), LINKS[:4])
def test_descent_removes_the_floor_of_rounded_zero_forcing(modulation, dac, ofdm):
    source = um.ChannelModel(antennas=48, users=3, taps=3 if ofdm else 1)
    size = {"channels": 3, "symbols": 20 if ofdm else 200, "power_db": [-5, 22]}
    base, *descended = bers(
        ["qzf", "qzf+descent", "qcm"], modulation, source, dac=dac, ofdm=ofdm, **size
    )
    for ours in descended:
        assert ours[0] < 1.03 * base[0]
        assert ours[1] < 0.01 * base[1]


def test_descent_keeps_a_base_that_it_cannot_better():
    h, s = drawn(QAM, 16, 4, 50)
    options = {"dac": um.Unquantized()}
    ours, ideal = (um.make_precoder(n, QAM, **options)(h, s, 1e6) for n in ("zf+descent", "zf"))
    y, y_ideal = ours @ h.mT / s, ideal @ h.mT / s
    torch.testing.assert_close(y / y_ideal, torch.ones_like(y), atol=0.03, rtol=0)


def test_descent_takes_a_users_levels_at_any_gain():
    def own(h, s, power):
        return 7 * um.make_precoder("qzf", QAM, dac=um.Levels(2)).unrefined(h, s)

    own.one_bit = True
    h, s = drawn(QAM, 12, 2, 9)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(um, "own_levels", own, raising=False)
        ours, shipped = (
            um.make_precoder(f"{name}+descent", QAM, dac=um.Levels(2))(h, s, 50.0)
            for name in ("unfolded_msm:own_levels", "qzf")
        )
    torch.testing.assert_close(ours, shipped)


def test_gemm_keeps_more_of_the_lps_margin_than_rounding_does():
    h, s = drawn(PSK, 48, 6, 20)
    lp = um.solve_msm(h, s, PSK)
    ours, rounded = (
        worst_margin(h, s, x, PSK).mean() / lp.margin.mean()
        for x in (um.make_precoder("gemm", PSK)(h, s), um.quantize(lp.x))
    )
    assert rounded < 0.7 < 0.75 < ours < 1


@pytest.mark.slow
def test_gemm_is_level_with_the_network_at_128_by_16():
    size = {"channels": 16, "symbols": 50, "power_db": 16}
    gemm, network = bers(["gemm", "unfolded-snr"], um.PSK(16), um.ChannelModel(), **size)
    assert gemm == pytest.approx(network, rel=0.15)


@pytest.mark.parametrize("name", ["qcm", "gemm", "squid", "unfolded-snr+descent"])
@pytest.mark.parametrize(("channels", "vectors"), [(0, 3), (2, 0)])
def test_an_empty_block_gives_an_empty_result(name, channels, vectors):
    h, s = drawn(PSK, 6, 2, 3)
    x = um.make_precoder(name, PSK)(h[:channels], s[:channels, :vectors], 10.0)
    assert x.shape == (channels, vectors, 6)
