import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import optimize

import unfolded_msm as um
from unfolded_msm.link.link import Link
from unfolded_msm.precoders.exact_msm import solve_on

QAM, OFDM = um.QAM(16), um.OFDM(16, 10)
WIDEBAND = [
    "msm",
    "unfolded",
    "unfolded-snr",
    "learned-c2po",
    "squid",
    "c2po",
    "zf",
    "wf",
    "qzf",
    "qwf",
]
USED = [-5, -4, -3, -2, -1, 1, 2, 3, 4, 5]


def problem(modulation, users=2, antennas=16, symbols=3):
    """Taps, the channel that they make on the used subcarriers, and symbols."""
    rng = np.random.default_rng(0)
    taps = rng.normal(size=(3, users, 2 * antennas)).view(complex) / math.sqrt(6)
    s = modulation.point_array[rng.integers(modulation.order, size=(symbols, 10, users))]
    return taps, np.fft.fft(taps, 16, axis=0)[USED], s


def over_the_air(x, taps):
    """The used subcarriers at each user, after a cyclic prefix and a convolution in time."""
    stream = np.concatenate([x[:, -2:], x], axis=1).reshape(-1, x.shape[-1])
    heard = [
        sum(np.convolve(stream[:, n], user[n])[: len(stream)] for n in range(x.shape[-1]))
        for user in taps.transpose(1, 2, 0)
    ]
    windows = np.transpose(heard).reshape(len(x), 18, -1)[:, 2:]
    return np.fft.fft(windows, axis=1, norm="ortho")[:, USED] * math.sqrt(10 / 16)


@pytest.mark.parametrize("modulation", [um.PSK(8), QAM])
def test_one_subcarrier_and_no_guard_band_is_a_flat_channel(modulation):
    source = um.ChannelModel(antennas=16, users=3)
    options = {"channels": 4, "symbols": 30, "power_db": [0, 10]}
    flat, wide = (
        um.simulate_ber(WIDEBAND, modulation, source, ofdm=ofdm, **options).points
        for ofdm in (None, um.OFDM(1, 1))
    )
    assert [point.ber for point in wide] == pytest.approx([point.ber for point in flat], rel=1e-9)


@pytest.mark.parametrize("phases", [4, 8])
@pytest.mark.parametrize("name", WIDEBAND)
def test_a_cyclic_prefix_and_a_convolution_deliver_the_points_that_are_scored(name, phases):
    taps, h, s = problem(QAM)
    precoder = um.make_precoder(name, QAM, phases=phases, ofdm=OFDM)
    x = precoder(h, s, 100.0)
    assert x.shape == (3, 16, 16)
    assert np.mean(abs(x) ** 2) == pytest.approx(1, rel=0.25 if name in ("zf", "wf") else 1e-9)
    assert np.allclose(x, um.quantize(x, phases)) == precoder.one_bit
    y = over_the_air(x, taps)
    scored = Link.of(QAM, phases, OFDM).receive(torch.tensor(h)[None], torch.tensor(x)[None])
    assert scored.numpy().reshape(y.shape) == pytest.approx(y)
    gain = (y * s.conj()).real.sum((0, 1)) / (abs(s) ** 2).sum((0, 1))
    assert np.mean(QAM.detect(y / gain) == QAM.detect(s)) >= (0.6 if name[0] == "q" else 0.95)


@pytest.mark.parametrize("phases", [4, 8])
def test_the_kernel_sends_what_the_torch_form_does(phases):
    _, h, s = problem(QAM)
    h = np.stack([h * 1e-6, h[::-1] * 1e-7])
    x = um.make_precoder("unfolded-snr", QAM, phases=phases, ofdm=OFDM)(h, s[None], 1e14)
    twin = um.load_model("16qam-snr")(h, s[None], 1e14, phases=phases, ofdm=OFDM)
    assert np.isclose(x, um.quantize(twin, phases)).mean() > 0.99


@pytest.mark.parametrize("modulation", [um.PSK(8), QAM])
def test_the_first_order_gap_brackets_the_optimum_of_highs(modulation):
    from unfolded_msm.lp.reference import constraints, linear_program

    taps, h, s = problem(modulation, antennas=8, symbols=1)
    whole = over_the_air(np.eye(128).reshape(128, 16, 8), taps).reshape(128, 20).T
    best = -optimize.linprog(**linear_program(constraints(whole, s.ravel(), modulation))).fun
    found = solve_on(Link.of(modulation, 4, OFDM), torch.tensor(h)[None], torch.tensor(s)[None])
    assert found.converged.all()
    assert found.margin <= best <= found.margin / (1 - found.gap) * (1 + 1e-5) <= 1.021 * best
    assert found.dual.sum() == pytest.approx(1, rel=1e-4)


def test_the_spectrum_and_evm_are_those_of_what_was_sent():
    taps, h, _ = problem(QAM)
    sent = []

    def spy(h, s, power):
        sent.append((s.numpy(), um.make_precoder("qzf", QAM, ofdm=OFDM)(h, s).numpy()))
        return sent[-1][1]

    source = um.load_channels(taps, axes="taps,users,antennas", normalize="none")
    result = um.simulate_ber(
        {"spy": spy, "zf": "zf"}, QAM, source, ofdm=OFDM, symbols=4, power_db=0
    )
    (s, x), (point, ideal) = (part[:4] for part in sent[0]), result.points
    spectrum = np.fft.fft(x, axis=1)
    heard = np.einsum("fmn,sfn->sfm", np.fft.fft(taps, 16, axis=0), spectrum)
    for found, values in [(point.guard_antennas_db, spectrum), (point.guard_users_db, heard)]:
        power = (abs(values) ** 2).mean((0, 2))
        assert found == pytest.approx(
            10 * np.log10(np.delete(power, USED).mean() / power[USED].mean())
        )
    y = over_the_air(x, taps)
    wanted = s * (y * s.conj()).real.sum((0, 1)) / (abs(s) ** 2).sum((0, 1))
    relative = (abs(y - wanted) ** 2).sum((0, 1)) / (abs(wanted) ** 2).sum((0, 1))
    assert point.evm == pytest.approx(relative.mean() ** 0.5)
    assert ideal.evm < 1e-9 and ideal.guard_antennas_db < -200
    assert len(result.plot(measure="spectrum").axes[0].get_legend().get_texts()) == 4

    by_subcarrier = um.load_channels(h, axes="subcarriers,users,antennas", normalize="none")
    (same,) = um.simulate_ber("qzf", QAM, by_subcarrier, ofdm=OFDM, symbols=4, power_db=0).points
    assert (same.ber, same.guard_users_db) == (pytest.approx(point.ber), None)


@pytest.mark.parametrize("decay", [None, 2.0])
def test_taps_follow_their_delay_profile(decay):
    source = um.ChannelModel(antennas=64, users=8, taps=4, delay_decay=decay)
    h = source.draw(20, ofdm=um.OFDM(8, 8)).numpy()
    powers = (abs(np.fft.ifft(np.fft.ifftshift(h, 1), axis=1)) ** 2).mean((0, 2, 3))
    profile = np.exp(-np.arange(4) / (decay or np.inf))
    assert powers == pytest.approx([*profile / profile.sum(), 0, 0, 0, 0], abs=0.015)


@pytest.mark.slow
def test_the_command_reports_the_spectrum_and_the_gap_and_resumes(cli):
    command = "ber --modulation 16qam --antennas 16 --users 2 --fft-size 16 --subcarriers 10"
    command += " --taps 3 --precoders msm unfolded --symbols 2 --power-db 5 --gmi"
    printed = cli(command, "--channels 2 --out run")
    assert "Guard band" in printed and "duality gap" in printed
    assert "Resuming" in cli(command, "--channels 3 --out run")
    cli(command, "--channels 3 --out fresh")
    assert um.BERResult.load("run") == um.BERResult.load("fresh")
    assert {"gmi.pdf", "spectrum.pdf"} <= {path.name for path in Path("run").iterdir()}


def test_precode_writes_time_samples_that_carry_the_symbols(cli):
    taps, _, s = problem(um.PSK(8))
    np.save("taps.npy", taps)
    np.save("s.npy", s)
    cli(
        "precode --channel-file taps.npy --channel-axes taps,users,antennas --symbol-file s.npy",
        "--model 8psk --fft-size 16 --subcarriers 10 --out x.npz",
    )
    y = over_the_air(np.load("x.npz")["x"][0], taps)
    assert (um.PSK(8).detect(y) == um.PSK(8).detect(s)).all()


def test_subcarriers_that_were_not_named_do_not_pass_for_draws_in_silence():
    _, h, _ = problem(QAM)
    with pytest.warns(UserWarning, match="flat across the band"):
        um.simulate_ber("zf", QAM, h, ofdm=OFDM, symbols=1, power_db=0)


def test_gradients_through_ofdm_are_the_same_by_autograd_and_by_torch_func():
    h, s = (torch.tensor(part) for part in problem(QAM)[1:])
    network = um.load_model("16qam").first(2)

    def loss(h):
        return network(h, s, ofdm=OFDM).real.sum()

    (expected,) = torch.autograd.grad(loss(h.requires_grad_()), h)
    torch.testing.assert_close(torch.func.grad(loss)(h.detach()), expected)
    with torch.no_grad():
        batched = torch.vmap(loss)(h[None])
        torch.testing.assert_close(batched[0], loss(h))
