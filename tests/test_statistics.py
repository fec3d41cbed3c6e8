import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import ndtr

import unfolded_msm as um
from unfolded_msm.evaluation import reception
from unfolded_msm.link.seeds import complex_normal

SMALL = um.ChannelModel(antennas=16, users=3)


def errors(y, sent, modulation, gain):
    return reception.expected_errors(y, sent, modulation, [gain], [None])[0]


def points(order, count):
    rng = np.random.default_rng(order)
    psk, sent = um.PSK(order), rng.integers(order, size=(count, 1))
    return psk.points[sent] + 0.4 * complex_normal(rng, count, 1), sent, psk


@pytest.mark.parametrize("order", [2, 4, 8, 16, 32, 256])
def test_the_kernel_matches_scipy_sector_by_sector(order):
    y, sent, psk = points(order, 200)
    for gain in [1e-6, 0.3, 1, 2, 4, 5, 10, 100]:
        expected = psk.expected_errors(gain * y.numpy(), sent, None).sum(-1)
        assert errors(y, sent, psk, gain) == pytest.approx(expected, rel=1e-8, abs=1e-13)


@pytest.mark.parametrize("gain", [0.01, 1.0, 4.0, 12.0])
def test_closed_forms_for_bpsk_and_qpsk(gain):
    y, sent, psk = points(2, 100)
    wrong = ndtr(-math.sqrt(2) * gain * (y.imag * psk.points[sent].imag)[:, 0].numpy())
    bits, symbols = errors(y, sent, psk, gain)
    assert bits == pytest.approx(wrong, rel=1e-8, abs=1e-280)
    assert symbols == pytest.approx(wrong, rel=1e-8, abs=1e-280)

    y, sent, psk = points(4, 100)
    distances = torch.view_as_real(y) * torch.view_as_real(psk.points[sent]).sign()
    a, b = ndtr(-math.sqrt(2) * gain * distances[:, 0].numpy()).T
    bits, symbols = errors(y, sent, psk, gain)
    assert bits == pytest.approx(a + b, rel=1e-8, abs=1e-280)
    assert symbols == pytest.approx(a + b - a * b, rel=1e-6, abs=1e-280)


@pytest.mark.parametrize("order", [2, 4, 16])
def test_the_origin_and_points_on_a_threshold(order):
    psk, sent = um.PSK(order), np.zeros((2, 1), int)
    y = torch.tensor([[0j], [100 + 0j]], dtype=torch.complex128)
    bits, symbols = errors(y, sent, psk, 1.0)
    assert bits == pytest.approx([psk.bits / 2, 0.5])
    assert symbols == pytest.approx([1 - 1 / order, 0.5])


@pytest.mark.parametrize("order", [16, 64, 256])
def test_qam_through_zero_forcing_has_the_closed_form_of_cho_and_yoon(order):
    side, bits = math.isqrt(order), int(math.log2(order)) // 2
    y, sent = um.QAM(order).points[:, None], np.arange(order)[:, None]
    for snr in (1.0, 30.0, 1000.0):
        tails = ndtr(-(2 * np.arange(side) + 1) * math.sqrt(3 * snr / (order - 1)))
        ber = 0
        for k in range(1, bits + 1):
            i = np.arange(side - (side >> k))
            ratio = i * 2 ** (k - 1) / side
            weights = (-1) ** np.floor(ratio) * (2 ** (k - 1) - np.floor(ratio + 0.5))
            ber += 2 * weights @ tails[i] / (side * bits)
        one_axis = 2 * (1 - 1 / side) * tails[0]
        gain = [torch.tensor(snr**0.5, dtype=torch.float64)]
        found = reception.expected_errors(y, sent, um.QAM(order), [snr**0.5], gain)[0].mean(-1)
        assert found == pytest.approx([2 * bits * ber, one_axis * (2 - one_axis)], rel=1e-9, abs=0)


@pytest.mark.parametrize("modulation", [*map(um.PSK, [2, 4, 8, 16, 32]), um.QAM(16), um.QAM(64)])
def test_exact_averaging_agrees_with_counting(modulation):
    options = {"power_db": [-20, -5, 0, 6], "channels": 20, "symbols": 2000}
    exact, counted = (
        um.simulate_ber(["qwf"], modulation, SMALL, noise=noise, **options)
        for noise in ("exact", "count")
    )
    for expected, seen in zip(exact.points, counted.points, strict=True):
        assert seen.bit_errors == round(seen.bit_errors)
        deviation = math.sqrt(expected.bit_errors * modulation.bits)
        assert abs(seen.bit_errors - expected.bit_errors) < 4 * deviation
        assert abs(seen.ser - expected.ser) < 4 * math.sqrt(expected.ser / 120_000)


def test_zero_forcing_one_user_matches_maximum_ratio_theory():
    # BPSK on two Rayleigh branches with mean SNR P/N * N = P each.
    source = um.ChannelModel(antennas=2, users=1)
    point = um.simulate_ber("zf", um.PSK(2), source, power_db=0, channels=3000, symbols=1).points[0]
    p = (1 - math.sqrt(0.5)) / 2
    assert point.ber_low < p**2 * (3 - 2 * p) < point.ber_high < 1.15 * point.ber_low


@pytest.mark.slow
def test_intervals_cover_a_long_run_where_noise_limits_and_in_the_floor():
    def run(**options):
        return um.simulate_ber("msm", um.PSK(16), power_db=[8, 24], **options).points

    truth = run(channels=1000, symbols=100, seed=1000)
    runs = [run(channels=10, symbols=40, seed=seed) for seed in range(200)]
    for at, long_run in enumerate(truth):
        covered = sum(short[at].ber_low <= long_run.ber <= short[at].ber_high for short in runs)
        print(f"{long_run.power_db} dB: covered {covered} of 200")
        assert 180 <= covered <= 198


def test_the_block_receiver_is_no_genie_even_with_one_vector_for_each_channel():
    def ber(receiver, channels, symbols):
        options = {"receiver": receiver, "channels": channels, "symbols": symbols, "power_db": 14}
        source = um.ChannelModel(antennas=32, users=4)
        return um.simulate_ber("msm", um.QAM(16), source, **options).points[0].ber

    block = ber("block", 100, 200)
    assert ber("block", 1500, 1) == pytest.approx(block, rel=0.2)
    assert ber("blind", 100, 200) == pytest.approx(block, rel=0.2)
    assert ber("genie", 100, 200) < 0.6 * block


@pytest.mark.parametrize("noise", ["exact", "count"])
def test_no_errors_is_an_upper_bound_and_never_zero(noise):
    (point,) = um.simulate_ber("zf", um.PSK(4), SMALL, power_db=60, channels=5, noise=noise).points
    assert point.upper_bound
    assert not point.reliable
    assert point.bit_errors == point.ber_low == 0 < point.ber <= point.ber_high
    assert point.ber_high == pytest.approx(3 / 15_000, rel=0.01)
    assert str(point).startswith("<")


def test_a_point_that_rests_on_a_few_vectors_or_channels_says_so():
    result = um.simulate_ber("msm", um.PSK(4), power_db=[0, 24], channels=10, symbols=50)
    noisy, floor = result.points
    assert (noisy.reliable, floor.reliable) == (True, False)
    assert floor.effective_vectors < 3 < 400 < noisy.effective_vectors
    assert floor.ber_high > 1 / floor.bits
    (lone,) = um.simulate_ber("zf", um.PSK(4), SMALL, power_db=0, channels=1).points
    assert (lone.ber_low, lone.ber_high, lone.reliable) == (0, 1, False)


def test_each_point_stops_at_the_precision_or_the_cap():
    options = {"power_db": [-10, 0, 12], "symbols": 20, "channels": 400, "precision": 0.1}
    result = um.simulate_ber("wf", um.PSK(4), SMALL, **options)
    easy, harder, hopeless = result.points
    assert [point.stopped for point in result.points] == ["precision", "precision", "cap"]
    assert 10 <= easy.channels < harder.channels < hopeless.channels == 400
    assert harder.ber_high <= 1.1 * harder.ber
    fixed = um.simulate_ber(
        "wf", um.PSK(4), SMALL, power_db=0, symbols=20, channels=harder.channels
    )
    assert fixed.points[0].ber == harder.ber


def test_power_for_a_target():
    result = um.simulate_ber("zf", um.PSK(4), SMALL, power_db=[0, 10, 20], channels=5, symbols=5)
    steps = zip(result.points, [1e-1, 1e-3, 1e-5], [False, False, True], strict=True)
    made = tuple(replace(p, ber=ber, upper_bound=bound, reliable=True) for p, ber, bound in steps)
    result = replace(result, points=made)
    answers = [str(result.power_for("zf", target)) for target in (0.5, 1e-2, 1e-4, 1e-6)]
    assert answers == ["<=0.00 dB", "5.00 dB", "<=20.00 dB", "unresolved"]
    for reliable, answer in [(True, "never"), (False, "never?")]:
        floor = replace(result, points=(made[0], replace(made[1], reliable=reliable)))
        assert str(floor.power_for("zf", 1e-6)) == answer


@pytest.mark.parametrize("order", [8, 16, 256])
def test_the_error_kernel_is_right_at_every_power_and_blind_to_its_neighbours(order):
    psk, rng = um.PSK(order), np.random.default_rng(order)
    powers = np.repeat([0, 1e-26, 1e-9, 0.99, 3.49, 8.99, 19.9, 20.1, 300], 12)[:, None]
    sent = rng.integers(2, size=powers.shape)
    y = rng.permutation(powers) ** 0.5 * np.exp(1j * rng.uniform(-3.2, 3.2, powers.shape))
    found = reception.expected_errors(torch.from_numpy(y), sent, psk, [0.3, 1.0], [None] * 2)[1]
    assert abs(found - psk.expected_errors(y, sent, np.ones(())).sum(-1)).max() < 1e-8
    for at in range(0, len(y), 5):
        alone = reception.expected_errors(
            torch.from_numpy(y[at, None]), sent[at, None], psk, [1.0], [None]
        )
        assert np.array_equal(alone[0, :, 0], found[:, at])


def test_a_metrics_interval_is_never_narrower_than_students():
    source, seen = um.ChannelModel(antennas=4, users=1), []

    def metric(block):
        seen.extend(block.h[:, 0, 0].abs().tolist())
        return block.h[:, 0, 0].abs()

    for seed in range(6):
        seen.clear()
        size = {"channels": 3, "symbols": 1, "power_db": 0, "seed": seed}
        (point,) = um.simulate_ber("zf", um.PSK(4), source, metrics=[metric], **size).points
        low, high = stats.t.interval(0.95, 2, np.mean(seen), stats.sem(seen))
        found = point.metrics["metric"]
        assert found.low <= max(low, 0) + 1e-9 and found.high >= high - 1e-9
