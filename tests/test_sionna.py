import runpy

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
