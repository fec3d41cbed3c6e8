"""Score a network beside its teacher, on fixed draws that no other seed can produce."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_msm.evaluation.result import BERResult
from unfolded_msm.evaluation.simulate import run_sweep
from unfolded_msm.evaluation.sweep import plan_sweep
from unfolded_msm.link.channels import ChannelSource
from unfolded_msm.link.dac import quantize, to_real
from unfolded_msm.link.psk import PSK, margins
from unfolded_msm.link.seeds import MAX_SEED
from unfolded_msm.lp.solver import solve_msm
from unfolded_msm.precoders.unfolded import Unfolded
from unfolded_msm.unfolded.network import UnfoldedMSM

_SEED = MAX_SEED + 1
_POWER_DB = range(0, 25, 4)
_CHANNELS, _SYMBOLS = 40, 128
# Below this, a validation set of this size holds only noise.
_BER_FLOOR = 1e-6


@dataclass(frozen=True)
class Report:
    """``result`` holds the curves ``msm`` and ``unfolded``; ``received`` are noiseless points."""

    result: BERResult
    sign_agreement: float
    margin_ratio: float
    rounded_margin_ratio: float
    received: dict[str, Tensor]

    @property
    def ber_ratio(self) -> float:
        """The geometric mean, over the powers, of the network's BER over the teacher's."""
        pairs = zip(self.result.curve("unfolded"), self.result.curve("msm"), strict=True)
        logs = [
            math.log((ours.ber + _BER_FLOOR) / (theirs.ber + _BER_FLOOR)) for ours, theirs in pairs
        ]
        return math.exp(sum(logs) / len(logs))


class Validation:
    """Solves the teacher's side once."""

    def __init__(self, psk: PSK, source: ChannelSource, csi_error_std: float) -> None:
        self._sweep = plan_sweep(
            "msm",
            psk,
            source,
            power_db=_POWER_DB,
            channels=_CHANNELS,
            symbols=_SYMBOLS,
            csi_error_std=csi_error_std,
            seed=_SEED,
        )
        count = self._sweep.channels
        self._h = torch.stack([self._sweep.channel(index) for index in range(count)])
        self._sweep = replace(self._sweep, channel=self._h.__getitem__)
        self._teacher_curve = run_sweep(self._sweep, workers=1)
        job = self._sweep.job
        sent = [job.sent(i * job.blocks_per_channel, source.users)[:16] for i in range(count)]
        self._s = psk.points[torch.stack(sent)]
        self._teacher = solve_msm(self._h, self._s, psk)

    @torch.no_grad()
    def __call__(self, network: UnfoldedMSM) -> Report:
        job = replace(self._sweep.job, precoders={"unfolded": Unfolded(network)})
        ours = run_sweep(replace(self._sweep, job=job), workers=1)
        result = replace(ours, points=self._teacher_curve.points + ours.points)

        x = network(self._h, self._s)
        sent = {"msm": quantize(self._teacher.x), "unfolded": quantize(x)}
        received = {name: signs @ self._h.mT for name, signs in sent.items()}

        def ratio(y: Tensor) -> float:
            worst = margins(y, self._s, network.psk).flatten(-2).amin(-1)
            return float(worst.mean() / self._teacher.margin.mean().clamp(min=1e-300))

        agreement = float((to_real(sent["msm"]) == to_real(sent["unfolded"])).double().mean())
        points = {name: y[0].flatten() for name, y in received.items()}
        return Report(result, agreement, ratio(x @ self._h.mT), ratio(received["unfolded"]), points)
