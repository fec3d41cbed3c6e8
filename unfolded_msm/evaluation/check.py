"""Put some of a sweep's own programs through SciPy."""

import torch

from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.sweep_plan import Sweep
from unfolded_msm.link.sources import stacked
from unfolded_msm.lp.reference import solve_msm_reference
from unfolded_msm.lp.solution import relative_gap
from unfolded_msm.lp.solver import solve_msm

AGREEMENT = 1e-6


def worst_difference(sweep: Sweep, count: int) -> tuple[int, float]:
    """How many vectors were checked, spread over the run, and the worst relative margin error."""
    job, link = sweep.job, sweep.job.link
    if link.ofdm:
        raise InputError("`check` is for the exact LP; with OFDM, msm reports its duality gap")
    count, worst = min(count, sweep.channels * job.symbols), 0.0
    for turn in range(count):
        position, channel = divmod(turn, sweep.channels)
        part, vector = divmod(position, job.block_size)
        *_, (h, _) = job.known([channel], *stacked([sweep.sequence.channel(channel)]))
        s = job.points(job.sent(channel * job.blocks_per_channel + part)[vector])[None, None]
        ours, theirs = (
            solve(h, s, link.modulation, phases=link.dac.hull.phases).margin
            for solve in (solve_msm, solve_msm_reference)
        )
        difference = relative_gap(torch.minimum(ours, theirs), torch.maximum(ours, theirs), h)
        worst = max(worst, float(difference))
    return count, worst
