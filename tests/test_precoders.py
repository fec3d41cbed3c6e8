import itertools
import math

import numpy as np
import pytest
import torch
from conftest import draw, worst_margin
from scipy import optimize, special

import unfolded_msm as um
from unfolded_msm.link.arrays import to_real
from unfolded_msm.link.dac import Phases
from unfolded_msm.lp.program import row_matrix
from unfolded_msm.precoders import flip
from unfolded_msm.precoders.table import PRECODERS

QPSK = um.PSK(4)
ONE_BIT = [name for name, kind in PRECODERS.items() if kind.one_bit]


@pytest.fixture(
    params=[
        *PRECODERS,
        *(f"{name}+flip" for name in ONE_BIT),
        "msm+search3",
        "unfolded-snr+search",
        "zf+descent",
    ]
)
def precoder(request):
    return um.make_precoder(request.param, QPSK)


class TestContract:
    @pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
    def test_shape_precision_and_untouched_inputs(self, precoder, dtype):
        h, s = draw(QPSK, 2, 5, 3, blocks=(2, 1), dtype=dtype)
        copies = h.clone(), s.clone()
        x = precoder(h, s, power=10.0)
        assert (x.shape, x.dtype) == ((2, 1, 3, 5), dtype)
        assert Phases().contains(x) == precoder.one_bit
        assert all(map(torch.equal, (h, s), copies))

    def test_mean_power_over_all_symbol_vectors_is_one(self, precoder):
        h, _ = draw(QPSK, 2, 4, 1)
        x = precoder(h, torch.cartesian_prod(QPSK.points, QPSK.points), power=3.0)
        assert x.abs().square().mean() == pytest.approx(1, abs=1e-12)

    def test_same_answer_alone_and_from_numpy(self, precoder):
        h, s = draw(QPSK, 3, 6, 7, blocks=(2,))
        alone = precoder(h[1].numpy(), s[1, 4].numpy(), 10.0)
        assert isinstance(alone, np.ndarray)
        assert alone == pytest.approx(precoder(h, s, 10.0)[1, 4].numpy())

    def test_path_loss_and_power_cancel(self, precoder):
        h, s = draw(QPSK, 3, 6, 4, dtype=torch.complex64)
        torch.testing.assert_close(precoder(h * 2.0**-24, s, 2.0**50), precoder(h, s, 4.0))

    def test_degenerate_channels_give_finite_output(self, precoder):
        h, s = draw(QPSK, 4, 3, 2, blocks=(3,), dtype=torch.complex64)
        h[0, 1], h[1, 2], h[2] = h[0, 0], 0, 0
        assert precoder(h, s, 100.0).isfinite().all()

    def test_uses_power_is_true_to_its_word(self, precoder):
        h, s = draw(QPSK, 2, 4, 2)
        if precoder.uses_power:
            with pytest.raises(um.InputError, match="power"):
                precoder(h, s)
        # `precode` takes the power whatever the class claims.
        h, s = draw(QPSK, 3, 8, 30, blocks=(1,))
        h[0, 0] /= 4
        low, high = (precoder.precode(h, s, power) for power in (0.1, 1000.0))
        assert torch.equal(low, high) != precoder.uses_power
        with pytest.raises(um.InputError, match="linear, not dB"):
            precoder(h, s, -3.0)


def test_zero_forcing_diagonalises_the_channel():
    h, s = draw(QPSK, 4, 16, 5)
    gains = um.make_precoder("zf", QPSK)(h, s) @ h.mT / s
    torch.testing.assert_close(gains, gains.abs().mean().expand_as(gains) + 0j)


def test_wiener_filters_follow_their_full_size_formulas():
    (h, s), power, rho = draw(QPSK, 3, 8, 20), 5.0, 1 - 2 / math.pi
    gram, ridge = h.mH @ h, 3 / power * torch.eye(8, dtype=torch.float64)
    wiener = torch.linalg.solve(gram + ridge, h.mH)
    expected = s @ wiener.mT * math.sqrt(8) / wiener.norm()
    torch.testing.assert_close(um.make_precoder("wf", QPSK)(h, s, power), expected)

    t = torch.linalg.solve(gram - rho * (gram - gram.diag().diag()) + ridge, h.mH)
    signs, gains = um.quantize(s @ t.mT), t.norm(dim=1) * math.sqrt(8) / t.norm()
    torch.testing.assert_close(um.make_precoder("qwf-equal", QPSK)(h, s, power), signs)
    torch.testing.assert_close(um.make_precoder("qwf", QPSK)(h, s, power), signs * gains)


@pytest.mark.parametrize("name", ["qwf", "qwf-equal"])
@pytest.mark.parametrize(("users", "antennas"), [(1, 1), (5, 2), (3, 7), (17, 45)])
def test_the_qwf_kernel_matches_its_torch_form(name, users, antennas):
    h, s = draw(um.QAM(16), users, antennas, 5, blocks=(2,))
    h[1, 0] = 0
    precoder, powers = um.make_precoder(name, um.QAM(16)), [0.01, 3.0, 1e5]
    pairs = zip(precoder.at_powers(h, s, powers), precoder.defined(h, s, powers), strict=True)
    for ours, twin in pairs:
        torch.testing.assert_close(ours, twin)


def test_mber_converges_to_the_optimum_that_scipy_finds():
    h, s = draw(QPSK, 4, 32, 3, blocks=(1,))
    ours = um.make_precoder("mber", QPSK).relaxed(h, s)[0].numpy()
    for c, x in zip(row_matrix(h, QPSK.rows(s[0]).normal).numpy(), ours, strict=True):
        start = np.linalg.pinv(c).sum(1)
        best = optimize.minimize(
            lambda v, c=c: (-np.log((c @ v).clip(1e-9)).sum(), -c.T @ (1 / (c @ v).clip(1e-9))),
            start / abs(start).max(),
            jac=True,
            bounds=[(-1, 1)] * 64,
            options={"ftol": 1e-14, "gtol": 1e-10},
        )
        assert np.log(c @ x).sum() == pytest.approx(-best.fun, abs=1e-5)


@pytest.mark.parametrize("power", [1.0, 250.0])
def test_squid_converges_to_the_optimum_that_scipy_finds(power):
    h, s = draw(QPSK, 4, 16, 1, blocks=(1,))
    h = h / h.abs().square().mean().sqrt()
    real, target = torch.view_as_real(torch.stack([h[0].mT, 1j * h[0].mT], 1)), to_real(s[0, 0])
    matrix, target, penalty = real.reshape(32, 8).numpy().T, target.numpy(), 2 * 4 * 16 / power

    def at_level(level):
        fit = optimize.lsq_linear(matrix, target, (-level, level), method="bvls")
        return 2 * fit.cost + penalty * level**2

    best = optimize.minimize_scalar(at_level, bounds=(1e-3, 1), method="bounded").fun
    b = to_real(um.make_precoder("squid", QPSK).relaxed(h, s, [power])[0])[0, 0].numpy()
    objective = ((matrix @ b - target) ** 2).sum() + penalty * abs(b).max() ** 2
    assert objective == pytest.approx(best, rel=0.02)


def brute_force(h, s, psk):
    signs = itertools.product(QPSK.points.tolist(), repeat=h.shape[-1])
    return worst_margin(h, s[:, None], torch.tensor(list(signs), dtype=h.dtype), psk).amax(-1)


@pytest.mark.parametrize("weak_db", [100, 200])
def test_the_optimum_is_optimal_beside_a_far_weaker_user(weak_db):
    h, s = draw(QPSK, 3, 6, 40)
    h[0] *= 10 ** (-weak_db / 20)
    found = worst_margin(h, s, um.make_precoder("optimum", QPSK)(h, s), QPSK)
    torch.testing.assert_close(found, brute_force(h, s, QPSK), rtol=1e-9, atol=0)


@pytest.mark.parametrize("order", [4, 16])
def test_the_optimum_equals_brute_force_and_nothing_beats_it(order):
    psk = um.PSK(order)
    h, s = draw(psk, 3, 5, 8)
    best = brute_force(h, s, psk)
    torch.testing.assert_close(
        worst_margin(h, s, um.make_precoder("optimum", psk)(h, s), psk), best
    )
    assert (um.solve_msm(h, s, psk).margin >= best - 1e-9).all()
    for name in set(ONE_BIT) - ({"mber"} if order != 4 else set()):
        for suffix in ("", "+flip"):
            x = um.make_precoder(name + suffix, psk)(h, s, 30.0)
            assert (worst_margin(h, s, x, psk) <= best + 1e-9).all()


@pytest.mark.parametrize(("base", "power"), [("msm", 40.0), ("msm", 1e6), ("qwf-equal", 2.0)])
@pytest.mark.parametrize(("users", "antennas"), [(16, 128), (5, 37)])
def test_flips_match_their_twin_and_never_raise_the_error(base, power, users, antennas):
    psk, gain = um.PSK(16), math.sqrt(power / antennas)
    h, s = draw(psk, users, antennas, 60, blocks=(2,))
    before, after = (um.make_precoder(name, psk)(h, s, power) for name in (base, base + "+flip"))
    twin = flip.refine(h, psk.thresholds(s), before, Phases(), gain).x
    assert (twin == after).all(-1).double().mean() >= 0.9

    def error(x):
        distances = um.margins(x @ h.mT, s, psk).numpy() * min(gain, 1.5)
        return special.erfc(distances).sum((-2, -1))

    assert error(after).sum() < error(before).sum()
    assert gain > 1.5 or (error(after) <= error(before)).all()


@pytest.mark.parametrize("phases", [4, 8])
@pytest.mark.parametrize("modulation", [um.PSK(16), um.QAM(16)])
def test_flips_for_any_constellation_and_dac_match_their_twin_and_help(modulation, phases):
    h, s = draw(modulation, 6, 40, 60, blocks=(2,))
    flipped = um.make_precoder("msm+flip", modulation, phases=phases)
    before, after = flipped.base(h, s), flipped(h, s, 40.0)
    thresholds = flipped.thresholds_on(h)(s, before, 40.0)
    twin = flip.refine(h, thresholds, before, Phases(phases), 1.0).x
    assert ((twin - after).abs() < 1e-12).all(-1).double().mean() >= 0.9
    options = {"phases": phases, "power_db": 16, "channels": 10, "symbols": 50}
    source = um.ChannelModel(antennas=40, users=6)
    plain, better = um.simulate_ber(["msm", "msm+flip"], modulation, source, **options).points
    assert better.ber < 0.7 * plain.ber


@pytest.mark.parametrize("base", ["unfolded", "qwf-equal"])
def test_more_tries_are_never_worse_and_each_vector_stands_alone(base):
    psk = um.PSK(16)
    h, s = draw(psk, 8, 48, 40, blocks=(2,))
    suffixes = "+flip", "+search1", "+search4", "+search", "+search64"
    sent = [um.make_precoder(base + suffix, psk)(h, s, 48.0) for suffix in suffixes]
    errors = [special.erfc(um.margins(x @ h.mT, s, psk).numpy()).sum((-2, -1)) for x in sent]
    assert torch.equal(sent[0], sent[1])
    for fewer, more in itertools.pairwise(errors[1:]):
        assert (more <= fewer * (1 + 1e-4)).all()
        assert more.sum() < 0.98 * fewer.sum()
    search = um.make_precoder(base + "+search", psk)
    assert all(torch.equal(search(h[1], s[1, at], 48.0), sent[3][1, at]) for at in range(10))


@pytest.mark.parametrize(
    ("name", "order", "power_db", "share"),
    [
        ("squid", 4, 0, 0.95),
        ("squid", 16, 24, 1.5),
        ("c2po", 4, 4, 1.5),
        ("opsu", 16, 16, 0.5),
        ("nl1p", 16, 16, 0.17),
        ("msm+flip", 16, 16, 0.12),
    ],
)
def test_rivals_reach_their_share_of_msm_ber(name, order, power_db, share):
    result = um.simulate_ber(
        ["msm", name], um.PSK(order), power_db=power_db, channels=6, symbols=200
    )
    assert result.curve(name)[0].ber <= share * result.curve("msm")[0].ber


@pytest.mark.parametrize(
    ("name", "order", "cause"),
    [
        ("mber", 8, "QPSK only"),
        ("qwf+flip", 4, "qwf-equal\\+flip"),
        ("wf+flip", 4, "signs only"),
        ("MSM", 4, "choose from msm"),
        ("unfolded", 32, "no model is shipped for 32psk"),
        ("optimum", 4, "stops at 12 antennas"),
    ],
)
def test_refusals(name, order, cause):
    psk = um.PSK(order)
    with pytest.raises(um.InputError, match=cause):
        um.make_precoder(name, psk)(*draw(psk, 2, 64, 1), 1.0)
