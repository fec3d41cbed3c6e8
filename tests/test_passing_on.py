"""Extras reach the networks that a user's code calls, and those can still be compiled."""

import pytest
import torch
from test_extras import QPSK, Silent, Tagged, informed
from torch import nn

import unfolded_msm as um


def test_a_loop_on_parts_of_the_channels_is_not_given_the_wrong_ones():
    class ByChannel(Silent):
        def forward(self, h, s):
            return torch.stack(
                [super(ByChannel, self).forward(*one) for one in zip(h, s, strict=True)]
            )

    with pytest.raises(um.InputError, match="'true' is not among them"):
        um.simulate_ber({"mine": ByChannel(QPSK)}, QPSK, Tagged(), channels=4, symbols=5)


def test_what_was_passed_on_does_not_outlast_a_call_that_fails():
    def failing(h, s, power):
        raise ValueError("mine")

    with pytest.raises(um.InputError, match="mine"):
        um.simulate_ber({"f": failing}, QPSK, Tagged(), channels=1, csi_error_std=0.5, workers=1)
    network = um.UnfoldedNetwork(QPSK, [Telling()])
    assert not network(Tagged().draw(1, 0)[0], QPSK.points[None, None, :2]).any()


class Telling(nn.Module):
    def forward(self, x, problem):
        return x * problem.extras["csi_error_std"]


class Around(nn.Module):
    def __init__(self, inner, **options):
        super().__init__()
        self.inner, self.options = inner, options

    def forward(self, h, s):
        return self.inner(h, s, **{name: make(h) for name, make in self.options.items()})


def test_a_network_that_is_called_from_any_code_of_a_run_reads_its_error(tmp_path, no_figures):
    seen = []

    class Noting(nn.Linear):
        def forward(self, x, problem):
            seen.append({name: set(each.tolist()) for name, each in problem.extras.items()})
            return x

    network, source = um.UnfoldedNetwork(QPSK, [Noting(1, 1)]), um.ChannelModel(antennas=8, users=2)
    inner = um.make_precoder("unfolded", QPSK, network)

    class Delegating(um.Precoder):
        def precode(self, h, s, power):
            return inner.precode(h, s, power)

    def sweep(precoder, **options):
        size = {"channels": 3, "symbols": 5, "power_db": 0, "csi_error_std": 0.25} | options
        um.simulate_ber({"mine": precoder}, QPSK, source, **size)

    def loss(x, batch):
        return (x - network(batch.estimate, batch.s)).abs().mean()

    def fit(**how):
        size = {"csi_error_std": 0.25, "validation_channels": 2, "progress": None, "keep": "last"}
        student, stages = um.UnfoldedMSM(QPSK, 1), [um.Stage(loss, 1, **how)]
        um.fit(student, QPSK, source, stages=stages, out=tmp_path, overwrite=True, **size)

    for run, more in [
        (lambda: sweep(Delegating), {}),
        (lambda: sweep(Around(network, extras=lambda h: {"own": [7] * len(h)})), {"own": {7}}),
        (lambda: sweep("zf", metrics={"own": lambda block: network(block.h, block.s).abs()}), {}),
        (fit, {}),
        (lambda: fit(gradient="search"), {}),
    ]:
        seen.clear()
        run()
        assert seen and all(each == {"csi_error_std": {0.25}} | more for each in seen)
    sweep(lambda h, s, power: seen.clear() or inner(torch.stack([h, 2 * h]), s[None])[0])
    assert seen == [{}]  # no guess at which channel each belongs to


@pytest.mark.parametrize("is_precoder", [True, False])
def test_those_that_a_wrapper_reorders_reach_the_networks_below_its_callee(is_precoder):
    class Knowing(nn.Module):
        def forward(self, x, problem):
            return problem.s @ problem.extras["true"].conj()

    class Nested(nn.Module):
        def forward(self, x, problem):
            return lowest(problem.h, problem.s)

    class Between(um.Precoder):
        def precode(self, h, s, power):
            return lowest(h, s)

    class Reversing(nn.Module):
        def forward(self, h, s, extras):
            turned = {name: value.flip(0) for name, value in extras.items()}
            return callee(h.flip(0), s.flip(0), 1.0, extras=turned).flip(0)

    lowest = um.UnfoldedNetwork(QPSK, [Knowing()])
    callee = Between(QPSK) if is_precoder else um.UnfoldedNetwork(QPSK, [Nested()])
    size = {"channels": 9, "symbols": 5, "power_db": 0}
    mine, plain = um.simulate_ber({"a": Reversing(), "b": informed}, QPSK, Tagged(), **size).points
    assert mine.ber == pytest.approx(plain.ber)


@pytest.mark.slow
def test_a_network_is_exported_for_any_number_of_channels():
    network, h = um.UnfoldedMSM(QPSK, 2), Tagged().draw(5, 0)[0].to(torch.complex64)
    s, any_count = QPSK.points[:2].to(h).repeat(5, 4, 1), {0: torch.export.Dim("B", min=2, max=64)}
    exported = torch.export.export(network, (h[:3], s[:3]), dynamic_shapes=(any_count, any_count))
    assert torch.allclose(exported.module()(h, s), network(h, s), atol=1e-5)


@pytest.mark.slow
def test_they_do_not_make_compiled_code_compile_again_or_break_its_graph():
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    network = torch.compile(um.UnfoldedMSM(QPSK, 2), backend=backend, fullgraph=True)
    mine = {"mine": lambda h, s, power: um.quantize(network(h, s))}
    um.simulate_ber(mine, QPSK, Tagged(), channels=12, symbols=20, power_db=5, workers=1)
    assert len(graphs) == 1

    class Matched(um.Precoder):
        def precode(self, h, s, power):
            return informed(h, s, power)

    h, s = Tagged().draw(1, 0)[0], QPSK.points[None, None, :2]
    compiled = torch.compile(Matched(QPSK), backend="eager", fullgraph=True)
    assert torch.equal(compiled(h, s, 1.0), informed(h, s, 1.0))
