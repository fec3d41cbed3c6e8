"""The kernel of ``unfolded-admm``, against its torch form."""

import pytest
import torch
from conftest import draw
from test_admm import NAME, PSK, QAM, drawn, shaken
from test_descent import OWN

import unfolded_msm as um
from unfolded_msm.link.link import Link
from unfolded_msm.networks import admm_gain
from unfolded_msm.twins.scalars import ADMMStep

MODULATIONS = "qpsk", "8psk", "16psk", "16qam", "32qam", "64qam", "256qam", "16apsk"
SHIPPED, slow = [f"{name}-admm" for name in MODULATIONS], pytest.mark.slow


@pytest.mark.parametrize(
    ("modulation", "dac", "ofdm"),
    [
        (PSK, um.Phases(4), None),
        (QAM, um.Levels(3), None),
        (QAM, um.Phases(4), um.OFDM(16, [5, -8, 0, 1, -2, 7, 3, -1, 2, 4, -4])),
        pytest.param(um.PSK(2), um.Phases(16), None, marks=slow),
        pytest.param(PSK, um.Levels(2), None, marks=slow),
        pytest.param(OWN, um.Phases(8), None, marks=slow),
        pytest.param(PSK, um.Phases(8), um.OFDM(32, 20), marks=slow),
        pytest.param(QAM, um.Levels(2), um.OFDM(1, 1), marks=slow),
    ],
)
@torch.no_grad()
def test_the_kernel_sends_what_the_torch_form_does(modulation, dac, ofdm, monkeypatch):
    network, link = shaken(modulation, 5).float(), Link.of(modulation, ofdm=ofdm, dac=dac)
    vectors = 1003 if ofdm else 70  # one tipped sample spoils a symbol, and few give a noisy share
    h, s = drawn(modulation, 21, 3, vectors, ofdm, taps=min(3, link.waveform.fft_size))
    if dac.needs_gain and not modulation.needs_gain:
        # Many PSK vectors need the same power, so another precision picks others for the trial.
        h, s = h.to(torch.complex64), s.to(torch.complex64)
    for net, share in ((network, 0.6), (network.first(2), 0.95)):  # hard layers amplify errors
        (x,) = net.by_kernel(h, s, link, 60.0)
        with monkeypatch.context() as patch:  # so that the trial runs in torch too
            patch.setattr("unfolded_msm.networks.admm_fused.has_kernel", lambda *_: False)
            expected = dac.round(net(h, s, 60.0, dac=dac, ofdm=ofdm))
        assert torch.isclose(x, expected).flatten(2).all(-1).double().mean() > share


@pytest.mark.parametrize("name", SHIPPED)
@torch.no_grad()
def test_a_shipped_model_is_small_and_its_kernel_errs_as_single_precision_does(name, monkeypatch):
    """One entry on the other side of a threshold changes all that follow, in torch too."""
    network = um.load_model(name)
    assert sum(weights.numel() for weights in network.parameters()) <= 400
    h, s = draw(network.modulation, 12, 100, 1000)

    # In the trial, such an entry can tip the gain to its neighbour, which changes every x.
    sent = um.quantize(network(h, s, 20.0)), um.make_precoder(NAME, network.modulation)(h, s, 20.0)
    in_doubles, of_kernel = ((x.to(h) @ h.mT * s.conj()).real.mean().item() for x in sent)
    assert of_kernel == pytest.approx(in_doubles, rel=0.02)
    errors_of, by_grid = admm_gain._errors, {}

    def first_errors(*arguments):
        errors = errors_of(*arguments)
        return by_grid.setdefault(errors.shape, errors).to(errors)

    monkeypatch.setattr(admm_gain, "_errors", first_errors)
    exact = um.quantize(network(h, s, 20.0))

    def share_of_others(x):
        return (~torch.isclose(x.to(exact), exact)).any(-1).double().mean()

    in_singles = um.quantize(network(h.to(torch.complex64), s.to(torch.complex64), 20.0))
    by_kernel = um.make_precoder(NAME, network.modulation)(h, s, 20.0)
    assert share_of_others(by_kernel) < min(1.5 * share_of_others(in_singles) + 0.01, 0.12)


def test_unstable_weights_are_named():
    network = um.UnfoldedADMM(PSK, 6)
    network.steps.data[:, ADMMStep._fields.index("field_memory")] = 1e20
    with pytest.raises(um.ConvergenceError, match="overflowed"):
        um.make_precoder(NAME, PSK, network)(*drawn(PSK, 8, 2, 3), 10.0)


def test_the_search_by_the_kernel_finds_what_one_channel_at_a_time_does(monkeypatch):
    def gradient():
        stages = [um.Stage(um.ber_loss, 1, gradient="search")]
        source = um.ChannelModel(antennas=16, users=3)
        module = um.TrainingModule(um.UnfoldedADMM(PSK, 4), PSK, source, stages=stages)
        module._searched(module.data.batch(0, 0), stages[0]).backward()
        return module.free.coordinates.vector.grad

    together = gradient()
    monkeypatch.setattr("unfolded_msm.networks.calling.is_fused", lambda *_: False)
    assert torch.cosine_similarity(together, gradient(), dim=0) > 0.99
