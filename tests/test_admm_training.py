"""Extending and training ``unfolded-admm``."""

import itertools
from pathlib import Path

import pytest
import torch
from test_admm import NAME, PSK, QAM, drawn, shaken

import unfolded_msm as um


class Nudged(um.UnfoldedADMM):
    def __init__(self, modulation, layers=3):
        super().__init__(modulation, layers)
        self.nudge = torch.nn.Parameter(torch.zeros(24))

    def iterate(self, layer, state, problem):
        return super().iterate(layer, state, problem, lambda field: self.nudge.expand_as(field))


def test_a_correction_acts_on_the_callers_antennas_and_learns():
    mine, (h, s) = Nudged(QAM), drawn(QAM, 12, 2, 30)
    plain = um.UnfoldedADMM(QAM, 3)
    torch.testing.assert_close(mine(h, s, 30.0), plain(h, s, 30.0), rtol=0, atol=0)
    mine(h, s, 30.0).real.sum().backward()
    assert mine.nudge.grad.abs().sum() > 0
    mine.nudge.data[2 * 7 + 1] = -1e3
    assert (um.make_precoder(NAME, QAM, mine)(h, s, 30.0)[..., 7].imag < 0).all()


def test_weights_stretch_to_another_depth_and_a_cut_is_saved_as_it_runs(tmp_path):
    first, deeper = shaken(PSK, 3).float(), Nudged(PSK, 5)
    deeper.start_from(first)
    assert torch.equal(deeper.setup, first.setup)
    torch.testing.assert_close(deeper.steps[::2], first.steps)
    torch.testing.assert_close(deeper.steps[1], first.steps[:2].mean(0))
    with pytest.raises(um.InputError, match="cannot start from UnfoldedMSM"):
        deeper.start_from(um.UnfoldedMSM(PSK))
    um.save_model(first.first(2), tmp_path / "cut.ckpt")
    h, s = drawn(PSK, 9, 2, 5)
    assert torch.equal(um.load_model(tmp_path / "cut.ckpt")(h, s, 9.0), first.first(2)(h, s, 9.0))


def test_its_coordinates_move_each_scalar_smoothly_over_the_layers():
    network = um.UnfoldedADMM(QAM, 9)
    knots = network.coordinates()
    moved = knots(torch.eye(len(knots.vector)))
    assert ((moved["setup"] != network.setup).sum(1) == torch.arange(4 + 5 * 13).lt(4)).all()
    for knot, scalar in itertools.product(range(5), range(13)):
        move = (moved["steps"] - network.steps)[4 + 13 * knot + scalar]
        hat = (1 - abs(torch.arange(9) / 2 - knot)).relu()
        torch.testing.assert_close(move / move.max(), hat[:, None] * torch.eye(13)[scalar])


def test_the_command_trains_it_on_random_links_and_evaluates_it(cli, no_plots):
    config = "{format_version: 3, mix_links: 0.5, mix_bits: [2], antennas: 16, users: 2}"
    Path("mine.yaml").write_text(config)
    arguments = "--architecture unfolded-admm --layers 3 --steps 4 --batch-channels 1 --out run"
    said = cli("fit --config mine.yaml --modulation 16qam --validation-channels 2", arguments)
    assert "1bit DACs on 57%, 8phase DACs on 14%, 16phase DACs on 14%, 2bit DACs on 14%" in said
    assert not torch.equal(um.load_model("run/best.ckpt").steps, um.UnfoldedADMM(QAM, 3).steps)
    assert NAME in cli("ber --model run/best.ckpt --channels 2 --symbols 5 --power-db 9")
