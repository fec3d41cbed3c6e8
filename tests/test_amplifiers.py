"""Amplifiers, the rule for the power, and the metrics of what the antennas radiate."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import ndtr

import unfolded_msm as um
from unfolded_msm.reports import study

QPSK, QAM = um.PSK(4), um.QAM(16)
SOURCE = um.ChannelModel(antennas=16, users=3)
POWERS = ["sent_power", "busiest_antenna", "papr"]
WIDE = {"ofdm": um.OFDM(32, 8), "source": um.ChannelModel(antennas=16, users=3, taps=2)}


def sweep(precoders, modulation=QPSK, source=SOURCE, **options):
    size = {"channels": 4, "symbols": 120, "power_db": 6}
    return um.simulate_ber(precoders, modulation, source, **size | options)


@pytest.mark.parametrize(("back_off_db", "p"), [(3, 2), (0, 1), (-7.5, 0.5), (12, 9)])
def test_rapp_follows_its_formula_with_its_gradient(back_off_db, p):
    x = 2 * torch.randn(50, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    rapp, saturation = um.Rapp(back_off_db, smoothness=p), 10 ** (back_off_db / 20)
    expected = x / (1 + (x.abs() / saturation) ** (2 * p)) ** (1 / (2 * p))
    assert torch.allclose(rapp(x), expected, rtol=1e-12)
    assert torch.autograd.gradcheck(rapp, x[:4].requires_grad_())


def test_a_very_smooth_rapp_clips_and_is_finite_at_zero():
    x = torch.tensor([0, 0.5j, -30], requires_grad=True)
    sent = um.Rapp(back_off_db=20, smoothness=1e5)(x)
    sent.real.sum().backward()
    assert sent.tolist() == pytest.approx([0, 0.5j, -10], rel=1e-5)
    assert x.grad.tolist() == pytest.approx([1, 1, 0], abs=1e-5)
    assert um.Rapp(0, 1)(np.array([0, 0.75])).tolist() == pytest.approx([0, 0.6])
    assert repr(um.Rapp(-0.0)) == repr(um.Rapp(0))
    assert um.Rapp(3) == um.Rapp(3.0, 2)


@pytest.mark.parametrize(
    "link", [{}, {"dac": "2bit"}, {"receiver": "blind"}, {"receiver": "genie"}, WIDE], ids=str
)
def test_a_linear_amplifier_equals_a_change_of_power(link):
    def halved(x):
        return x.mul_(0.5)  # it has a copy

    names = ["zf", "qzf", "c2po"]
    amplified = sweep(names, QAM, amplifier=halved, power_db=[12, 18], gmi=True, **link)
    weaker = sweep(names, QAM, power_db=np.array([12, 18]) - 10 * np.log10(4), gmi=True, **link)
    for ours, theirs in zip(amplified.points, weaker.points, strict=True):
        assert (ours.ber, ours.gmi) == pytest.approx((theirs.ber, theirs.gmi), rel=1e-6)


def test_metrics_and_the_spectrum_see_the_amplified_x_and_the_rules_the_one_before():
    def mine(h, s, power):
        return um.make_precoder("qzf", QPSK, ofdm=WIDE["ofdm"])(h, s)

    def heard(block):
        spectrum = torch.fft.fft(block.x, dim=2, norm="ortho")[:, :, WIDE["ofdm"].indices]
        y = torch.einsum("bfmn,bsfn->bsfm", block.h, spectrum) * (block.power / 64) ** 0.5
        return (y - block.y).abs()

    metrics = ["sent_power", "aclr", heard]
    result = sweep({"mine": mine, "zf": "zf"}, amplifier=um.Rapp(0, 1), metrics=metrics, **WIDE)
    signs, zf = result.points
    assert signs.metrics["sent_power"].value == pytest.approx(0.5) and signs.one_bit
    assert zf.metrics["heard"].value < 1e-12
    assert (
        15
        < zf.metrics["aclr"].value
        < 30
        < sweep("zf", metrics="aclr", **WIDE).points[0].metrics["aclr"].value
    )
    assert "amplifier Rapp (0 dB back-off, p = 1)" in repr(result)


@pytest.mark.parametrize("link", [{"symbols": 7}, {"symbols": 2300}, WIDE], ids=str)
def test_the_power_metrics_are_those_of_all_of_a_channels_samples(link):
    sent = {}

    def keep(block):
        for h, x in zip(block.h, block.x, strict=True):
            sent.setdefault(complex(h.sum()), []).append(x.flatten(0, -2).numpy())
        return block.y.abs()

    def one_is_off(x):
        return x * (torch.arange(16) > 0)

    found = sweep("zf", amplifier=one_is_off, metrics=[*POWERS, keep], **link).points[0].metrics
    power = np.array([abs(np.concatenate(blocks)) ** 2 for blocks in sent.values()])
    papr = 10 * np.log10(power.max(1)[:, 1:] / power.mean(1)[:, 1:])
    expected = power.mean(), power.mean(1).max(1).mean(), papr.mean()
    assert [found[name].value for name in POWERS] == pytest.approx(expected)


def test_a_constant_envelope_has_its_share_and_no_peaks():
    signs, wiener = sweep(["qzf", "qwf"], metrics=POWERS).points
    assert [signs.metrics[name].value for name in POWERS] == pytest.approx([1, 1, 0])
    assert wiener.metrics["busiest_antenna"].value > 1.5 and wiener.metrics["papr"].value == 0
    assert sweep("zf", metrics="papr").metrics == ["papr"]


def test_a_users_metric_may_be_called_like_one_of_them():
    metrics = {"papr": lambda block: block.x.abs() + 6, "sent_power": "sent_power"}
    result = sweep("qzf", metrics=metrics)
    assert result.points[0].metrics["papr"].value == pytest.approx(7) and "PAPR" not in repr(result)
    with pytest.raises(um.InputError, match="rename it"):
        sweep("qzf", metrics={"papr_low": metrics["papr"], "papr": "papr"})


def scaled(factors, one_bit=False):
    def precoder(h, s, power):
        return um.quantize(s @ h.conj()) * factors

    precoder.one_bit = one_bit
    return {"mine": precoder}


@pytest.mark.parametrize("one_bit", [False, True])
@pytest.mark.parametrize("symbols", [1, 120])
def test_at_most_lets_antennas_be_switched_off(one_bit, symbols):
    half = scaled(torch.arange(16) % 2, one_bit)
    with pytest.raises(um.InputError, match="at-most"):
        sweep(half, symbols=symbols)
    result = sweep(half, symbols=symbols, power_rule="at-most", metrics=POWERS)
    (point,), silenced = result.points, lambda x: x * (torch.arange(16) % 2)
    assert [point.metrics[name].value for name in POWERS] == pytest.approx([0.5, 1, 0])
    assert point.ber == sweep(scaled(1), symbols=symbols, amplifier=silenced).points[0].ber
    assert point.dac == "1bit" and "power at most P" in repr(result)


@pytest.mark.parametrize("symbols", [1, 120])
def test_more_power_is_refused_under_either_rule_and_any_amplifier(symbols):
    with pytest.raises(um.InputError, match=r"of 1\.21; it must be at most 1 on"):
        sweep(scaled(1.1), symbols=symbols, power_rule="at-most", amplifier=lambda x: x / 2)
    with pytest.raises(um.InputError, match=r"of 1\.21; it must be 1 on .* itself$"):
        sweep(scaled(1.1), symbols=symbols)


def test_one_channels_slack_does_not_pay_for_anothers_excess():
    last = SOURCE.draw(4)[3]

    def controlled(h, s, power):
        return um.quantize(s @ h.conj()) * (1.1 if torch.equal(h, last) else 0.5)

    with pytest.raises(um.InputError, match=r"of 1\.21"):
        sweep({"mine": controlled}, power_rule="at-most")


def test_where_a_channel_has_too_few_vectors_for_that_the_run_says_so():
    with pytest.warns(UserWarning, match="under 100 symbols, some channels may exceed P"):
        sweep(scaled(0.5), power_rule="at-most", symbols=99)
    assert not sweep(scaled(0.5), power_rule="at-most", symbols=100).settings["warnings"]
    assert not sweep("zf", power_rule="at-most", symbols=99).settings["warnings"]


def test_at_most_takes_what_equal_takes_though_one_subcarrier_has_most_of_the_power():
    ofdm, source = um.OFDM(64, 48), um.ChannelModel(antennas=4, users=4, taps=8)

    def zero_forcing(h, s, power):
        filters, bins = h.pinverse(), h.new_zeros(len(s), 64, 4)
        bins[:, ofdm.indices] = torch.einsum("fnm,sfm->sfn", filters, s)
        return torch.fft.ifft(bins, dim=1, norm="ortho") * (64 * 4) ** 0.5 / filters.norm()

    size = {"ofdm": ofdm, "channels": 200, "symbols": 4, "power_db": 10}
    equal, at_most = (
        um.simulate_ber({"zf": zero_forcing}, um.QAM(16), source, power_rule=rule, **size)
        for rule in ("equal", "at-most")
    )
    assert at_most.points[0].ber == equal.points[0].ber


def test_a_short_run_is_tried_at_every_csi_error():
    def louder(h, s, power, extras):
        return um.quantize(s @ h.conj()) * (1 + extras["csi_error_std"])

    with pytest.raises(um.InputError, match=r"of 1\.69"):
        sweep({"mine": louder}, csi_error_std=[0, 0.3], symbols=10)


def test_a_zero_is_no_point_of_the_dacs():
    now_and_then = scaled(torch.arange(120 * 16).reshape(120, 16) % 7 > 0, one_bit=True)
    for precoder, dac in [(now_and_then, "1bit"), (scaled(torch.arange(16) % 2, True), "2bit")]:
        with pytest.raises(um.InputError, match="leaves the points"):
            sweep(precoder, dac=dac, power_rule="at-most")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"amplifier": 3}, "must be a function"),
        ({"amplifier": "rapp"}, "rapp@DB"),
        ({"amplifier": "rapp@3,0"}, "smoothness"),
        ({"amplifier": "rapp@300"}, "back_off_db"),
        ({"amplifier": um.Rapp}, "a function of x"),
        ({"amplifier": lambda x: x.abs()}, "complex"),
        ({"amplifier": lambda x: x[0]}, "as x is"),
        ({"amplifier": lambda x: x / 0}, "`amplifier` returned NaN"),
        ({"amplifier": lambda x: x.nothing}, "`amplifier` failed at test_amplifiers.py"),
        ({"amplifier": um.Rapp(3), "precoders": "bound"}, "and no amplifier"),
        ({"power_rule": "less"}, "equal, at-most"),
    ],
)
def test_a_mistake_gets_one_line(options, cause):
    with pytest.raises(um.InputError, match=cause) as caught:
        sweep(**{"precoders": "zf"} | options)
    assert "\n" not in str(caught.value)


def turning(x):
    return um.Rapp(1)(x) * (0.2j * x.abs().square()).exp()


def batch_of(modulation=QPSK, told=True, **settings):
    network = um.UnfoldedADMM(modulation, 1) if told else um.LearnedC2PO(modulation, 1)
    if settings.get("dac") == "ideal":
        network = um.UnfoldedNetwork(modulation, [torch.nn.Linear(1, 1)])
        network.uses_power = True
    settings = {"power_db": 5, "stages": [um.Stage(um.ber_loss, 1)]} | settings
    return next(iter(um.TrainingModule(network, modulation, SOURCE, **settings).train_dataloader()))


@pytest.mark.parametrize("dac", ["1bit", "2bit", "ideal"])
def test_a_loss_receives_through_the_gain_and_then_the_amplifier(dac):
    batch = batch_of(amplifier=turning, dac=dac)
    x = batch.link.dac.round(0.4 * batch.s @ batch.h.conj())
    y = turning(x / x.abs().square().mean((1, 2), keepdim=True).sqrt()) @ batch.h.mT
    assert torch.allclose(batch.receive(x), y, atol=1e-4)
    assert torch.allclose(batch.receive(torch.stack([-x, x]))[1], y, atol=1e-4)
    margins = um.margins(y, batch.s, QPSK).numpy() * (2 * float(batch.power) / 16) ** 0.5
    expected = -np.log(-np.log(ndtr(-margins).mean((1, 2, 3))))
    assert um.ber_loss(x, batch).tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("told", [False, True])
def test_in_the_loss_too_a_linear_amplifier_equals_a_change_of_power(told):
    amplified = batch_of(QAM, told, amplifier=lambda x: x / 10, power_db=25)
    plain = batch_of(QAM, told)
    x = plain.link.dac.project(0.3 * plain.s @ plain.h.conj())
    assert torch.allclose(um.ber_loss(x, amplified), um.ber_loss(x, plain), atol=1e-4)


def test_an_ideal_dacs_zero_has_a_loss_and_a_gradient():
    batch = batch_of(amplifier=turning, dac="ideal")
    x = (batch.s @ batch.h.conj() * (torch.arange(16) > 0)).requires_grad_()
    um.ber_loss(x, batch).sum().backward()
    assert x.grad.isfinite().all() and x.grad[..., 1:].abs().sum() > 0


def test_training_learns_to_undo_a_turn_and_resumes_only_with_it(tmp_path, no_figures):
    class Turned(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.angle = torch.nn.Parameter(torch.tensor(0.0))

        def forward(self, h, s):
            return s @ h.pinverse().mT * (1j * self.angle).exp()

    def fit(turn, **options):
        options |= {"dac": "ideal", "keep": "last", "validation_channels": 2, "progress": None}
        stages, amplifier = [um.Stage(um.ber_loss, 60, rate=0.05)], lambda x: x * np.exp(1j * turn)
        return um.fit(
            Turned(), QPSK, SOURCE, stages=stages, amplifier=amplifier, out=tmp_path, **options
        )

    run = fit(0.4)
    assert run.model.angle.item() == pytest.approx(-0.4, abs=0.05)
    assert run.validation.curve("unfolded")[2].ber < 0.1 * run.validation.curve("ci")[2].ber
    with pytest.raises(um.InputError, match="was trained with amplifier"):
        fit(0.3, resume=True)


def test_the_flags(cli, no_figures, no_plots):
    Path("my_amplifier.py").write_text("def half(x):\n    return x / 2\n")
    small = "--antennas 8 --users 2 --precoders qzf --channels 2 --metrics sent_power --power-db 0"
    assert "0.250 (0.250" in cli("ber", small, "--amplifier my_amplifier:half --power-rule at-most")
    assert "0.091 (0.091" in cli("ber", small, "--amplifier rapp@-10,1")
    said = cli("fit --antennas 8 --users 2 --layers 2 --steps 2 --amplifier rapp@1.5 --out run")
    assert "(1.5 dB back-off, p = 2)" in said and said.rstrip().endswith("--amplifier rapp@1.5")
    assert "1.5 dB back-off" in cli("fit --resume run --steps 3")
    assert "not rapp@2" in cli("fit --resume run --amplifier rapp@2", status=2)
    Path("a.yaml").write_text("amplifier: my_amplifier:half")
    assert "never causes an import" in cli("fit --config a.yaml", status=2)


def test_the_study_scores_each_best_back_off_on_other_draws_at_one_saturation_power():
    runs = []

    def small(folder, precoders, modulation, seed, amplifier, **options):
        precoders = dict.fromkeys(precoders, "qzf") if isinstance(precoders, list) else precoders
        assert amplifier(torch.tensor(1e4j)).item() == pytest.approx(1j)
        found = sweep(precoders, seed=seed, amplifier=amplifier, symbols=20, power_db=[4, 24])
        runs.append((seed, float(amplifier(torch.tensor(1.0))), found.points))
        return found

    result = study.saturated(small)
    tuning, scored = runs[1:16], runs[16:18]
    assert {seed for seed, *_ in tuning} == {2025} and {seed for seed, *_ in scored} == {2024}
    for at, (_, drive, points) in enumerate(scored):
        assert drive == min(tuning, key=lambda run: run[2][at].ber)[1]
        assert result.curve("zf")[at] == points[at]
    header, _, *rows = study._saturation_powers(result).splitlines()
    assert header.endswith("| 1e-02 | 1e-03 | 1e-04 |")
    assert rows[-2].endswith(f"| {result.power_for('zf', 1e-4)} |") and "dB" in rows[-2][-8:]


@pytest.mark.parametrize("rule", ["equal", "at-most"])
def test_the_power_may_be_off_by_one_per_cent(rule):
    assert sweep(scaled(1.009**0.5), power_rule=rule).points
    with pytest.raises(um.InputError, match=r"of 1\.011"):
        sweep(scaled(1.011**0.5), power_rule=rule)


def test_a_short_run_that_looks_off_by_chance_is_tried_until_that_is_clear():
    lengths = []

    def uneven(h, s, power):
        """Loud in the run and at the trial's start, and of mean power one over 100 vectors."""
        lengths.append(len(s))
        return h.new_full((len(s), 32, 16), (1.1 if len(lengths) <= 2 else 0.985) ** 0.5)

    assert sweep({"mine": uneven}, channels=1, symbols=1, **WIDE).points
    assert lengths == [1, 13, 13]  # 100 symbols a user at a time, on 8 subcarriers
