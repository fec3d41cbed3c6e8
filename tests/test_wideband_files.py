"""Wideband channels as other programs store them. The taps are the truth."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import naive
import numpy as np
import pytest
import scipy.io
import torch

import unfolded_msm as um

QAM, AXES = um.QAM(16), "draws,subcarriers,users,antennas"
RNG = np.random.default_rng(13)
TAPS = naive.gaussian(RNG, 3, 4, 2, 16) / 2
GRID, FFT_ORDER = np.arange(-32, 32), np.fft.ifftshift(np.arange(-32, 32))
USED = np.r_[-26:0, 1:27]
FILE = f"--modulation 16qam --fft-size 64 --channel-file h.npy --channel-axes {AXES}"
pytestmark = pytest.mark.usefixtures("no_plots", "no_figures")


def response(indices, only=None):
    h = np.fft.fft(TAPS, 64, axis=1)[:, indices]
    return h if only is None else h * np.isin(indices, only)[:, None, None]


def wrong_share(sent, indices):
    """Of the symbols in x.npz, once they have crossed the taps of the first draw."""
    link = naive.Link("qam", 16, fft_size=64, subcarriers=tuple(indices))
    y = naive.demodulated(naive.over_the_air(np.load("x.npz")["x"][0], TAPS[0], link), 3, link)
    return np.mean(
        QAM.detect(y / np.sqrt(np.mean(abs(y) ** 2) / np.mean(abs(QAM.point_array[sent]) ** 2)))
        != sent
    )


# The stored bins, those of them that are not null, the flags, and the subcarriers in use.
LAYOUTS = {
    "usual": (USED, None, "", USED),
    "null guards": (GRID, USED, "", USED),
    "null guards in fft order": (FFT_ORDER, USED, "--subcarrier-order fft", np.r_[1:27, -26:0]),
    "null DC": (np.r_[-26:27], USED, "", USED),
    "null DC of an even count": (np.r_[-24:24], USED, "", np.r_[-24:0, 1:24]),
    "full grid": (GRID, None, "--subcarriers 52 --subcarrier-order centered", USED),
    "odd": (np.r_[-26:27], None, "", np.r_[-26:27]),
    "fft order": (FFT_ORDER, None, "--subcarrier-order fft", FFT_ORDER),
    "used bins in fft order": (
        np.r_[1:27, -26:0],
        None,
        "--subcarrier-order fft",
        np.r_[1:27, -26:0],
    ),
    "DC carried": (np.r_[-24:24], None, "--subcarriers -24:23", np.r_[-24:24]),
    "DC carried and null edges": (
        np.r_[-24:24],
        np.r_[-23:23],
        "--subcarrier-order -24:23",
        np.r_[-23:23],
    ),
    "a part of DC carried": (
        np.r_[-24:24],
        None,
        "--subcarrier-order -24:23 --subcarriers -12:11",
        np.r_[-12:12],
    ),
    "falling": (np.r_[20:-21:-2], None, "--subcarriers 20:-20:-2", np.r_[20:-21:-2]),
    "a part": (FFT_ORDER, None, "--subcarriers 3:14 --subcarrier-order fft", np.r_[3:15]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_carries_its_symbols_and_gives_the_curve_of_its_taps(cli, capsys, layout):
    stored, only, flags, used = LAYOUTS[layout]
    np.save("h.npy", response(stored, only))
    sent = RNG.integers(16, size=(2, len(used), 2))
    np.save("s.npy", QAM.point_array[sent])
    printed = cli("precode --precoder zf --symbol-file s.npy --out x.npz", FILE, flags)
    assert wrong_share(sent, used) == 0
    assert f"The {len(stored)} stored bins are taken as the subcarriers {stored[0]}" in printed
    assert "Warning" not in printed

    cli("ber --precoders qzf --power-db 9 --symbols 2 --normalize none --out run", FILE, flags)
    taps = um.load_channels(TAPS, axes="draws,taps,users,antennas", normalize="none")
    (expected,) = um.simulate_ber(
        "qzf", QAM, taps, ofdm=um.OFDM(64, used), power_db=9, symbols=2
    ).points
    (found,) = um.BERResult.load("run").points
    assert (found.ber, found.evm) == pytest.approx((expected.ber, expected.evm))
    knows_guard = len(stored) == 64 > len(used) and only is None
    assert found.guard_users_db == (pytest.approx(expected.guard_users_db) if knows_guard else None)


@pytest.mark.parametrize("normalize", ["matrix", "user"])
def test_the_gain_is_that_of_the_subcarriers_in_use(normalize):
    h = um.load_channels(response(GRID, USED) * [[1], [3]], axes=AXES, normalize=normalize)
    gains = h.draw(3, ofdm=um.OFDM(64, 20)).abs().square().mean((1, 3))
    assert (gains if normalize == "user" else gains.mean(1)).numpy() == pytest.approx(1)
    with pytest.raises(um.InputError, match="use only -26:-1,1:26"):
        h.draw(1, ofdm=um.OFDM(64, 64))


def test_symbols_may_have_a_row_for_every_stored_bin(cli):
    np.save("h.npy", response(GRID, USED))
    sent = RNG.integers(16, size=(2, 64, 2))
    np.save("s.npy", QAM.point_array[sent] * np.isin(GRID, USED)[:, None])
    assert "Warning" not in cli("precode --precoder zf --symbol-file s.npy --out x.npz", FILE)
    assert wrong_share(sent[:, USED + 32], USED) == 0


@pytest.mark.parametrize(
    ("stored", "only", "flags", "advice"),
    [
        (np.r_[-24:24], None, "", "--subcarrier-order -24:23"),
        (np.r_[1:27, -26:0], None, "", "--subcarrier-order fft"),
        (np.r_[0:27, -26:0], None, "", "--subcarrier-order fft"),
        (FFT_ORDER, USED, "", "--subcarrier-order fft"),
        (FFT_ORDER, None, "", "--subcarrier-order fft"),
        (FFT_ORDER, FFT_ORDER[1:], "", "--subcarrier-order fft"),
        (USED, None, "--subcarriers -26:25", "from subcarrier -1 to 0"),
        (USED, None, "--subcarrier-order fft", "--subcarrier-order centered"),
    ],
)
def test_an_order_that_the_data_contradict_or_cannot_confirm_gets_a_warning(
    cli, stored, only, flags, advice
):
    np.save("h.npy", response(stored, only))
    np.save("s.npy", np.full((1, len(stored), 2), 1 + 1j))
    assert advice in cli("precode --precoder zf --symbol-file s.npy --out x.npz", FILE, flags)
    assert advice in cli("ber --precoders zf --power-db 0 --symbols 1 --out run", FILE, flags)
    assert advice in repr(um.BERResult.load("run"))


@pytest.mark.parametrize(("taps", "delay"), [(4, 0), (16, 0), (4, 8), (4, 16), (4, 24), (8, 5)])
@pytest.mark.parametrize("stored", [np.r_[1:27, -26:0], np.r_[-24:24]], ids=["fft", "DC"])
def test_a_wrong_order_shows_behind_long_and_late_taps(stored, taps, delay):
    impulse = naive.gaussian(np.random.default_rng(taps + delay), 2, taps, 4, 16)
    h = np.fft.fft(np.pad(impulse, [(0, 0), (delay, 0), (0, 0), (0, 0)]), 64, axis=1)[:, stored]
    with pytest.warns(UserWarning, match="from subcarrier -1 to 1"):
        um.load_channels(h, axes=AXES).draw(1, ofdm=um.OFDM(64, len(stored)))
    with warnings.catch_warnings(action="error"):
        um.load_channels(h, axes=AXES, subcarrier_order=stored).draw(1, ofdm=um.OFDM(64, 20))


def test_symbols_follow_a_list_of_subcarriers_and_doubts_about_their_rows_are_said(cli):
    np.save("h.npy", response(FFT_ORDER))
    sent = RNG.integers(16, size=(4, 48, 2))
    np.savetxt("s.csv", QAM.point_array[sent].reshape(-1, 2), delimiter=",")
    flags = "--subcarrier-order fft --subcarriers -24:23"
    printed = cli("precode --precoder zf --symbol-file s.csv --out x.npz", FILE, flags)
    assert wrong_share(sent, np.r_[-24:24]) == 0
    assert "4 OFDM symbols, on the subcarriers -24:23" in printed
    assert "not that of the channel file" in printed
    assert "and of the 64 stored bins" in printed


def test_a_missing_first_axis_is_not_taken_for_a_missing_last():
    with pytest.raises(um.InputError, match="does not have the 4 axes"):
        um.load_channels(TAPS[0].transpose(1, 2, 0), axes="draws,users,antennas,taps")


def test_sionnas_delays_are_shared_by_a_users_antennas_and_by_the_time_steps():
    gains, tau = naive.gaussian(RNG, 3, 2, 2, 1, 8, 5, 2), RNG.uniform(0, 4e-7, (3, 2, 1, 5))
    axes, ofdm = "draws,users,users,antennas,antennas,paths,draws", um.OFDM(64, [7])
    turned = gains * np.exp(-2j * np.pi * 7 * 30e3 * tau)[:, :, None, :, None, :, None]
    expected = um.load_channels(turned.sum(5), axes=axes.replace("paths,", "")).draw(6)
    for delays in (tau, tau.reshape(3, 2, 1, 1, 1, 5, 1)):
        found = um.load_channels(gains, axes=axes, delays=delays).draw(6, ofdm=ofdm)
        torch.testing.assert_close(found[:, 0], expected)


def test_fractional_delays_show_the_order_of_a_full_grid():
    turns = np.exp(-2j * np.pi * GRID[:, None] * [0.3, 1.6, 2.2, 3.5] / 64)
    h = np.einsum("fl,dlmn->dfmn", turns, TAPS)
    with warnings.catch_warnings(action="error"):
        um.load_channels(h, axes=AXES).draw(1, ofdm=um.OFDM(64, 64))
    with pytest.warns(UserWarning, match="from subcarrier -1 to 0"):
        um.load_channels(np.fft.ifftshift(h, 1), axes=AXES).draw(1, ofdm=um.OFDM(64, 64))


@pytest.mark.parametrize("seed", range(40))
def test_a_right_order_gets_no_warning_however_rough_the_channel(seed):
    rng = np.random.default_rng(seed)
    taps, users, antennas = rng.choice([1, 2, 9, 64]), rng.choice([1, 3]), rng.choice([1, 2, 8])
    ofdm = um.OFDM(64, rng.integers(2, 64))
    h = ofdm.response(naive.gaussian(rng, 1, taps, users, antennas) / taps**0.5)
    h = h[:, np.arange(ofdm.subcarriers) // 6 * 6] if seed % 5 == 0 else h  # in resource blocks
    h = h + rng.choice([0, 0, 0.05, 1]) * naive.gaussian(rng, *h.shape)
    with warnings.catch_warnings(action="error"):
        found = um.load_channels(h, axes=AXES, normalize="none").draw(1, ofdm=ofdm)
    assert found.numpy() == pytest.approx(h)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((3, 1, 52, 2, 1, 16, 1), AXES),
        ((1, 3, 52, 2, 16), AXES),
        ((3, 52, 2, 16), AXES + ",draws"),
    ],
)
def test_axes_of_length_one_need_no_name(shape, axes):
    ofdm, h = um.OFDM(64, 52), response(USED)
    found, expected = um.load_channels(h.reshape(shape), axes=axes), um.load_channels(h, axes=AXES)
    assert torch.equal(found.draw(3, ofdm=ofdm), expected.draw(3, ofdm=ofdm))
    with pytest.raises(um.InputError, match="in several ways"):
        um.load_channels(h[0].reshape(1, 2, 1, 16, 52), axes="draws,users,antennas,subcarriers")


@pytest.mark.parametrize("shape", [(5,), (3, 2, 5), (3, 5), (3, 2, 16, 5), (1, 2, 1, 5)])
def test_paths_with_delays_give_their_frequency_response(cli, shape):
    gains, delays = naive.gaussian(RNG, 3, 2, 16, 5), RNG.uniform(0, 4e-7, shape)
    scipy.io.savemat("p.mat", {"coeff": gains, "delay": delays})
    lined_up = delays.reshape({(3, 2, 5): (3, 2, 1, 5), (3, 5): (3, 1, 1, 5)}.get(shape, shape))
    turns = np.exp(-2j * np.pi * 60e3 * USED[:, None, None, None, None] * lined_up)
    np.save("h.npy", (gains * turns).sum(-1).swapaxes(0, 1))
    command = "ber --modulation 16qam --fft-size 64 --subcarriers 52 --precoders qzf"
    command += " --power-db 9 --symbols 1"
    paths = "--channel-file p.mat --channel-axes draws,users,antennas,"
    assert "60 kHz apart" in cli(command, paths + "paths --spacing-khz 60 --out paths")
    cli(command, FILE, "--out bins")
    found, expected = (um.BERResult.load(name).points[0] for name in ("paths", "bins"))
    assert found.ber == pytest.approx(expected.ber)
    assert "also holds delay" in cli(command, paths + "taps")


def test_delays_in_other_units_or_past_the_prefix_are_named():
    gains, axes = naive.gaussian(RNG, 2, 16, 3), "users,antennas,paths"
    with pytest.raises(um.InputError, match="give them in seconds"):
        um.load_channels(gains, axes=axes, delays=[0, 30, 200])
    with pytest.raises(um.InputError, match="need their `delays`"):
        um.load_channels(gains, axes=axes)
    with pytest.warns(UserWarning, match="cyclic prefix"):
        um.load_channels(gains, axes=axes, delays=[0, 1e-6, 3e-6])


@pytest.mark.parametrize("kind", ["bins", "paths"])
def test_a_model_remembers_how_its_wideband_file_was_read(cli, kind):
    if kind == "bins":
        np.save("h.npy", response(FFT_ORDER, USED))
        flags = f"--channel-file h.npy --channel-axes {AXES} --subcarrier-order fft --subcarriers 8"
    else:
        np.savez("h.npz", gains=TAPS, lag=np.arange(4) * 1e-7)
        flags = "--channel-file h.npz --channel-axes draws,paths,users,antennas --subcarriers 8"
        flags += " --channel-delays lag --spacing-khz 120"
    flags += " --fft-size 64"
    command = "fit --architecture learned-c2po --layers 1 --out run"
    printed = cli(command, flags, "--steps 1")
    assert "step 2/2" in cli(command, flags, "--steps 2 --resume run")
    size = "--precoders unfolded --symbols 1 --power-db 0 --out"
    cli(printed.split("Next: unfolded-msm")[1], size, "advised")
    cli("ber --model run/best.ckpt", flags, size, "named")
    assert um.BERResult.load("advised").points == um.BERResult.load("named").points

    np.save("other.npy", response(USED).conj())
    np.save("flat.npy", TAPS[:, 0])
    cli("ber --model run/best.ckpt --channel-file other.npy --channel-axes", AXES, size, "other")
    assert um.BERResult.load("other").settings["ofdm"] == {"fft_size": 64, "subcarriers": 52}
    assert "runs here with no OFDM" in cli(
        "ber --model run/best.ckpt --channel-file flat.npy", size, "flat"
    )


def test_a_list_of_subcarriers_is_kept_in_its_order():
    ofdm = um.OFDM(64, np.fft.fftfreq(64, 1 / 64)[[5, 60, 0]])
    assert (ofdm.subcarriers, ofdm.indices.tolist()) == (3, [5, -4, 0])
    assert ofdm.response(TAPS) == pytest.approx(response([5, -4, 0]))
    assert um.OFDM(64, USED) == um.OFDM(64, 52) != um.OFDM(64, range(-26, 26))
    assert eval(repr(ofdm), vars(um) | {"OFDM": um.OFDM}) == ofdm


def test_a_source_of_ones_own_with_null_subcarriers_is_refused():
    class Nulls:
        antennas, users = 16, 2

        def draw(self, count, seed):
            return response(GRID, USED)[:count]

    with pytest.raises(um.InputError, match="zero on 12 of its subcarriers"):
        um.simulate_ber("zf", QAM, Nulls(), ofdm=um.OFDM(64, 64), channels=2)


def test_3gpp_draws_are_the_same_on_any_threads():
    source, before = um.ChannelModel(antennas=64, users=8, scenario="uma"), torch.get_num_threads()

    def drawn(threads):
        torch.set_num_threads(threads)
        return source.draw(3, ofdm=um.OFDM(64, 52))

    try:
        alone, spread = drawn(1), drawn(2)
        with ThreadPoolExecutor(2) as pool:
            assert all(torch.equal(h, alone) for h in [spread, *pool.map(drawn, [1, 1])])
    finally:
        torch.set_num_threads(before)
