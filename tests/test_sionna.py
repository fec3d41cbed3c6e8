import runpy

import numpy as np
import pytest
import torch
from conftest import ROOT, draw

import unfolded_msm as um


@pytest.mark.parametrize("scenario", ["umi", "uma"])
def test_urban_channels_are_seeded_and_leave_global_generators_alone(scenario):
    source = um.ChannelModel(antennas=8, users=3, scenario=scenario)
    state = torch.get_rng_state()
    h = source.draw(2)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(h, source.draw(2))
    assert not torch.equal(h[0], h[1])
    assert h.abs().square().mean(-1).numpy() == pytest.approx(1)


def test_the_shipped_model_is_no_worse_than_msm_on_umi():
    source = um.ChannelModel(scenario="umi")
    result = um.simulate_ber(["msm", "unfolded"], um.PSK(16), source, channels=10, symbols=100)
    pairs = zip(result.curve("unfolded"), result.curve("msm"), strict=True)
    assert all(ours.ber <= msm.ber for ours, msm in pairs)


def test_zero_forcing_has_sionnas_directions():
    from sionna.phy.mimo import rzf_precoding_matrix

    psk = um.PSK(4)
    h, s = draw(psk, 4, 16, 30)
    ours = torch.linalg.lstsq(s, um.make_precoder("zf", psk)(h, s)).solution.mT
    torch.testing.assert_close(ours / ours.norm(dim=0), rzf_precoding_matrix(h, precision="double"))


def test_sim_ber_counts_what_we_compute():
    example = runpy.run_path(str(ROOT / "examples/sionna_link.py"))
    for point, counted in zip(example["exact"].points, example["counted"].tolist(), strict=True):
        assert abs(counted - point.ber) < 5 * (point.ber / point.bits) ** 0.5


def test_urban_channels_vary_smoothly_across_the_band():
    source = um.ChannelModel(antennas=8, users=3, scenario="umi")
    h = source.draw(2, ofdm=um.OFDM(512, 400))
    assert h.abs().square().mean((1, 3)).numpy() == pytest.approx(1)
    near, far = ((h[:, lag:] - h[:, :-lag]).abs().square().mean() for lag in (1, 200))
    assert 0 < 20 * near < far


class Wire:
    """With zero forcing on it, the link is plain AWGN at an SNR of P."""

    antennas = users = 1

    def draw(self, count, seed):
        return np.exp(2j * np.pi * np.random.default_rng(seed).random((count, 1, 1)))


@pytest.mark.parametrize("modulation", [um.PSK(8), um.QAM(16)])
def test_the_rate_on_awgn_agrees_with_numerical_integration(modulation):
    nodes, weights = np.polynomial.hermite.hermgauss(40)
    noise, weights = (
        (nodes[:, None] + 1j * nodes).ravel(),
        np.outer(weights, weights).ravel() / np.pi,
    )
    bits = modulation.labels.numpy()[:, None] >> np.arange(modulation.bits) & 1
    same = bits[:, None] == bits  # [sent, candidate, bit]
    result = um.simulate_ber("zf", modulation, Wire(), power_db=[0, 6, 12], gmi=True, channels=200)
    for point in result.points:
        points = 10 ** (point.power_db / 20) * modulation.points.numpy()
        likelihood = np.exp(-(abs(points[:, None, None] + noise[:, None] - points) ** 2))
        ratios = (likelihood @ same) / likelihood.sum(-1, keepdims=True)
        rate = modulation.bits + (np.log2(ratios).sum(-1) @ weights).mean()
        assert abs(point.gmi - rate) < point.gmi_high - point.gmi_low < 0.025


@pytest.mark.slow
def test_coded_errors_on_awgn_agree_with_sionnas_own_chain():
    import sionna.phy
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
    from sionna.phy.mapping import Demapper, Mapper

    rng, words, power_db = torch.Generator().manual_seed(0), 600, 6.5
    assert sionna.phy.config.device == "cpu"
    encoder = LDPC5GEncoder(600, 1200)
    message = torch.randint(2, (words, 600), generator=rng).float()
    order, variance = torch.randperm(1200, generator=rng), 10 ** (-power_db / 10)
    x = Mapper("qam", 4)(encoder(message)[:, order])
    y = x + variance**0.5 * torch.randn(x.shape, dtype=x.dtype, generator=rng)
    wrong = (
        LDPC5GDecoder(encoder)(Demapper("app", "qam", 4)(y, variance)[:, order.argsort()])
        != message
    )
    bler = wrong.any(1).double().mean().item()
    assert 0.1 < bler < 0.9

    options = {"power_db": power_db, "ldpc": 0.5, "channels": 20, "symbols": 9000}
    (point,) = um.simulate_ber("zf", um.QAM(16), Wire(), **options).points
    assert point.codewords > 500
    assert point.bler == pytest.approx(bler, abs=0.09)
    assert point.coded_ber == pytest.approx(wrong.double().mean().item(), rel=0.35)
