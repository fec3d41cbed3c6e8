"""Each channel meets its own extras, wherever a user's code runs."""

from functools import partial

import numpy as np
import pytest
import torch
from conftest import draw
from torch import nn

import unfolded_msm as um

QPSK, QAM = um.PSK(4), um.QAM(16)
STDS = [0.0, 0.25]


class Tagged:
    """Its extras are a copy of each channel, so that any mix-up shows."""

    antennas, users = 12, 2

    def __init__(self, band=(), scale=1):
        self.band, self.scale = band, scale

    def draw(self, count, seed):
        rng = torch.Generator().manual_seed(seed)
        h = torch.randn(count, *self.band, 2, 12, dtype=torch.complex128, generator=rng)
        return h, {"true": self.scale * h, "index": np.arange(count)}


def estimator(h, generator, extras):
    assert torch.equal(h, extras["true"])
    variance = 0.01 + 0.03 * torch.rand((), generator=generator).item()
    estimate = h + variance**0.5 * torch.randn(h.shape, dtype=h.dtype, generator=generator)
    return estimate, {"estimate": estimate, "variance": variance}


def check(h, extras):
    """For one channel. +search moves it by about a quarter of what sets two channels apart."""
    assert extras["true"].dtype == h.dtype and extras["index"].dtype == torch.int64
    assert extras["variance"].dtype == extras["csi_error_std"].dtype == h.real.dtype
    error = float((h - extras["estimate"]).abs().square().mean().sqrt())
    assert abs(error - float(extras["csi_error_std"])) < 0.2
    assert not torch.equal(h, extras["true"])


def function(h, s, power, extras):
    check(h, extras)
    x = torch.einsum("s...m,...mn->s...n", s, extras["true"].conj())
    extras["true"].zero_()  # its own copy
    return um.quantize(torch.fft.ifft(torch.fft.ifftshift(x, 1), dim=1) if h.ndim == 3 else x)


function.one_bit = True


class Class(um.Precoder):
    one_bit, uses_power = True, False

    def precode(self, h, s, power, extras):
        each = ({name: value[at] for name, value in extras.items()} for at in range(len(h)))
        return torch.stack(
            [function(*one, power, told) for *one, told in zip(h, s, each, strict=True)]
        )


class Module(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(1.0))

    def forward(self, h, s, extras):
        assert len(extras["true"]) == len(h)
        for at, one in enumerate(h):
            check(one, {name: value[at] for name, value in extras.items()})
        return self.scale * s @ extras["true"].conj()


class Layer(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = Module()

    def forward(self, x, problem):
        return self.inner(problem.h, problem.s, problem.extras)


class Silent(um.UnfoldedNetwork):
    """Its forward knows nothing of the extras."""

    def __init__(self, modulation):
        super().__init__(modulation, [Layer()])

    def forward(self, h, s):
        return super().forward(h, s)


def own_channel(block):
    assert torch.equal(block.extras["true"], block.h)
    block.extras["true"].zero_()
    return block.extras["index"] + 1000 * block.extras["csi_error_std"]


def informed(h, s, power):
    return um.quantize(s @ h.conj())


def tagged_sweep(**options):
    precoders = {"function": function, "class": Class, "module": Module(), "layer": Silent(QPSK)}
    precoders["loop"] = loop = um.UnfoldedNetwork(QPSK, [Layer()])
    # These pass nothing on.
    precoders["around a loop"] = lambda h, s, power: um.quantize(loop(h, s))
    precoders["around a class"] = lambda h, s, power: Class(QPSK)(h, s)
    size = {"channels": 7, "symbols": 20, "power_db": [0, 5], "csi_error_std": STDS} | options
    size |= {"estimator": estimator, "metrics": [own_channel]}
    return um.simulate_ber(precoders, QPSK, Tagged(), **size)


def assert_each_met_its_own(result):
    """They all precode on the true channel, so they do as well as with perfect knowledge."""
    size = {name: result.settings[name] for name in ("channels", "symbols", "power_db")}
    perfect = um.simulate_ber({"perfect": informed}, QPSK, Tagged(), **size).points
    for point in result.points:
        assert point.ber == pytest.approx(perfect[point.power_db > 0].ber, rel=1e-9)
        mean = (size["channels"] - 1) / 2 + 1000 * point.csi_error_std
        assert point.metrics["own_channel"].value == pytest.approx(mean)


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize(("channels", "symbols"), [(70, 1), (7, 300), (3, 1000), (3, 2100)])
def test_each_channel_meets_its_own_for_any_block_length_and_workers(channels, symbols, workers):
    assert_each_met_its_own(tagged_sweep(channels=channels, symbols=symbols, workers=workers))


def test_and_where_a_source_is_drawn_in_parts(monkeypatch):
    monkeypatch.setattr("unfolded_msm.link.sources._CHUNK", 3 * 24)
    result = tagged_sweep(csi_error_std=0)
    assert result.points[0].metrics["own_channel"].value == pytest.approx(6 / 7)


@pytest.mark.parametrize(("symbols", "stop"), [(300, 4), (2100, 4)])
def test_and_after_a_resume(tmp_path, symbols, stop, no_plots):
    def interrupt(done, _):
        if done == stop:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tagged_sweep(symbols=symbols, out=tmp_path, progress=interrupt)
    done = []
    result = tagged_sweep(symbols=symbols, out=tmp_path, progress=lambda at, _: done.append(at))
    assert done[0] == stop
    assert_each_met_its_own(result)


def test_other_extras_are_another_run(tmp_path, no_plots):
    um.simulate_ber("zf", QPSK, Tagged(), channels=2, out=tmp_path)
    with pytest.raises(um.InputError, match="other channels or extras"):
        um.simulate_ber("zf", QPSK, Tagged(scale=2), channels=2, out=tmp_path)


@pytest.mark.parametrize("base", ["function", "Class"])
@pytest.mark.parametrize(
    ("suffix", "modulation", "link"),
    [
        ("+flip", QAM, {}),
        ("+search4", QPSK, {}),
        ("+descent", QAM, {}),
        ("", QPSK, {"ofdm": um.OFDM(4, 4)}),
    ],
)
def test_refinements_and_ofdm_pass_them_on(base, suffix, modulation, link):
    name, source = f"test_extras:{base}{suffix}", Tagged((4,) if link else ())
    if link and base == "Class":
        name = {name: type("Wide", (Class,), {})}
    size = {"channels": 9, "symbols": 8, "power_db": [0, 12], "metrics": ["multiplications"]}
    result = um.simulate_ber(name, modulation, source, estimator=estimator, **size | link)
    assert result.points[1].ber < result.points[0].ber < 0.5


@pytest.mark.parametrize("ofdm", [None, um.OFDM(512, 200)])
def test_the_trial_for_the_analogue_gain_has_them(ofdm, monkeypatch):
    monkeypatch.setattr("unfolded_msm.precoders.amplified._ENTRIES_AT_ONCE", 2 * 512 * 12)

    class Scaled(nn.Module):
        def forward(self, h, s, extras):
            assert torch.equal(h, extras["true"])
            size = extras["size"].reshape(-1, *[1] * (s.ndim - 1))
            first = s.flatten(2)[..., 0].abs().reshape(*s.shape[:2], *[1] * (s.ndim - 2))
            x = size * torch.where(size > 1.5, first, 1)  # the power of some channels varies
            return x.expand(*s.shape[:2], *([512] if ofdm else []), 12) + 0j

    h, _ = Tagged((200,) if ofdm else ()).draw(5, 0)
    s = QAM.points[torch.arange(16)].reshape(16, *[1] * (h.ndim - 2)).expand(16, *h.shape[1:-1])
    extras = {"true": h, "size": torch.tensor([1.0, 2, 0.5, 3, 4])}
    precoder = um.make_precoder("unfolded", QAM, Scaled(), dac="ideal", ofdm=ofdm)
    x = precoder(h, s[None], extras=extras)
    assert x.abs().square().flatten(1).mean(1).tolist() == pytest.approx([1] * 5, abs=0.12)


@pytest.mark.parametrize("kind", [um.UnfoldedADMM, um.UnfoldedMSM, um.UnfoldedSNR, um.LearnedC2PO])
def test_a_subclass_of_a_shipped_network_has_them(kind):
    seen = set()

    class Told(kind):
        def iterate(self, layer, state, problem):
            seen.update(problem.extras["csi_error_std"].tolist())
            return super().iterate(layer, state, problem)

    source = um.ChannelModel(antennas=8, users=2)
    um.simulate_ber(
        {"told": Told(QPSK, 2)},
        QPSK,
        source,
        csi_error_std=[0.25, 0.5],
        channels=2,
        symbols=4,
        power_db=0,
    )
    assert seen == {0.25, 0.5}


def test_a_direct_call_broadcasts_them_with_h_and_defaults_to_no_error():
    class Told(um.UnfoldedNetwork):
        def output(self, state, problem):
            told = problem.extras.get("size", problem.extras["csi_error_std"][:, None])
            return state * 0 + told.sum(1)[:, None, None]

    network, (h, s) = Told(QPSK, [nn.Bilinear(1, 1, 1)]), draw(QPSK, 2, 4, 3, blocks=(5, 2))
    network.iterate = lambda layer, state, problem: state
    size = torch.arange(6.0).reshape(2, 3)
    assert network(h[0], s, extras={"size": size})[..., 0, 0].tolist() == [[3, 12]] * 5
    assert network(h[0, 0], s[0, 0, 0], extras={"size": size[1]}).tolist() == [12] * 4
    assert network(h[0, 0], s[0, 0, 0], extras={"csi_error_std": 0.5}).tolist() == [0.5] * 4
    assert not network(h, s).any()
    with pytest.raises(
        um.InputError, match=r"is \[2, 3\], and must start with the channels, \[5, 2\]"
    ):
        network(h, s, extras={"size": size})


@pytest.mark.parametrize("gradient", ["backprop", "search"])
@pytest.mark.parametrize("model", [Module, partial(Silent, QPSK)])
def test_training_and_validation_have_them_over_a_range_of_errors(tmp_path, gradient, model):
    trained, validated = [], set()

    def loss(x, batch):
        assert torch.equal(batch.extras["true"], batch.h)
        errors = (batch.estimate - batch.extras["estimate"]).abs().square().mean((1, 2)).sqrt()
        trained.extend(zip(batch.extras["csi_error_std"].tolist(), errors.tolist(), strict=True))
        return x.abs().mean()

    def keep(block):
        validated.update(block.extras["csi_error_std"].tolist())
        return own_channel(block)

    run = um.fit(
        model(),
        QPSK,
        Tagged(),
        stages=[um.Stage(loss, 4, gradient=gradient)],
        estimator=estimator,
        csi_error_std=(0.25, 0.05),
        keep=keep,
        validation_channels=5,
        batch_channels=8,
        out=tmp_path,
        progress=None,
        images=int(gradient == "search"),
    )
    told, found = np.array(sorted(set(trained))).T
    assert 0.05 <= told[0] < 0.08 and 0.22 < told[-1] <= 0.25 and len(set(told)) >= 32
    assert np.mean(found / told) == pytest.approx(1, abs=0.06) and np.std(found / told) < 0.15
    assert validated == {0.05, 0.25} == {point.csi_error_std for point in run.validation.points}


def test_a_training_resumes_only_with_the_same_range_and_extras(tmp_path, no_figures):
    def fit(variance=0.1, **options):
        options = {"csi_error_std": [0, 0.2], "steps": 2, "validation_channels": 2} | options
        network, told = um.LearnedC2PO(QPSK, 2), lambda h, _: (h, {"variance": variance})
        return um.fit(
            network, QPSK, Tagged(), estimator=told, out=tmp_path, progress=None, **options
        )

    fit()
    with pytest.raises(um.InputError, match="csi_error_std"):
        fit(csi_error_std=[0, 0.3], resume=True)
    with pytest.raises(um.InputError, match=r"variance of size 0\.1, not .* 0\.2"):
        fit(0.2, resume=True)
    with pytest.raises(um.InputError, match="mix lack your source's extras"):
        fit(mix_share=0.5, overwrite=True)
    assert fit(steps=3, resume=True).validation.settings["csi_error_std"] == [0, 0.2]


def test_the_command_takes_a_range(cli, no_figures):
    assert "from 1 to 2" in cli("fit --csi-error-std 0 0.1 0.2", status=2)
    assert "from 0 to 1e+06" in cli("fit --csi-error-std 0 3e6", status=2)
    said = cli("fit --antennas 8 --users 2 --layers 2 --steps 3 --csi-error-std 0 0.2 --out run")
    assert "CSI error 0.2" in said and said.rstrip().endswith("--csi-error-std 0.0 0.2")


def test_a_kind_in_the_mix_takes_no_more_than_a_range(tmp_path):
    mix = {"mix_share": 0.5, "mix_kinds": [{"csi_error_std": [0, 0.1, 0.2]}], "steps": 1}
    with pytest.raises(um.InputError, match=r"`csi_error_std` .* from 1 to 2"):
        um.fit(um.LearnedC2PO(QPSK, 2), QPSK, out=tmp_path, **mix)


def source_of(extras):
    return type("Source", (Tagged,), {"draw": lambda self, *n: (Tagged().draw(*n)[0], extras)})()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"source": source_of({"a": torch.ones(4, 3)})}, r"'a' .* is \[4, 3\], .* channels, \[3\]"),
        ({"source": source_of({"a": 1.0})}, r"is \[\], and must start with the channels"),
        ({"source": source_of({"a": ["x"] * 3})}, "no tensor of numbers"),
        ({"source": source_of({"a": [1, np.nan, 1]})}, "holds NaN"),
        ({"source": source_of(torch.ones(3))}, "must be a dict"),
        ({"source": source_of({1: torch.ones(3)})}, "must be a dict"),
        ({"source": source_of({"csi_error_std": torch.ones(3)})}, "name is taken"),
        ({"estimator": lambda h, _: (h, {"true": h})}, "name is taken"),
        ({"estimator": lambda h, _: (h, {"a": h[h.real > 0]})}, "one channel has the extras"),
        ({"precoders": {"f": lambda h, s, power, extras: extras["a"]}}, "'a' is not among them"),
        (
            {"precoders": {"f": lambda h, s, power, index: 0}},
            "f is never passed its argument index",
        ),
        ({"precoders": {"f": lambda h, s, power, other: 0}}, "missing 1 .* 'other'"),
    ],
)
def test_a_mistake_gets_one_line(options, cause):
    usual = {"precoders": "zf", "source": Tagged(), "channels": 3, "symbols": 5}
    with pytest.raises(um.InputError, match=cause) as caught:
        um.simulate_ber(modulation=QPSK, **usual | options)
    assert "\n" not in str(caught.value)


def test_naming_them_does_not_change_whether_a_module_is_rounded():
    class Unrounded(nn.Module):
        def forward(self, h, s, power, extras):
            filters = extras["true"].pinverse() + extras["csi_error_std"] * extras["variance"]
            return s @ filters.mT * 12**0.5 / filters.norm()

    with pytest.warns(UserWarning, match="not rounded"):
        result = um.simulate_ber(
            {"mine": Unrounded(), "zf": "zf"},
            QPSK,
            Tagged(),
            channels=3,
            power_db=0,
            estimator=lambda h, _: (h, {"variance": 0}),
        )
    assert result.points[0].ber == pytest.approx(result.points[1].ber)
