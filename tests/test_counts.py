"""Multiplications, against counts by hand."""

import csv
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import unfolded_msm as um

PSK16 = um.PSK(16)
SIZES = [(128, 16), (48, 5)]


def sweep(precoders, antennas=12, users=3, modulation=PSK16, **options):
    source = um.ChannelModel(antennas=antennas, users=users)
    asked = {"power_db": 10, "channels": 2, "symbols": 3, "metrics": ["multiplications"]}
    return um.simulate_ber(precoders, modulation, source, **asked | options)


def counts(*arguments, **options):
    """For a vector, and for a channel."""
    metrics = sweep(*arguments, **options).points[0].metrics
    return metrics["multiplications"].value, metrics[SET_UP].value


SET_UP = "setup_multiplications"


@pytest.mark.parametrize(("n", "m"), SIZES)
def test_zero_forcing(n, m):
    svd, product, scaling = 4 * (3 * n * m**2 + 10 * m**3), 4 * n * m**2, 12 * m * n
    vector, channel = counts("zf", n, m)
    assert vector == 4 * m * n
    assert channel == pytest.approx(svd + product + scaling, rel=0.03)


@pytest.mark.parametrize(("n", "m"), SIZES)
@pytest.mark.parametrize(("name", "k"), [("c2po", 24), ("c2po@5", 5)])
def test_c2po(n, m, name, k):
    step = 8 * m * n + 2 * n + 10 * m  # two products, the push, and the part along s
    assert counts(name, n, m)[0] == pytest.approx(k * step + 8 * m * n + 6 * n, rel=0.03)


@pytest.mark.parametrize(("n", "m"), SIZES)
@pytest.mark.parametrize(("name", "k"), [("unfolded", 14), ("unfolded@4", 4)])
def test_unfolded(n, m, name, k):
    layer, start = 8 * m * n + 10 * n + 25 * m, 4 * m * n + 4 * m**2 + 8 * n
    assert counts(name, n, m)[0] == pytest.approx(k * layer + start, rel=0.03)


@pytest.mark.parametrize(("t", "f"), [(64, 20), (16, 16)])
def test_c2po_with_ofdm(t, f):
    n, m, k = 32, 4, 24
    one_way = 4 * f * m * n + n * 2 * t * math.log2(t)
    whole = (2 * k + 2) * one_way + k * (2 * t * n + 10 * f * m)
    assert f * counts("c2po", n, m, ofdm=um.OFDM(t, f))[0] == pytest.approx(f * whole, rel=0.05)


@pytest.mark.parametrize(
    ("n", "m", "margin", "set_up"), [(128, 16, 1.05, 0.05), (48, 5, 1.075, 0.1)]
)
def test_the_exports_readme_has_the_same_counts(cli, n, m, margin, set_up):
    """The C code differs in its work for each antenna and user, which weighs on a small array."""
    cli(f"export --model 16psk --antennas {n} --users {m} --out c")
    text = Path("c/README.md").read_text().replace(",", "")
    vector, channel = counts("unfolded", n, m)
    *products, others = map(int, re.findall(r"times .* \| (\d+) \|", text))
    assert sum(products) < vector < sum(products) + others < vector * margin
    assert int(re.search(r"about (\d+) real", text)[1]) == pytest.approx(channel, rel=set_up)


def matched(h, s):
    return s @ h.conj()


A = torch.eye(6, dtype=torch.complex128) + 0.1
# What each adds to the matched filter's 144, for x of 12 complex entries.
EXTRAS = {
    "a real factor": (lambda x: 0.5 * x, 24),
    "a complex factor": (lambda x: 0.5j * x, 48),
    "in place": (lambda x: x.mul_(3), 24),
    "a real divisor": (lambda x: x / 3, 24),
    "a complex divisor": (lambda x: x / (x + 9), 96),
    "a mask": (lambda x: x * (x.real > -99), 0),
    "sums and signs": (lambda x: torch.complex((x.real + 1).tanh(), x.imag.sign()), 0),
    "a cube": (lambda x: x + x.real**3, 24),
    "a modulus": (lambda x: x + x.abs(), 24),
    "a scaled sum": (lambda x: torch.add(x, x, alpha=2.0), 24),
    "a norm": (lambda x: x + x.norm(dim=-1, keepdim=True), 24),
    "an einsum": (lambda x: torch.einsum("...n,nk->...k", x, torch.block_diag(A, A).to(x)), 576),
    "an FFT of 4": (lambda x: torch.fft.fft(x.unflatten(-1, (3, 4))).flatten(-2), 3 * 2 * 4 * 2),
    "a solve": (
        lambda x: torch.linalg.solve(A.to(x), x.reshape(-1, 6).T).T.reshape(x.shape),
        2 * 4 * 36,
    ),
    "a vector alone": (lambda x: torch.stack([v @ torch.block_diag(A, A).to(x) for v in x]), 576),
    "least squares": (
        lambda x: torch.linalg.lstsq(A.to(x), x.reshape(-1, 6).T).solution.T.reshape(x.shape),
        2 * 4 * 54,
    ),
    "distances": (lambda x: x + torch.cdist(x.real, x.real.new_ones(5, 12)).sum(-1, True), 60),
    "a pooled mean": (
        lambda x: x + x.real.scatter_reduce(-1, x.real.long().zero_(), x.imag, "mean"),
        12,
    ),
    "a convolution": (
        lambda x: (
            x
            + nn.functional.conv1d(
                x.real.reshape(-1, 1, 12), x.real.new_ones(1, 1, 3), padding=1
            ).reshape(x.shape)
        ),
        36,
    ),
}


@pytest.mark.parametrize("name", EXTRAS)
def test_each_operation_follows_the_convention(name):
    extra, count = EXTRAS[name]

    def precoder(h, s, power):
        x = extra(matched(h, s))
        return torch.complex(x.real.sign(), x.imag.sign()) * 0.5**0.5

    assert counts({"mine": precoder})[0] == 144 + count + 24


@pytest.mark.parametrize(
    ("factor", "count"),
    [
        (torch.linalg.cholesky, 4 * 6**3 / 6),
        (torch.linalg.inv, 4 * 6**3),
        (torch.linalg.det, 4 * 6**3 / 3),
        (torch.linalg.eigvalsh, 4 * 6**3 * 2 / 3),
        (torch.linalg.eigh, 4 * 6**3 * 4.5),
        (torch.linalg.svdvals, 4 * 6**3 * 2),
        (torch.linalg.qr, 4 * 6**3 * 4 / 3),
    ],
)
def test_a_factorisation_is_set_up(factor, count):
    def precoder(h, s, power):
        factor(A)
        return um.quantize(matched(h, s))

    assert counts({"mine": precoder})[1] == pytest.approx(count)


def test_a_users_module_needs_no_help():
    class Mine(nn.Module):
        def __init__(self):
            super().__init__()
            self.mix = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 2))

        def forward(self, h, s):
            return torch.view_as_complex(self.mix(torch.view_as_real(matched(h, s)).float()))

    rounding = counts({"f": lambda h, s, power: um.quantize(matched(h, s))})[0] - 144
    assert counts({"mine": Mine()}) == (144 + 12 * 32 + rounding, 0)


def test_work_that_varies_has_an_interval():
    fixed, varied = (
        p.metrics["multiplications"]
        for p in sweep(["unfolded", "unfolded+flip"], 64, 8, channels=8).points
    )
    assert fixed.low == fixed.value == fixed.high
    assert fixed.value < varied.low < varied.value < varied.high


def test_a_search_costs_more_than_its_first_try():
    flips, search = (counts(f"unfolded+{name}", 16, 4)[0] for name in ("flip", "search4"))
    assert 1.5 * flips < search < 4.5 * flips


def test_a_cache_that_copies_would_share_makes_the_count_unknown():
    kept = {}

    def last_only(h, s, power):
        if not torch.equal(kept.get("h", 0 * h), h):
            kept.update(h=h, inverse=torch.linalg.pinv(h))
        return um.quantize(s @ kept["inverse"].T)

    assert "other work when a call is repeated" in repr(sweep({"mine": last_only}))


def test_numpy_is_unknown_and_never_zero(tmp_path):
    def in_numpy(h, s, power):
        return um.quantize(torch.from_numpy(np.asarray(s) @ np.asarray(h).conj()))

    result = sweep({"mine": in_numpy, "zf": "zf"})
    assert "multiplications of mine are unknown: it computes outside torch" in repr(result)
    assert "multiplications" not in result.points[0].metrics
    assert re.search(r"unknown +144", repr(result))
    assert "& unknown & unknown &" in result.latex()
    result.save(tmp_path)
    with (tmp_path / "ber.csv").open() as file:
        assert [row["multiplications"] for row in csv.DictReader(file)] == ["unknown", "144"]


def test_a_table_of_costs_alone():
    table = sweep(["zf", "bound"]).latex(measure="multiplications")
    assert re.search(r"\{zf, ideal DACs\} & 144 & [\d,]+ & [\d,.]+ \\", table)
    assert "dB" not in table
