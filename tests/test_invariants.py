"""What holds for every precoder, metric and link."""

import time

import numpy as np
import pytest
import recorded
import torch
from conftest import draw

import unfolded_msm as um
from unfolded_msm.results.measures import SHOWN

pytestmark = pytest.mark.filterwarnings("ignore:(?!.*in place of its kernel)")


def names_for(modulation, options):
    for name in recorded.NAMES:
        try:
            um.make_precoder(name, modulation, **options)
        except um.InputError:
            continue
        yield name


@pytest.mark.parametrize("link", ["16psk, 8 phases", "64qam, 2 bits", "16apsk, ideal"])
def test_every_precoder_sends_unit_power_at_each_power_of_a_sweep(link):
    modulation, source, _, options = recorded.LINKS[link]
    size = {"channels": 2, "symbols": 400, "power_db": [-10, 8, 30]}
    metrics = {"power": lambda block: block.x.abs().square()}
    names = list(names_for(modulation, options))
    result = um.simulate_ber(names, modulation, source, metrics=metrics, **size | options)
    powers = {(p.precoder, p.power_db): p.metrics["power"].value for p in result.points}
    assert powers == pytest.approx(dict.fromkeys(powers, 1), abs=0.12)


@pytest.mark.parametrize("link", ["16qam, one user", "64qam, 2 bits", "16apsk, ideal"])
def test_a_point_does_not_depend_on_the_other_powers_of_its_sweep(link):
    modulation, source, _, options = recorded.LINKS[link]
    size = options | {"channels": 1, "symbols": 30, "workers": 1}
    names = list(names_for(modulation, options))
    both, alone = (
        um.simulate_ber(names, modulation, source, power_db=powers, **size)
        for powers in ([-5, 12], [12])
    )
    assert [p.ber for p in both.points[1::2]] == pytest.approx([p.ber for p in alone.points])


def test_every_value_lies_inside_its_interval():
    results = [recorded.swept(link, ["qzf", "wf"]) for link in recorded.SWEEPS]
    wide = {"ofdm": um.OFDM(8, 6), "channels": 3, "symbols": 9, "power_db": [-8, 20], "ldpc": 0.5}
    wide["metrics"] = ["sent_power", "busiest_antenna", "papr"]
    results.append(um.simulate_ber(["msm", "zf"], um.PSK(4), recorded.model(8, 2, taps=2), **wide))
    assert {name for result in results for name in result.metrics} > SHOWN.keys() - {"ber"}
    for point in (point for result in results for point in result.points):
        rates = [
            (point.ber, point.ber_low, point.ber_high),
            (point.ser, point.ser_low, point.ser_high),
        ]
        for value, low, high, *_ in [*rates, *point.metrics.values()]:
            assert low <= value <= high, point


@pytest.mark.parametrize("suffix", ["+flip", "+search2", "+descent"])
def test_a_refinement_is_timed_with_its_base(monkeypatch, suffix):
    """On a clock that only the base moves, by 3 s for each vector that it is given."""
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    precode = type(um.make_precoder("qzf", um.PSK(4))).precode

    class Slow(um.Precoder):
        one_bit, uses_power = True, False

        def precode(self, h, s, power):
            clock[0] += 3 * s[..., 0].numel()
            return precode(um.make_precoder("qzf", self.modulation), h, s, power)

    monkeypatch.setattr(recorded, "Slow", Slow, raising=False)
    names, size = ["recorded:Slow", f"recorded:Slow{suffix}"], {"channels": 2, "symbols": 10}
    result = um.simulate_ber(names, um.PSK(4), recorded.model(8, 2), power_db=3, workers=1, **size)
    base, refined = (point.seconds_per_vector for point in result.points)
    assert base == pytest.approx(3)
    assert refined == pytest.approx(3) if suffix == "+flip" else refined >= 3


@pytest.mark.parametrize("seed", range(3))
def test_descent_keeps_its_flips_where_they_help(seed):
    """For PSK they always do, so a further flip finds nothing. Without them, it finds much."""
    psk = um.PSK(8)
    h, s = draw(psk, 6, 30, 200, seed)
    descended = um.make_precoder("qzf+descent", psk)
    x = descended(h, s, 30.0)

    def errors(x):
        margins = um.margins(x @ h.mT, s if x.ndim == 2 else s[:, None], psk)
        return torch.special.erfc(margins).flatten(-2).sum(-1)

    flips = torch.view_as_real(x).flatten(1)[:, None] * (1 - 2 * torch.eye(60))
    best = errors(torch.view_as_complex(flips.unflatten(-1, (30, 2)))).amin(1)
    assert (best < 0.99 * errors(x)).double().mean() < 0.03


def test_an_estimator_draws_anew_for_each_channel_step_and_process_of_a_training():
    psk, stages = um.PSK(4), [um.Stage(um.ber_loss, 5)]
    options = {"stages": stages, "estimator": recorded.noisy}
    data = um.TrainingModule(um.UnfoldedMSM(psk, 1), psk, recorded.model(64, 8), **options).data
    drawn = [data.batch(step, rank) for step in range(5) for rank in range(2)]
    errors = torch.cat([(batch.estimate - batch.h).flatten(1) for batch in drawn]).numpy()
    assert abs(np.corrcoef(errors) - np.eye(40)).max() < 0.2
    assert errors.std() == pytest.approx(0.1, rel=0.02)
