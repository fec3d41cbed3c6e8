"""The trial by which ``unfolded-admm`` chooses one gain for all vectors."""

import numpy as np
import pytest
import torch
from test_admm import NAME, QAM, ber, drawn

import unfolded_msm as um
from unfolded_msm.link.link import Link
from unfolded_msm.networks.loop import Problem


@pytest.mark.parametrize(
    ("modulation", "dac", "size", "power"),
    [(um.QAM(64), um.Phases(4), (40, 2), 30.0), (QAM, um.Levels(2), (16, 4), 50.0)],
)
@torch.no_grad()
def test_the_trial_finds_the_gain_that_a_search_on_many_vectors_does(modulation, dac, size, power):
    from unfolded_msm.networks.admm_fused import sender

    network, link = um.UnfoldedADMM(modulation), Link.of(modulation, dac=dac)
    h, s = drawn(modulation, *size, 1500, channels=4)
    layers = network.prepare(Problem(h, s, link, torch.tensor(power)))

    def errors(gain):
        x = sender(layers.channel, link, 14)(s, gain)
        y = x @ h.mT * (power / size[0] / x.abs().square().mean((1, 2), keepdim=True)).sqrt()
        fitted = (y * s.conj()).real.sum(1, True) / s.abs().square().sum(1, True)
        return torch.special.erfc(modulation.distances(y, s, fitted)).mean((1, 2, 3))

    best = torch.stack([errors(layers.channel.gain * g) for g in np.geomspace(0.5, 1.7, 40)]).amin(
        0
    )
    assert (errors(layers.gain) / best).log().mean() < 0.1


@pytest.mark.parametrize(("receiver", "fitted_over"), [("block", 1), ("genie", 2)])
@torch.no_grad()
def test_the_trial_scores_a_gain_by_its_symbol_error_rate(receiver, fitted_over):
    from unfolded_msm.networks.admm_gain import _errors

    (h, s), power = drawn(QAM, 24, 3, 50, gain_spread_db=0), 30.0
    link, network = Link.of(QAM, receiver=receiver), um.UnfoldedADMM(QAM).double()
    channel = network.prepare(Problem(h, s, link, torch.tensor(power))).channel
    x = um.make_precoder(NAME, QAM)(h, s, power)
    y = x @ h.mT * (power / 24) ** 0.5
    gain = (y * s.conj()).real.sum(fitted_over, True) / s.abs().square().sum(fitted_over, True)
    exact = 0
    for sent, received in ((s.real, y.real), (s.imag, y.imag)):
        for side in (-1, 1):
            border = sent + side * 0.1**0.5
            crossed = torch.special.erfc(side * (gain * border - received)) / 2
            exact = exact + (crossed * (border.abs() < 1)).mean((1, 2))
    found = _errors(channel, link, s, torch.full((50, 1), 1 / 50), x)[:, 0]
    assert exact.min() > 1e-6
    torch.testing.assert_close(found, exact, rtol=1e-4, atol=0)


def test_a_trial_that_would_not_fit_is_refused_at_once():
    ofdm = um.OFDM(8192, 1)
    with pytest.raises(um.InputError, match="unfolded-admm would try 128 vectors"):
        um.make_precoder(NAME, QAM, ofdm=ofdm)(*drawn(QAM, 16, 1, 1, ofdm), 10.0)


@pytest.mark.slow
def test_an_export_leaves_no_traced_symbols_for_a_later_trial():
    network, (h, s) = um.UnfoldedADMM(um.QAM(64), 1), drawn(um.QAM(64), 2, 7, 3)
    exported = torch.export.export(network, (h, s, 9.0)).module()(h, s, 9.0)
    torch.testing.assert_close(network(h, s, 9.0), exported)


@pytest.mark.parametrize("name", [NAME, f"{NAME}+descent"])
def test_more_power_does_not_raise_the_ber_that_an_error_in_the_channel_causes(name):
    source = um.ChannelModel(antennas=48, users=4)
    options = {"csi_error_std": 0.2, "channels": 40, "symbols": 200, "seed": 1}
    lower, higher = um.simulate_ber(name, QAM, source, power_db=[20, 30], **options).points
    assert higher.ber < lower.ber


@pytest.mark.parametrize(("spread_db", "receiver"), [(0, "block"), (10, "block"), (0, "genie")])
def test_the_descent_keeps_the_headroom_that_the_peaks_of_ofdm_need(spread_db, receiver):
    link = um.QAM(64), um.ChannelModel(antennas=32, users=1, antenna_spread_db=spread_db), 20
    options = {"ofdm": um.OFDM(16, 16), "symbols": 100, "receiver": receiver}
    assert ber(f"{NAME}+descent", *link, **options) < 1.1 * ber(NAME, *link, **options)


@pytest.mark.parametrize("in_torch", [False, True])
def test_unequal_users_who_share_a_gain_are_sent_equal_ones(in_torch):
    class Subclass(um.UnfoldedADMM):
        pass

    model = (Subclass if in_torch else um.UnfoldedADMM)(QAM)
    h, s = drawn(QAM, 48, 3, 200, channels=4, gain_spread_db=10)

    def spread(receiver):
        y = um.make_precoder(NAME, QAM, model, receiver=receiver)(h, s, 1e3) @ h.mT
        gains = (y * s.conj()).real.sum(1) / s.abs().square().sum(1)
        return (gains.amax(1) / gains.amin(1)).max()

    assert spread("genie") < 1.08 < 1.2 < spread("block")


def test_a_network_that_was_built_for_another_receiver_is_refused():
    with pytest.raises(um.InputError, match="was built for the block receiver"):
        ber(um.make_precoder(NAME, QAM), QAM, um.ChannelModel(), 10, receiver="genie")


@pytest.mark.parametrize("ofdm", [None, um.OFDM(32, 32)])
def test_with_a_shared_gain_neither_the_network_nor_its_descent_has_a_floor(ofdm):
    link = um.QAM(64), um.ChannelModel(antennas=32, users=3, antenna_spread_db=10), 30
    options = {"ofdm": ofdm, "symbols": 20 if ofdm else 300, "receiver": "genie"}
    names = NAME, f"{NAME}+descent", "qcm"
    alone, descended, rival = (ber(name, *link, **options) for name in names)
    assert max(alone, descended) < 0.2 * rival
