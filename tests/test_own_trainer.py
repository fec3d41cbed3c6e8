"""``TrainingModule`` under a user's Lightning trainer."""

import lightning
import numpy as np
import pytest
import torch
from fitting import QPSK, QUIET, SMALL

import unfolded_msm as um

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore:No step improved"),
]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_lone_gradients_that_overflow_are_skipped_and_a_run_of_them_stops():
    def moves(overflows):
        network, seen = um.UnfoldedMSM(QPSK, 2), []

        def loss(x, batch):
            factor = torch.inf if len(seen) in overflows else 1.0
            x.register_hook(lambda gradient: gradient * factor)
            seen.append(network.steps.detach().clone())
            return um.imitation_loss(x, batch)

        module = um.TrainingModule(network, QPSK, SMALL, stages=[um.Stage(loss, 9)])
        clipping = {"gradient_clip_val": 1.0, "gradient_clip_algorithm": "value"}
        lightning.Trainer(**QUIET | clipping | {"enable_checkpointing": False}).fit(module)
        return torch.stack(seen).diff(dim=0).flatten(1).ne(0).any(1).nonzero().flatten().tolist()

    with pytest.warns(UserWarning, match="Skipping step [23457]:"):
        assert moves({1, 2, 3, 4, 6}) == [0, 5, 7]
    for overflows in ({0}, {1, 2, 3, 4, 5}):
        with pytest.raises(um.ConvergenceError, match="the gradient is not finite"):
            moves(overflows)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("gradient", ["backprop", "search"])
def test_a_trainer_of_ones_own_takes_double_precision_and_resumes(tmp_path, gradient):
    def train(precision):
        stages = [um.Stage(um.ber_loss, np.int64(4), np.float64(0.01), gradient)]
        module = um.TrainingModule(um.LearnedC2PO(QPSK, 2), QPSK, SMALL, stages=stages)
        options = QUIET | {"precision": precision, "enable_checkpointing": False}
        trainer = lightning.Trainer(max_steps=2, **options)
        trainer.fit(module)
        trainer.save_checkpoint(tmp_path / "two.ckpt")
        lightning.Trainer(max_steps=4, **options).fit(module, ckpt_path=tmp_path / "two.ckpt")
        assert module.step == 4
        return torch.stack(list(module.model.parameters()))

    single, double = train("32-true"), train("64-true")
    assert double.dtype == torch.float64
    assert single.abs().max() > 0.005
    torch.testing.assert_close(double.float(), single, rtol=0, atol=1e-3)
