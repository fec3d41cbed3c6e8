"""Precoders and measures against their equations, written out in NumPy."""

from itertools import combinations

import naive
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import unfolded_msm as um
from unfolded_msm.link.seeds import Stream, generator
from unfolded_msm.link.urban import urban_paths
from unfolded_msm.precoders import ide2
from unfolded_msm.precoders.exact_msm import MSM

QAM = um.QAM(16)


def problem(seed, modulation, *band, vectors=40):
    rng = np.random.default_rng(seed)
    users = rng.integers(2, 5)
    h = naive.gaussian(rng, *band, users, users * rng.integers(5, 9))
    return h, modulation.point_array[rng.integers(modulation.order, size=(vectors, *band, users))]


@pytest.mark.parametrize("ofdm", [None, um.OFDM(8, [-3, 0, 2])])
@pytest.mark.parametrize("phases", [4, 8, 32])
def test_qwf_allows_for_the_distortion_of_its_own_dac(phases, ofdm):
    (h, s), power = problem(phases, QAM, 3 if ofdm else 1), 30.0
    _, users, antennas = h.shape
    rho = 1 - (phases * np.sin(np.pi / phases)) ** 2 / (4 * np.pi)  # Bussgang, for a unit circle
    gram = h.conj().mT @ h
    spread = np.diag(gram.mean(0).diagonal()) * (3 / 8 if ofdm else 1)
    filters = np.linalg.solve(
        (1 - rho) * gram + rho * spread + users / power * np.eye(antennas), h.conj().mT
    )
    spectrum = np.zeros((len(s), 8 if ofdm else 1, antennas), complex)
    spectrum[:, [-3, 0, 2] if ofdm else [0]] = np.einsum("fnm,sfm->sfn", filters, s)
    gains = np.linalg.norm(filters, axis=(0, 2))
    expected = um.quantize(np.fft.ifft(spectrum, axis=1), phases) * gains / np.mean(gains**2) ** 0.5

    precoder = um.make_precoder("qwf", QAM, phases=phases, ofdm=ofdm)
    x = precoder(h, s, power) if ofdm else precoder(h[0], s[:, 0], power)[:, None]
    assert x == pytest.approx(expected)


def test_ide2_does_as_well_as_the_best_of_its_gains(monkeypatch):
    def ber():
        source = um.ChannelModel(antennas=32, users=3)
        return (
            um.simulate_ber("ide2", QAM, source, power_db=12, channels=8, symbols=100).points[0].ber
        )

    chosen, fixed = ber(), []
    for share in ide2._SHARES:
        monkeypatch.setattr(ide2, "_SHARES", (share,))
        fixed.append(ber())
    assert chosen < 1.1 * min(fixed) < 0.7 * max(fixed)


@pytest.mark.parametrize("receiver", ["block", "genie"])
@pytest.mark.parametrize("modulation", [QAM, um.QAM(64)])
def test_flips_aim_at_the_thresholds_of_the_gain_that_users_will_have(modulation, receiver):
    """With many antennas they end on the points themselves, and so show where they aim."""
    rng = np.random.default_rng(0)
    h = naive.gaussian(rng, 2, 200)
    s = modulation.point_array[rng.integers(modulation.order, size=(300, 2))]
    base, flipped = (
        um.make_precoder(name, modulation, receiver=receiver)(h, s, 2 * modulation.order / 16) @ h.T
        for name in ("unfolded-snr", "unfolded-snr+flip")
    )
    parts, d = s.view(float), modulation.half_distance
    inner = abs(parts) < abs(parts).max() - d
    gain = np.vdot(s, base).real / np.vdot(s, s).real
    aimed = flipped.view(float)[inner] @ parts[inner] / (parts[inner] @ parts[inner])
    assert aimed == pytest.approx(gain, rel=0.025)


@pytest.mark.parametrize("size", [16, 15, 256])
def test_the_spectrum_has_each_tone_at_its_own_subcarrier(size):
    ofdm, tone = um.OFDM(size, [2, 3]), -size // 4
    taps = np.array([1, 0.5j]).reshape(2, 1, 1)

    def with_a_tone(h, s, power):
        spectrum = np.zeros((len(s), size, 1), complex)
        spectrum[:, [2, 3]], spectrum[:, tone] = s, 0.1
        return np.fft.ifft(spectrum, axis=1) * size / 2.01**0.5

    source = um.load_channels(taps, axes="taps,users,antennas", normalize="none")
    result = um.simulate_ber(
        {"p": with_a_tone}, um.PSK(4), source, ofdm=ofdm, symbols=2, power_db=0
    )
    (spectrum,), sent = result.spectra, np.zeros(size)
    sent[[2, 3]], sent[tone] = 1, 0.01
    heard = sent * abs(np.fft.fft(taps.ravel(), size)) ** 2

    def binned(values):
        return np.fft.fftshift(values).reshape(min(size, 128), -1).mean(1)

    assert spectrum.subcarrier == pytest.approx(binned(np.fft.fftfreq(size, 1 / size)))
    for levels, power in [(spectrum.antennas, sent), (spectrum.users, heard)]:
        assert 10 ** (np.array(levels) / 10) == pytest.approx(binned(power) / power[2:4].mean())


@pytest.mark.filterwarnings("ignore:.*genie")
@pytest.mark.parametrize("receiver", ["block", "genie"])
def test_each_receivers_gain_gives_the_exact_ber_of_what_was_sent(receiver):
    (h, _), sent = problem(0, QAM), []

    def spy(h, s, power):
        sent.append((s.numpy(), um.make_precoder("qwf", QAM)(h, s, power).numpy()))
        return sent[-1][1]

    source, options = um.load_channels(h, normalize="none"), {"symbols": 50, "power_db": 3}
    (point,) = um.simulate_ber({"p": spy}, QAM, source, receiver=receiver, **options).points
    ((s, x),) = sent
    y = x @ h.T * (10**0.3 / h.shape[1]) ** 0.5
    if receiver == "block":
        assert len(s) == 50 + 128
        gain = (y * s.conj()).real[50:].sum(0) / (abs(s[50:]) ** 2).sum(0)
    else:
        gain = (abs(y) ** 2 + 1).sum(1, keepdims=True) / (y * s.conj()).real.sum(1, keepdims=True)
    edge, wrong = 2 * 0.1**0.5 * gain, []
    for part in (np.real, np.imag):
        outward = part(y[:50]) * np.sign(part(s[:50]))
        seems_outer = ndtr(2**0.5 * (outward - edge)) + ndtr(2**0.5 * (-outward - edge))
        wrong += [
            ndtr(-(2**0.5) * outward),
            np.where(abs(part(s[:50])) > 0.5, 1 - seems_outer, seems_outer),
        ]
    assert point.ber == pytest.approx(np.mean(wrong))


def test_the_blind_gain_takes_the_noise_out():
    """On a wire, a long window finds the true gain, and with it the BER of the block receiver."""
    wire = um.load_channels(np.exp(1j * np.arange(100))[:, None, None], axes="draws,users,antennas")
    options = {"power_db": 0, "noise": "count"}
    blind, block = (
        um.simulate_ber("zf", QAM, wire, receiver=receiver, **options).points[0].ser
        for receiver in ("blind", "block")
    )
    assert blind == pytest.approx(block, abs=0.0015)


def test_every_block_draws_its_own_symbols_pilots_and_estimate():
    seen = []

    def spy(h, s, power):
        seen.append((h.numpy(), s.numpy()))
        return um.quantize(s @ h.conj())

    source = um.ChannelModel(antennas=16, users=4)
    options = {"channels": 2, "symbols": 2000, "csi_error_std": 0.5, "power_db": 0, "workers": 1}
    um.simulate_ber({"spy": spy}, QAM, source, **options)
    (h0, s0), (same_h, s1), (h1, s2), _ = seen
    assert (h0 == same_h).all()
    assert (s0[1000:] == s1[1000:]).all()  # a channel's pilots
    parts = [s0[:128], s1[:128], s2[:128], s0[1000:], s2[1000:]]
    assert max(np.mean(a == b) for a, b in combinations(parts, 2)) < 0.12
    first, second = np.array([h0, h1]) - source.draw(2).numpy()
    assert abs(np.vdot(first, second)) / 64 < 0.4 * 0.25


def test_shadowing_and_clustering_have_their_stated_strength():
    h = um.ChannelModel(antennas=256, users=64, shadowing_db=6).draw(40).numpy()
    assert (10 * np.log10((abs(h) ** 2).mean(-1))).std(1, ddof=1).mean() == pytest.approx(6, 0.04)
    h = um.ChannelModel(antennas=1024, users=8, clustering=0.6).draw(40).numpy()
    overlaps = (h @ h.conj().mT).real[:, *np.triu_indices(8, 1)] / 1024
    assert np.mean(overlaps > 0.2) == pytest.approx(1 / 8, abs=0.03)
    assert overlaps[overlaps > 0.2].mean() == pytest.approx(0.6, abs=0.01)


def test_a_3gpp_channel_is_its_paths_at_the_subcarriers_frequencies():
    h = um.ChannelModel(antennas=4, users=2, scenario="umi", spacing_khz=60).draw(
        1, ofdm=um.OFDM(16, 5)
    )[0]
    gains, delays = urban_paths("umi", 4, 2, 0.5, generator(0, Stream.CHANNEL, 0))
    turns = np.exp(
        -2j * np.pi * 60e3 * np.arange(-2, 3)[:, None, None, None] * delays.numpy()[:, None]
    )
    expected = (gains.numpy() * turns).sum(-1)
    assert h.numpy() == pytest.approx(
        expected / (abs(expected) ** 2).mean((0, 2), keepdims=True) ** 0.5
    )


@pytest.mark.parametrize("normalize", ["matrix", "user"])
def test_normalised_taps_have_unit_gain_across_the_band(normalize):
    taps = 7 * naive.gaussian(np.random.default_rng(0), 3, 2, 4)
    h = um.load_channels(taps, axes="taps,users,antennas", normalize=normalize)
    assert h.draw(1, ofdm=um.OFDM(8, range(-4, 4))).abs().square().mean().item() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:.*repeats channels")
def test_the_intervals_start_as_students_over_the_channels(students_intervals):
    class Weaker:
        """Channels with SNRs of 0 dB, 1 dB, and so on."""

        antennas = users = 1

        def draw(self, count, seed):
            return 10 ** (np.arange(count).reshape(-1, 1, 1) / 20) + 0j

    points = [
        um.simulate_ber("zf", um.PSK(4), Weaker(), power_db=0, gmi=True, channels=count).points[0]
        for count in range(1, 7)
    ]
    t, last, bers = stats.t.ppf(0.975, 5), points[-1], ndtr(-(10 ** (np.arange(6) / 20)))
    factor = np.exp(t * stats.sem(bers) / bers.mean())
    assert [last.ber_low, last.ber, last.ber_high] == pytest.approx(
        bers.mean() * factor ** np.arange(-1, 2)
    )
    rates = np.diff([0, *(point.gmi * point.channels for point in points)])
    assert last.gmi_high - last.gmi == pytest.approx(t * stats.sem(rates), rel=0.05)


def test_a_codeword_belongs_to_one_user():
    h = np.array([[[1, 0], [0, 1e-3]]]) * np.exp(1j * np.arange(3))[:, None, None]
    source, options = um.load_channels(h, normalize="none"), {"symbols": 600, "power_db": 20}
    precoders = {"p": lambda h, s, power: s / h.diagonal().sgn()}
    (point,) = um.simulate_ber(precoders, um.PSK(4), source, ldpc=0.75, **options).points
    assert (point.block_errors, point.codewords) == (3, 6)


def test_the_duality_gap_is_the_mean_over_the_vectors(monkeypatch):
    gaps, with_gap = [], MSM.with_gap

    def spy(self, h, s):
        x, gap = with_gap(self, h, s)
        gaps.append(gap.numpy()[:, :3])
        return x, gap

    monkeypatch.setattr(MSM, "with_gap", spy)
    source, options = um.ChannelModel(antennas=8, users=2), {"channels": 2, "symbols": 3}
    (point,) = um.simulate_ber(
        "msm", um.PSK(4), source, ofdm=um.OFDM(8, 4), power_db=0, **options
    ).points
    assert 0 < point.duality_gap == pytest.approx(np.mean(gaps))
