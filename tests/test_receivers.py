"""Windows, frames, rates and codes: no figure depends on how the work is cut up."""

import csv
import warnings
from pathlib import Path

import naive
import numpy as np
import pytest
import torch

import unfolded_msm as um
from unfolded_msm.evaluation import job, transmitter

QAM = um.QAM(16)
pytestmark = pytest.mark.filterwarnings("ignore:.*repeats channels")


class Wires:
    """Each user has an antenna of its own, and with zero forcing an SNR of P."""

    def __init__(self, users=1, antennas=None):
        self.users, self.antennas = users, antennas or users

    def draw(self, count, seed):
        turns = np.exp(2j * np.pi * np.random.default_rng(seed).random((count, 1, 1)))
        return turns * np.eye(self.users, self.antennas) * self.users**0.5


def rate_on_awgn(modulation, snr):
    """By Gauss-Hermite integration."""
    nodes, weights = np.polynomial.hermite.hermgauss(30)
    noise, weights = (nodes[:, None] + 1j * nodes).ravel(), np.outer(weights, weights).ravel()
    bits = modulation.labels.numpy()[:, None] >> np.arange(modulation.bits) & 1
    points = snr**0.5 * modulation.points.numpy()
    likelihood = np.exp(-(abs(points[:, None, None] + noise[:, None] - points) ** 2))
    ratios = (likelihood @ (bits[:, None] == bits)) / likelihood.sum(-1, keepdims=True)
    return modulation.bits + (np.log2(ratios).sum(-1) @ weights).mean() / np.pi


def seeded_by(s):
    return np.random.default_rng(np.frombuffer(s.numpy().tobytes(), np.uint32))


@pytest.mark.parametrize(("antennas", "symbols"), [(1, 1024), (1, 2001), (4096, 1000)])
def test_the_blind_window_is_1000_symbols_whatever_is_left_and_whatever_the_size(antennas, symbols):
    def point(antennas, symbols):
        options = {"receiver": "blind", "power_db": 26, "channels": 30, "symbols": symbols}
        result = um.simulate_ber("zf", um.QAM(256), Wires(1, antennas), **options)
        assert result.settings.get("blind_window", 1000) == 1000
        return result.points[0]

    whole, cut = point(1, 1000), point(antennas, symbols)
    assert cut.bits == 30 * symbols * 8
    assert whole.bit_errors > 1000
    assert cut.ber == pytest.approx(whole.ber, rel=0.1 if symbols > 2000 else 0.03)


def test_a_result_records_its_window_and_its_frame():
    def settings(**options):
        return um.simulate_ber("zf", QAM, Wires(), power_db=9, channels=1, **options).settings

    ofdm = um.OFDM(32, 24)
    with pytest.warns(UserWarning, match="One may take minutes"):
        um.simulate_ber("zf", QAM, Wires(1, 512), ofdm=um.OFDM(8192, 200), channels=1, symbols=1)
    assert settings(receiver="blind", symbols=40)["blind_window"] == 40
    assert settings(receiver="blind", ofdm=ofdm)["blind_window"] == 24
    coded = settings(ldpc=0.5, ofdm=ofdm, symbols=100)
    assert (coded["ldpc"], coded["ldpc_frame"]) == ({"k": 600, "n": 1200}, 42 * 24)


def test_the_code_is_the_same_for_any_number_of_antennas():
    options = {"ldpc": 0.5, "power_db": 1.3, "channels": 12, "symbols": 1700}
    few, many = (um.simulate_ber("zf", um.PSK(4), Wires(1, n), **options) for n in (1, 2048))
    assert few.settings["ldpc"] == many.settings["ldpc"] == {"k": 600, "n": 1200}
    assert few.points[0].codewords == many.points[0].codewords == 24
    assert 0 < few.points[0].block_errors == many.points[0].block_errors < 24


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["msm+flip", "msm", "squid", "unfolded-snr"], {"receiver": "blind", "symbols": 40}),
        (["msm", "qwf"], {"ofdm": um.OFDM(8, 6), "symbols": 4}),
    ],
)
def test_precoding_in_pieces_changes_no_figure(names, options, monkeypatch):
    def figures():
        source = um.ChannelModel(antennas=8, users=2)
        result = um.simulate_ber(names, QAM, source, channels=2, power_db=[8, 14], **options)
        return [x or 0 for p in result.points for x in (p.ber, p.evm, p.duality_gap)]

    whole = figures()
    monkeypatch.setattr(transmitter, "_ENTRIES_AT_ONCE", 8 * 24)
    assert figures() == pytest.approx(whole, rel=1e-3)


@pytest.mark.parametrize("vectors", [1, 3, 1000])
def test_the_evm_takes_one_gain_for_each_user_and_channel(vectors, monkeypatch):
    ofdm, sent = um.OFDM(4, 2), []

    def wavering(h, s, power):
        """Zero forcing, with a gain that follows each OFDM symbol's first point."""
        gain = 1 + 0.3 * s[:, :1, :1].real.sign()
        sent.append(gain.flatten())
        return um.make_precoder("zf", um.PSK(4), ofdm=ofdm)(h, s) * gain / 1.09**0.5

    monkeypatch.setattr(job, "block_size", lambda *_: vectors)
    options = {"ofdm": ofdm, "channels": 1, "symbols": 30, "power_db": 0, "workers": 1}
    (point,) = um.simulate_ber({"w": wavering}, um.PSK(4), Wires(), **options).points
    gains = torch.cat(sent)
    assert point.evm == pytest.approx(gains.std(correction=0) / gains.mean())


@pytest.mark.parametrize("receiver", ["block", "blind", "genie"])
def test_overshoot_costs_no_rate(receiver):
    source = um.ChannelModel(antennas=32, users=4, clustering=0.95)
    options = {"power_db": 40, "channels": 10, "symbols": 300, "receiver": receiver}
    (point,) = um.simulate_ber("unfolded+flip", um.PSK(8), source, gmi=True, **options).points
    assert point.bit_errors < 1e-3
    assert point.gmi == pytest.approx(3, abs=1e-3)


def test_the_decoder_is_not_told_that_overshoot_is_noise():
    def overshooting(h, s, power):
        """A tenth of the points go ten times as far, which can only help."""
        far = seeded_by(s).random(s.shape) < 0.1
        return s / h * torch.tensor(np.where(far, 10, 1)) / 10.9**0.5

    def point(precoder, power_db):
        options = {"gmi": True, "ldpc": 0.5, "channels": 10, "symbols": 1000, "power_db": power_db}
        return um.simulate_ber({"p": precoder}, um.PSK(4), Wires(), **options).points[0]

    plain, pushed = point("zf", 2.5), point(overshooting, 2.5 + 10 * np.log10(10.9))
    assert plain.block_errors == pushed.block_errors == 0
    best = 0.9 * rate_on_awgn(um.PSK(4), 10**0.25) + 0.1 * 2
    assert pushed.gmi == pytest.approx(best, abs=0.03)


@pytest.mark.parametrize(
    ("receiver", "modulation"), [("block", QAM), ("block", um.PSK(8)), ("blind", um.PSK(4))]
)
def test_each_users_distortion_counts_as_its_noise(receiver, modulation):
    shares, snr = np.array([0.002, 0.002, 0.2]), 300

    def distorting(h, s, power):
        distortion = naive.gaussian(seeded_by(s), *s.shape) * shares**0.5
        return (s.numpy() * (1 - shares) ** 0.5 + distortion) / h.diagonal().sgn().numpy()

    options = {"gmi": True, "power_db": 10 * np.log10(snr), "channels": 30, "receiver": receiver}
    (point,) = um.simulate_ber({"p": distorting}, modulation, Wires(3), **options).points
    rates = [rate_on_awgn(modulation, snr * (1 - share) / (1 + snr * share)) for share in shares]
    assert point.gmi == pytest.approx(np.mean(rates), abs=0.012)


def test_the_rate_takes_the_best_scale_and_never_less_than_hard_decisions():
    def rate(wrong_size):
        def now_and_then_wrong(h, s, power):
            wrong = torch.tensor(seeded_by(s).random(s.shape) < 0.002)
            return torch.where(wrong, -wrong_size * s, s) / h

        options = {"gmi": True, "power_db": 40, "channels": 50, "symbols": 1000}
        point = um.simulate_ber({"p": now_and_then_wrong}, um.PSK(2), Wires(), **options).points[0]
        return point.gmi, point.ber

    found, ber = rate(1.5)
    assert found == pytest.approx(1 + ber * np.log2(ber) + (1 - ber) * np.log2(1 - ber))
    # Wrong points that land near the threshold cost less, by the best slope of their ratios.
    found, ber = rate(0.1)
    slope = np.geomspace(1, 100, 1000)
    loss = (1 - ber) * np.log2(1 + np.exp(-slope)) + ber * np.log2(1 + np.exp(0.1 * slope))
    assert found == pytest.approx(1 - loss.min(), abs=1e-3)


@pytest.mark.parametrize("name", ["zf", "qwf"])
def test_the_genie_gives_no_symbol_away(name):
    options = {"receiver": "genie", "gmi": True, "power_db": -20, "channels": 300}
    (point,) = um.simulate_ber(name, QAM, Wires(1, 1), **options).points
    assert 0.5 * np.log2(1.01) < point.gmi < np.log2(1.01)
    assert name != "zf" or point.gmi == pytest.approx(rate_on_awgn(QAM, 0.01), rel=0.06)


def test_a_coded_rate_without_errors_is_zero_and_its_bound_counts_channels(cli):
    command = "ber --modulation 16qam --antennas 8 --users 2 --precoders zf --ldpc 3/4"
    printed = cli(command, "--channels 20 --symbols 300 --power-db -10 40 --out run")
    with Path("run/ber.csv").open() as file:
        failed, clean = csv.DictReader(file)
    assert (failed["bler"], failed["block_errors"], failed["codewords"]) == ("1", "40", "40")
    assert float(failed["coded_ber"]) == pytest.approx(float(failed["ber"]), rel=0.15)
    assert [float(clean[name]) for name in ("bler", "coded_ber", "bler_low")] == [0, 0, 0]
    assert float(clean["bler_high"]) == pytest.approx(-np.log(0.05) / 20)
    assert "<1.5e-01" in printed
    assert str(um.BERResult.load("run").power_for("zf", 0.01, measure="bler")) == "unresolved"


@pytest.mark.parametrize("symbols", [25, 40, 77, 300])
@pytest.mark.parametrize("rate", [0.2, 0.85, 948 / 1024, 0.94])
def test_a_code_is_refused_or_decodes_a_clean_link(rate, symbols):
    try:
        result = um.simulate_ber(
            "zf", QAM, Wires(), ldpc=rate, symbols=symbols, power_db=60, channels=4
        )
    except um.InputError as error:
        assert "`ldpc`" in str(error)
        assert rate == 0.94 or (rate > 0.8 and symbols < 300)
        return
    assert result.points[0].block_errors == 0
    assert 0.2 <= result.settings["ldpc"]["k"] / result.settings["ldpc"]["n"] <= 948 / 1024


def test_a_genie_that_does_worse_than_block_says_so(cli):
    source, size = um.ChannelModel(antennas=32, users=4, gain_spread_db=6), {"channels": 20}
    with pytest.warns(UserWarning, match="no bound") as caught:
        genie = um.simulate_ber(
            ["zf", "unfolded-snr"], QAM, source, receiver="genie", power_db=16, **size
        )
    (warning,) = genie.settings["warnings"]
    assert str(caught[0].message) in warning
    assert "zf by" not in warning
    ratio = (
        genie.points[1].ber
        / um.simulate_ber("unfolded-snr", QAM, source, power_db=16, **size).points[0].ber
    )
    assert float(warning.split("unfolded-snr by up to ")[1].split()[0]) == pytest.approx(
        ratio, abs=0.1
    )

    with warnings.catch_warnings(action="error"):
        for symbols in (1, 100):
            um.simulate_ber("zf", QAM, receiver="genie", channels=5, symbols=symbols, power_db=6)
    command = "ber --modulation 16qam --receiver genie --precoders wf --channels 9 --symbols 1"
    assert "better with --receiver block" in cli(command, "--gain-spread-db 6 --power-db 0")
