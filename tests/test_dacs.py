"""DACs with levels, ideal ones and a user's own."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import draw
from scipy.stats import norm

import unfolded_msm as um

QAM, QPSK = um.QAM(16), um.PSK(4)
SMALL = um.ChannelModel(antennas=24, users=3)
# From Max, "Quantizing for Minimum Distortion": the best step for a unit Gaussian, and its error.
MAX = {2: (0.9957, 0.1188), 3: (0.5860, 0.03744), 4: (0.3352, 0.01154), 5: (0.1881, 0.00349)}
ROUNDED = ["msm", "unfolded", "unfolded-snr", "c2po", "squid", "ide2", "linf", "qwf-equal", "qzf"]


class ZeroForcing(torch.nn.Module):
    """Its output has an RMS of about ``drive``."""

    def __init__(self, modulation=QAM, drive=0.55):
        super().__init__()
        self.drive = torch.nn.Parameter(torch.tensor(drive))

    def forward(self, h, s):
        filters = h.pinverse()
        rms = filters.abs().square().sum(-1).mean(-1).sqrt()
        return self.drive * s @ filters.mT / rms[:, None, None]


@dataclass(frozen=True)
class Ternary(um.DAC):
    name = "ternary"

    def round(self, x):
        parts = torch.view_as_real(x.resolve_conj()) * 2**0.5
        return torch.view_as_complex(parts.round().clamp(-1, 1) / 2**0.5)


def grid(x, bits):
    """The real outputs, with the largest as the outermost odd integer."""
    parts = torch.view_as_real(x)
    return parts / parts.abs().max() * (2**bits - 1)


@pytest.mark.parametrize("bits", range(1, 7))
def test_rounding_takes_the_nearest_of_all_levels(bits):
    levels = np.linspace(-1, 1, 2**bits) / np.sqrt(2)
    points = np.add.outer(levels, 1j * levels).ravel()
    x = 0.6 * draw(QPSK, 10, 30, 1, bits)[0].numpy()
    nearest = points[abs(x[..., None] - points).argmin(-1)]
    np.testing.assert_allclose(um.quantize(x, dac=um.Levels(bits)), nearest, atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*trained")
@pytest.mark.parametrize("name", ROUNDED)
def test_a_precoder_sends_odd_integers_at_one_gain_and_unit_mean_power(name):
    rng = np.random.default_rng(ROUNDED.index(name))
    bits, users, antennas = int(rng.integers(2, 4)), rng.integers(1, 5), rng.integers(16, 40)
    h, s = draw(QAM, users, antennas, 1500, seed=bits)
    precoder = um.make_precoder(name, QAM, dac=um.Levels(bits))
    x = precoder(h, s, 10.0)
    odd = grid(x, bits)
    torch.testing.assert_close(odd, 2 * (odd / 2).floor() + 1, rtol=0, atol=1e-4)
    assert len(odd.round().unique()) > 2
    assert x.abs().square().mean() == pytest.approx(1, abs=0.03)
    # The weakest vectors, sent alone, are not scaled up.
    weakest = s.abs().square().sum(-1).argsort()[:7]
    torch.testing.assert_close(precoder(h, s[weakest], 10.0), x[weakest])


def test_with_ofdm_too_the_gain_gives_unit_mean_power():
    ofdm = um.OFDM(32, 20)
    h = um.ChannelModel(antennas=12, users=2, taps=3).draw(2, ofdm=ofdm)
    s = draw(QAM, 2, 1, 20, blocks=(100,))[1]
    for name in ("qzf", "squid"):
        x = um.make_precoder(name, QAM, dac=um.Levels(2), ofdm=ofdm)(h, s, 10.0)
        assert x.abs().square().mean((1, 2, 3)).tolist() == pytest.approx([1, 1], abs=0.03)
        assert set(grid(x[0], 2).round(decimals=3).unique().tolist()) == {-3, -1, 1, 3}


@pytest.mark.parametrize("bits", MAX)
def test_the_drive_and_the_distortion_are_those_of_maxs_table(bits):
    (step, error), dac = MAX[bits], um.Levels(bits)
    assert 2 / ((2**bits - 1) * dac.drive) == pytest.approx(step, rel=0.01)
    assert dac.distortion == pytest.approx(error, rel=0.01)


def test_the_drive_is_the_same_on_any_threads():
    before, drives = torch.get_num_threads(), set()
    try:
        for threads in (1, 2, 3):
            torch.set_num_threads(threads)
            drives.add(um.Levels(2).drive)
    finally:
        torch.set_num_threads(before)
    assert len(drives) == 1


@pytest.mark.parametrize(("bits", "power_db"), [(2, -1), (2, 2), (3, -1), (3, 2)])
def test_rounded_zero_forcing_meets_the_bussgang_prediction_at_low_load(bits, power_db):
    """With many users the distortion is white, and each hears its share of P as more noise."""
    antennas, users, power, error = 2048, 64, 10 ** (power_db / 10), MAX[bits][1]
    ratio = power * (1 - error) * (antennas - users) / users / (power * error + 1)
    d = np.sqrt(ratio / 5)
    predicted = (3 * norm.sf(d) + 2 * norm.sf(3 * d) - norm.sf(5 * d)) / 4
    source = um.ChannelModel(antennas=antennas, users=users)
    size = {"power_db": power_db, "channels": 4, "symbols": 300}
    result = um.simulate_ber("qzf", QAM, source, dac=um.Levels(bits), **size)
    assert result.points[0].ber == pytest.approx(predicted, rel=0.05)


def test_rounded_zero_forcing_has_its_floor_with_64qam():
    size = {"power_db": 18, "channels": 30, "symbols": 300}
    point = um.simulate_ber("qzf", um.QAM(64), dac=um.Levels(2), **size).points[0]
    assert point.ber == pytest.approx(4.5e-2, rel=0.1)
    assert (point.dac, point.phases, point.one_bit) == ("2bit", None, False)


def test_other_spellings_give_the_same_points():
    def points(name, **dac):
        return um.simulate_ber(name, QAM, SMALL, channels=3, symbols=40, power_db=8, **dac).points

    assert points("msm", dac=um.Phases(8)) == points("msm", phases=8) == points("msm", dac="8phase")
    assert points("msm", dac=um.Levels(1)) == points("msm")
    unrounded = points("qzf", dac=um.Unquantized())[0].ber
    assert unrounded == pytest.approx(points("zf")[0].ber, rel=0.05)


def test_more_bits_approach_ideal_dacs():
    def ber(dac):
        size = {"channels": 10, "symbols": 200, "power_db": 10}
        return (
            um.simulate_ber({"own": ZeroForcing(drive=0.3)}, QAM, SMALL, dac=dac, **size)
            .points[0]
            .ber
        )

    bers = [ber(dac) for dac in ("1bit", "2bit", "3bit", "6bit", "ideal")]
    assert bers == sorted(bers, reverse=True)
    assert bers[-2] == pytest.approx(bers[-1], rel=0.1)
    assert bers[0] > 10 * bers[-1]


@pytest.mark.filterwarnings("ignore:No step improved")
@pytest.mark.parametrize("dac", [um.Levels(3), um.Unquantized(), Ternary()], ids=lambda d: d.name)
@pytest.mark.slow
def test_fit_validates_a_network_with_the_dacs_that_it_is_for(dac, tmp_path, no_figures):
    model = ZeroForcing(drive=0.4)
    run = um.fit(
        model,
        QAM,
        SMALL,
        dac=dac,
        steps=4,
        learning_rate=1e-4,
        validation_symbols=128,
        out=tmp_path,
    )
    validated = run.validation.curve("unfolded")[2]
    size = {"channels": 200, "symbols": 100, "power_db": validated.power_db}
    true = um.simulate_ber({"own": model}, QAM, SMALL, dac=dac, **size).points[0]
    with pytest.warns(UserWarning, match=f"trained for {dac.name} DACs"):
        signs = um.simulate_ber({"own": model}, QAM, SMALL, **size).points[0]
    assert validated.dac == dac.name
    assert validated.ber_low < true.ber < validated.ber_high < signs.ber_low


class Unrounded(ZeroForcing):
    one_bit = False

    def forward(self, h, s):
        return super().forward(h, s) / s.shape[1]  # validation sets the power itself


@pytest.mark.filterwarnings("ignore:No step improved")
def test_a_network_that_says_it_is_not_1_bit_is_validated_unrounded(cli, no_figures, no_plots):
    run = um.fit(Unrounded(), QAM, SMALL, steps=2, learning_rate=1e-6)
    ours, zf = run.validation.curve("unfolded")[2], um.simulate_ber("zf", QAM, SMALL, power_db=8)
    assert ours.ber_low < zf.points[0].ber < ours.ber_high < run.validation.curve("msm")[2].ber_low
    own = "--architecture test_dacs:Unrounded --modulation 16qam --antennas 24 --users 3"
    assert f"{ours.ber:.2e}" in cli("fit --steps 2 --learning-rate 1e-6", own)
    with pytest.warns(UserWarning, match="is rounded"):
        um.make_precoder("unfolded", QAM, run.model)


@pytest.mark.parametrize("dac", ["ideal", "2bit", "3bit"])
def test_a_network_whose_power_follows_the_blocks_length_is_refused(dac):
    class Normalised(ZeroForcing):
        def forward(self, h, s):
            x = super().forward(h, s)
            return 2.4 * x / torch.linalg.matrix_norm(x, keepdim=True)

    with pytest.raises(um.InputError, match="longer block"):
        um.simulate_ber({"own": Normalised()}, QAM, SMALL, dac=dac, symbols=20)


def test_a_weak_subcarrier_does_not_upset_the_gain():
    ofdm = um.OFDM(256, 128)
    h = um.ChannelModel(antennas=4, users=4, taps=16).draw(12, ofdm=ofdm)
    s, precoder = draw(QAM, 4, 1, 128, blocks=(300,))[1], um.make_precoder
    x = precoder("qzf", QAM, dac="ideal", ofdm=ofdm)(h, s)
    ratios = x.flatten(1).norm(dim=1) / precoder("zf", QAM, ofdm=ofdm)(h, s).flatten(1).norm(dim=1)
    assert ratios.tolist() == pytest.approx([1] * 12, abs=1 / 128**0.5)  # two deviations
    torch.testing.assert_close(precoder("qzf", QAM, dac="ideal", ofdm=ofdm)(h[3], s), x[3])


@pytest.mark.parametrize(
    ("base", "rounding", "cause"),
    [
        (um.DAC, lambda x: um.quantize(x, 8), "within its hull"),
        (um.DAC, lambda x: um.quantize(x) / 2, "corners"),
        (um.Phases, lambda x: um.quantize(x * 1j**0.5) / 1j**0.5, "within its hull"),
        (um.DAC, lambda x: x.real.sign(), "complex tensor"),
        (um.DAC, lambda x: x.sign(), "failed"),
    ],
)
def test_a_dac_that_does_not_fit_its_hull_is_refused(base, rounding, cause):
    dac = type("Own", (base,), {"name": "own", "round": staticmethod(rounding)})()
    with pytest.raises(um.InputError, match=cause):
        um.make_precoder("msm", QPSK, dac=dac)


def test_a_dac_may_name_another_hull():
    class Eight(um.DAC):
        name, hull = "eight", um.Phases(8)

        def round(self, x):
            return um.quantize(x, 8)

    h, s = draw(QAM, 3, 16, 20)
    own, shipped = (um.make_precoder("msm", QAM, dac=dac)(h, s) for dac in (Eight(), "8phase"))
    torch.testing.assert_close(own, shipped)


def test_an_argument_of_ones_own_called_dac_keeps_its_default_with_phases():
    seen = []

    class Own(ZeroForcing):
        def forward(self, h, s, dac=None):
            seen.append(dac)
            return super().forward(h, s)

    class Told(ZeroForcing):
        def forward(self, h, s, *, dac):
            seen.append(dac)
            return super().forward(h, s)

    class Both(ZeroForcing):
        def forward(self, h, s, phases=4, *, dac):
            assert phases == dac.hull.phases
            return super().forward(h, s)

    with pytest.warns(UserWarning, match="keeps its default"):
        for kind in (Own, Told, Both):
            for dac in ("1bit", "8phase", "2bit"):
                um.make_precoder("unfolded", QAM, kind(), dac=dac)(*draw(QAM, 2, 8, 1))
    assert list(dict.fromkeys(seen)) == [None, um.Levels(2), um.Phases(4), um.Phases(8)]


def test_training_finds_the_drive_that_suits_the_levels(tmp_path, no_figures):
    source, dac = um.ChannelModel(antennas=64, users=8), um.Levels(3)
    stages = [um.Stage(um.ber_loss, steps=60, rate=0.05)]
    model = um.fit(ZeroForcing(drive=0.1), QAM, source, dac=dac, stages=stages, out=tmp_path).model
    assert model.drive.item() == pytest.approx(2 / (7 * MAX[3][0]), rel=0.2)


def test_the_commands_carry_the_dac_from_training_to_the_sweep(cli, no_figures, no_plots):
    size = "--antennas 12 --users 2"
    cli("fit --modulation 16qam --dac 2bit --layers 3 --steps 3 --out run", size)
    sweep = "ber --model run/best.ckpt --precoders unfolded --channels 2 --symbols 9 --power-db 9"
    assert "2bit DACs" in cli(sweep, size, "--out taken")
    cli(sweep, size, "--out named --dac 2bit")
    assert um.BERResult.load("taken").points == um.BERResult.load("named").points
    assert "dac" in cli("fit --resume run/last.ckpt --dac 3bit", status=2)


def test_precode_writes_what_the_precoder_sends(cli):
    h, s = draw(QAM, 2, 12, 30)
    np.save("h.npy", h[None].numpy())
    np.save("s.npy", s.numpy())
    files = "--channel-file h.npy --symbol-file s.npy --normalize none --out x.npz"
    cli("precode --modulation 16qam --precoder qzf --dac 3bit", files)
    written = np.load(Path("x.npz"))
    np.testing.assert_allclose(written["x"][0], um.make_precoder("qzf", QAM, dac="3bit")(h, s))
    assert written["dac"] == "3bit"


def test_a_dac_of_ones_own_needs_only_its_name_and_rounding():
    h, s = draw(QAM, 3, 32, 2000)
    x = um.make_precoder("qzf", QAM, dac=Ternary())(h, s)
    assert len(torch.view_as_real(x).unique()) == 3
    assert x.abs().square().mean() == pytest.approx(1, abs=0.03)
    assert Ternary().distortion == pytest.approx(0.1902, rel=0.01)  # Max's, for three levels


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: um.Levels(7), "bits"),
        (lambda: um.Levels(2.5), "bits"),
        (lambda: um.make_precoder("msm", QAM, phases=4, dac=um.Levels(2)), "not both"),
        (lambda: um.simulate_ber("msm", QAM, phases=8, dac=um.Phases(8)), "not both"),
        (lambda: um.fit(ZeroForcing(), QAM, phases=8, dac=um.Levels(2)), "not both"),
        (lambda: um.make_precoder("msm", QAM, dac=2), "must be a DAC"),
        (lambda: um.make_precoder("msm", QAM, dac=um.Unquantized()), "limited range"),
        (lambda: um.make_precoder("unfolded", QAM, dac=um.Unquantized()), "limited range"),
        (lambda: um.make_precoder("msm+flip", QAM, dac=um.Levels(2)), "phases"),
        (lambda: um.make_precoder("nl1p", QPSK, dac=um.Levels(2)), "1-bit"),
    ],
)
def test_what_is_not_supported_is_refused(call, cause):
    with pytest.raises(um.InputError, match=cause):
        call()
