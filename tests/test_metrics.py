"""Metrics, run times, estimators and the choice of the weights to keep."""

import csv
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import unfolded_msm as um

QPSK, QAM = um.PSK(4), um.QAM(16)
SMALL = um.ChannelModel(antennas=16, users=3)
OWN = """
import torch

def peak(block):
    return block.x.abs().square().amax(-1)

def noisy(h, generator):
    return h + 0.3 * torch.randn(h.shape, dtype=h.dtype, generator=generator)
"""


def run(precoders="zf", modulation=QPSK, source=SMALL, **options):
    defaults = {"power_db": [0, 6], "channels": 6, "symbols": 50}
    return um.simulate_ber(precoders, modulation, source, **defaults | options)


def peak(block):
    return block.x.abs().square().amax(-1)


def noisy(h, generator):
    return h + 0.3 * torch.randn(h.shape, dtype=h.dtype, generator=generator)


class Scaled(torch.nn.Module):
    """Zero forcing, turned by an angle that it learns."""

    def __init__(self):
        super().__init__()
        self.angle = torch.nn.Parameter(torch.tensor(0.0))

    def forward(self, h, s):
        return torch.exp(1j * self.angle) * s @ h.pinverse().mT


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"modulation": QAM, "symbols": 1300},
        {"modulation": QAM, "receiver": "blind", "symbols": 1300},
        {"modulation": QAM, "ofdm": um.OFDM(16, 10), "symbols": 7, "csi_error_std": 0.2},
        {"modulation": um.Constellation([-3, -1, 1, 3], [0, 1, 3, 2]), "dac": "2bit"},
    ],
    ids=["psk", "blocks", "blind", "ofdm", "levels"],
)
def test_a_block_holds_what_was_sent_and_scored(options):
    ofdm, bits = options.get("ofdm"), options.get("modulation", QPSK).bits

    def mismatch(block):
        x = block.x[:, :, None]
        if ofdm:
            x = torch.fft.fft(block.x, dim=2, norm="ortho")[:, :, ofdm.indices] * (10 / 16) ** 0.5
        y = torch.einsum("bfmn,bsfn->bsfm", block.h.reshape(len(x), -1, 3, 16), x)
        return (y.reshape(block.s.shape) * (block.power / 16) ** 0.5 - block.y).abs()

    metrics = {"errors": lambda block: block.bit_errors / bits, "mismatch": mismatch}
    for point in run(["qzf", "wf"], metrics=metrics, **options).points:
        assert point.metrics["errors"].value == pytest.approx(point.ber, rel=1e-6)
        assert point.metrics["mismatch"].value < 1e-6


def test_a_metrics_interval_is_students_over_the_channels():
    h = SMALL.draw(6, 1)
    metrics = {"corner": lambda block: block.h[:, 0, 0].real}
    found = run(source=um.load_channels(h, normalize="none"), metrics=metrics).points[0].metrics
    values = h[:, 0, 0].real.double().numpy()
    expected = values.mean(), *stats.t.interval(0.95, 5, values.mean(), stats.sem(values))
    assert found["corner"][:3] == pytest.approx(expected, rel=1e-5)


def test_a_metric_that_writes_to_its_block_changes_no_other_figure():
    def vandal(block):
        return sum(getattr(block, name).zero_().abs().sum((1, 2)) for name in ("h", "s", "x", "y"))

    both = run("qzf", metrics={"vandal": vandal, "peak": peak})
    assert [p.ber for p in both.points] == [p.ber for p in run("qzf").points]
    assert both.points[0].metrics["peak"].value == pytest.approx(1)


@pytest.mark.parametrize("symbols", [50, 2100])
def test_the_worst_users_ber_is_that_of_the_weakest_on_each_channel(symbols):
    gains = np.array([[1.0, 0.5, 2.0], [0.7, 1.5, 1.0]])
    source = um.load_channels(np.stack([np.diag(g) * 1j for g in gains]), normalize="none")
    options = {"channels": 2, "symbols": symbols, "metrics": "worst_user_ber"}
    for point in run({"direct": lambda h, s, power: s / 1j}, source=source, **options).points:
        expected = stats.norm.sf(gains.min(1) * np.sqrt(10 ** (point.power_db / 10) / 3)).mean()
        assert point.metrics["worst_user_ber"].value == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("below", "above"), [(0.01, 0.001), (0.002, 0.05)])
def test_aclr_is_the_band_over_its_worse_neighbour(below, above):
    def tones(h, s, power):
        spectrum = torch.zeros(len(s), 32, 16, dtype=h.dtype)
        # The band is 2 to 8. Bins -6 and 16 lie just outside its neighbours.
        for index, share in {2: 0.5, 5: 0.5, -5: below, 15: above, -6: 0.3, 16: 0.3}.items():
            spectrum[:, index] = share**0.5
        x = torch.fft.ifft(spectrum, dim=1)
        return x / x.abs().square().mean().sqrt()

    result = run({"tones": tones}, ofdm=um.OFDM(32, [2, 3, 4, 8]), symbols=2, metrics=["aclr"])
    expected = -10 * np.log10(max(below, above))
    assert result.points[0].metrics["aclr"][:3] == pytest.approx([expected] * 3, abs=1e-3)


def test_metrics_survive_resuming_and_any_number_of_workers(tmp_path, no_plots):
    options = {"metrics": [peak, "worst_user_ber"], "symbols": 1100, "estimator": noisy}
    run(out=tmp_path, channels=2, workers=2, **options)
    resumed = run(out=tmp_path, **options)
    assert list(resumed.points[0].metrics) == ["worst_user_ber", "peak"]
    assert resumed.points == run(workers=1, **options).points
    assert um.BERResult.load(tmp_path) == resumed


def test_the_command_gives_each_metric_a_table_columns_and_a_plot(cli):
    Path("measures.py").write_text(OWN)
    sweep = "ber --modulation qpsk --antennas 16 --users 3 --channels 6 --symbols 50 --out out"
    own = "--metrics measures:peak worst_user_ber --estimator measures:noisy"
    printed = cli(sweep, own, "--precoders zf --power-db 0 6")
    expected = run(metrics=[peak, "worst_user_ber"], estimator=noisy).points[1]
    row = list(csv.DictReader(Path("out/ber.csv").read_text().splitlines()))[1]
    for name, estimate in expected.metrics.items():
        cells = [float(row[name + end]) for end in ("", "_low", "_high")]
        assert cells == pytest.approx(estimate[:3])
        assert all(Path(f"out/{name}.{kind}").stat().st_size for kind in ("png", "pdf", "tex"))
    assert f"{expected.metrics['peak'].value:.4g}" in printed
    assert f"{expected.metrics['worst_user_ber'].value:.2e}" in printed


def test_a_plot_shows_the_metric_and_its_name_stays_text(tmp_path):
    name = r"=$\bad{ 50%_../x"
    result = run(metrics={name: lambda block: -block.y.abs()})
    axes = result.plot(metric=name).axes[0]
    assert list(axes.lines[0].get_ydata()) == [p.metrics[name].value for p in result.points]
    assert axes.get_yscale() == "linear"
    result.save(tmp_path)
    assert f"'{name}" in next(csv.reader((tmp_path / "ber.csv").read_text().splitlines()))
    assert r"\bad" not in (tmp_path / "bad_50___x.tex").read_text()


def test_the_time_per_vector_is_that_of_the_precoders_own_calls(monkeypatch):
    """On a clock that only the precoders move."""
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def taking(seconds):
        def precoder(h, s, power):
            clock[0] += seconds * len(s)
            return um.quantize(s @ h.conj())

        return precoder

    for modulation in (QPSK, QAM):  # with pilots too
        result = run({"slow": taking(3.0), "fast": taking(0.5)}, modulation, workers=1)
        assert [p.seconds_per_vector for p in result.points] == pytest.approx([3, 3, 0.5, 0.5])


def test_precoders_see_the_estimate_and_the_signal_crosses_the_true_channel():
    def turned(h, generator):
        return h * 1j

    for point in run(estimator=turned).points:  # one of each symbol's two bits is wrong
        assert point.ber == pytest.approx(0.5, abs=1e-6)
    options = {"channels": 300, "power_db": 6}
    own, shipped = run(estimator=noisy, **options), run(csi_error_std=0.3, **options)
    assert shipped.points[0].ber_low < own.points[0].ber < shipped.points[0].ber_high
    assert own.points[0].ber_low > 2 * run(**options).points[0].ber


def test_an_estimators_generator_differs_between_channels_and_seeds_only():
    def draws(**options):
        seen = set()
        run(estimator=lambda h, rng: seen.add(torch.rand((), generator=rng).item()) or h, **options)
        return seen

    assert len(draws()) == 6
    assert draws() == draws(symbols=2500, precoders=["zf", "wf"])
    assert not draws() & draws(seed=1)


def test_an_estimator_that_ignores_its_generator_is_warned_of():
    with torch.random.fork_rng(), pytest.warns(UserWarning, match="global generator"):
        run(estimator=lambda h, _: h + 0.1 * torch.randn_like(h))


@pytest.mark.parametrize(("name", "edit"), [("estimator", "0.3"), ("keep", "amax")])
def test_the_command_does_not_resume_with_an_edited_function(cli, no_figures, name, edit):
    def fit(source, *flags, status=0):
        Path(f"{name}_own.py").write_text(source)
        sys.modules.pop(f"{name}_own", None)
        own = f"--{name} {name}_own:{'noisy' if name == 'estimator' else 'peak'}"
        return cli("fit --layers 1 --antennas 8 --users 2 --out run", own, *flags, status=status)

    fit(OWN, "--steps 2")
    fit(OWN, "--steps 3 --resume run")
    edited = OWN.replace(edit, {"0.3": "0.55", "amax": "sum"}[edit])
    assert f"trained with {name}" in fit(edited, "--steps 4 --resume run", status=2)


def test_a_training_learns_to_undo_its_estimator(tmp_path, no_figures):
    stages = [um.Stage(um.ber_loss, steps=60, rate=0.1)]
    options = {"dac": um.Unquantized(), "stages": stages, "out": tmp_path}
    run = um.fit(Scaled(), QPSK, SMALL, estimator=lambda h, _: h * np.exp(0.5j), **options)
    assert run.model.angle.item() == pytest.approx(0.5, abs=0.05)
    assert run.validation.curve("unfolded")[1].ber < 0.1 * run.validation.curve("ci")[1].ber


def test_keep_chooses_the_weights(tmp_path, no_figures):
    """Each step turns the points further from their symbols."""

    def turn(x, batch):
        return -(batch.receive(x) / batch.s).angle().mean()

    def off_by_a_fifth(block):
        return ((block.y / block.s).angle() - 0.2).abs()

    def kept(keep, out):
        options = {"stages": [um.Stage(turn, 40, 0.02)], "dac": "ideal", "out": tmp_path / out}
        run = um.fit(Scaled(), QPSK, SMALL, keep=keep, **options)
        return run.step, run.model.angle.item()

    with pytest.warns(UserWarning, match="No step improved"):
        assert kept("best", "best") == (0, 0)
    assert kept("last", "last")[0] == 40
    step, angle = kept(off_by_a_fifth, "own")
    assert step < 40
    assert angle == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"metrics": ["crest"]}, "unknown metric"),
        ({"metrics": {"ber": peak}}, "rename it"),
        ({"metrics": {"a b": peak, "a/b": peak}}, "rename it"),
        ({"metrics": {"one": 1}}, "function"),
        ({"metrics": {"mean": lambda block: block.x.abs().mean()}}, "first axis"),
        ({"metrics": {"complex": lambda block: block.x}}, "real tensor"),
        ({"metrics": {"nan": lambda block: block.x.real * np.nan}}, "NaN"),
        ({"metrics": ["aclr"]}, "OFDM only"),
        ({"metrics": ["aclr"], "ofdm": um.OFDM(16, 8)}, "room for both neighbours"),
        ({"estimator": 0.1}, "function"),
        ({"estimator": lambda h, _: h.mT}, "as h is"),
        ({"estimator": lambda h, _: h / 0}, "infinite"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises(um.InputError, match=cause):
        run(**options)


def test_a_metric_may_be_called_like_a_count_unless_the_counts_are_asked_for():
    own = {"setup_multiplications": lambda block: block.x.abs().square()}
    size = {"channels": 2, "symbols": 3, "power_db": 0}
    (point,) = um.simulate_ber("qzf", um.PSK(4), metrics=own, **size).points
    assert point.metrics["setup_multiplications"].value == pytest.approx(1)
    own["multiplications"] = "multiplications"
    with pytest.raises(um.InputError, match="already called like the metric setup_multiplications"):
        um.simulate_ber("qzf", um.PSK(4), metrics=own, **size)
