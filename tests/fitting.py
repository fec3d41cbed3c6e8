"""A short training on a small link, for the tests of users' modules."""

import torch

import unfolded_msm as um

QPSK, SMALL = um.PSK(4), um.ChannelModel(antennas=16, users=2)
SIZE = {"power_db": 10, "channels": 4, "symbols": 20}
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def fit(model, out, stages=None, **options):
    stages = stages or [um.Stage(um.ber_loss, 4)]
    return um.fit(model, QPSK, SMALL, stages=stages, out=out, **{"progress": None} | options)


def seeded(kind, *arguments, **options):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return kind(*arguments, **options)


class Bare(um.UnfoldedMSM):
    def forward(self, h, s):
        return super().forward(h, s)
