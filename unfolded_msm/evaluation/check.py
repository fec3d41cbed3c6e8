"""Put some of a sweep's own programs through SciPy."""

import torch

from unfolded_msm.evaluation.sweep import Sweep
from unfolded_msm.lp.reference import solve_msm_reference
from unfolded_msm.lp.solution import relative_gap
from unfolded_msm.lp.solver import solve_msm

AGREEMENT = 1e-6


def worst_difference(sweep: Sweep, count: int) -> tuple[int, float]:
    """How many vectors were checked, spread over the run, and the worst relative margin error."""
    job = sweep.job
    count, worst = min(count, sweep.channels * job.symbols), 0.0
    for turn in range(count):
        position, channel = divmod(turn, sweep.channels)
        part, vector = divmod(position, job.block_size)
        h = sweep.channel(channel)
        h = (h + job.csi_error_std[-1] * job.csi_error(channel, h.shape))[None]
        s = job.psk.points[job.sent(channel * job.blocks_per_channel + part, h.shape[1])[vector]]
        ours, theirs = (
            solve(h, s[None, None], job.psk).margin for solve in (solve_msm, solve_msm_reference)
        )
        worst = max(
            worst, float(relative_gap(torch.minimum(ours, theirs), torch.maximum(ours, theirs), h))
        )
    return count, worst
