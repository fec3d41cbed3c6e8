"""Score a network beside its teacher, on fixed draws that no other seed can produce."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_msm.errors import InputError, check_choice
from unfolded_msm.evaluation.metric_names import SHIPPED_NAMES, Profile, named_metrics
from unfolded_msm.evaluation.runs.runner import run_sweep
from unfolded_msm.evaluation.sweep_plan import plan_sweep
from unfolded_msm.link.gains import block_gain, equalized
from unfolded_msm.link.link import Link
from unfolded_msm.link.sources import Channels, stacked
from unfolded_msm.networks import calling
from unfolded_msm.networks.architectures import name_of
from unfolded_msm.networks.loop import UnfoldedNetwork
from unfolded_msm.plotting.ber_result import BERResult
from unfolded_msm.precoders.amplified import with_gain
from unfolded_msm.precoders.exact_msm import solve_on, teacher_of
from unfolded_msm.precoders.network import Network, UnroundedNetwork
from unfolded_msm.results.curves import Point, columns
from unfolded_msm.results.measures import CODED, shown_as
from unfolded_msm.settings.declare import MAX_SEED
from unfolded_msm.settings.of_sweeps import SweepSettings
from unfolded_msm.training.data import Data

_SEED = MAX_SEED + 1
_POWER_DB = [0.0, 4.0, 8.0, 12.0, 16.0, 20.0, 24.0]
_CHANNELS, _WIDEBAND_CHANNELS, _SHOWN_SYMBOLS = 40, 4, 16
_SYMBOLS, _STEPS_PER_SYMBOL = (16, 128), 8
_LAYERS_SHOWN = 3, 24
_STEPS_PER_LAYER_SHOWN = 40
# Below this, a validation set of this size holds only noise.
_BER_FLOOR = 1e-6


@dataclass(frozen=True)
class Report:
    """``result`` holds the teacher's curve and ``unfolded``; ``received`` are noiseless points."""

    result: BERResult
    sign_agreement: float
    margin_ratio: float
    rounded_margin_ratio: float
    received: dict[str, Tensor]

    @property
    def teacher(self) -> str:
        return self.result.points[0].precoder

    def points_of(self, precoder: str) -> list[Point]:
        """At every power and CSI error."""
        return [point for point in self.result.points if point.precoder == precoder]

    @property
    def kept_metric(self) -> float | None:
        """The mean over the powers of any metric that ``keep`` names, with lower for better."""
        for name in self.result.settings["metrics"]:
            if name not in self.result.points[-1].metrics:
                raise InputError(f"`keep` names {name}, which this network and link do not have")
            values = [columns(point.metrics)[name] for point in self.points_of("unfolded")]
            return (-1 if shown_as(name).higher_is_better else 1) * sum(values) / len(values)
        return None

    @property
    def ber_ratio(self) -> float:
        """The geometric mean, over the powers, of the network's BER over the teacher's."""
        pairs = zip(self.points_of("unfolded"), self.points_of(self.teacher), strict=True)
        logs = [math.log((ours.ber + _BER_FLOOR) / (msm.ber + _BER_FLOOR)) for ours, msm in pairs]
        return math.exp(sum(logs) / len(logs))


def kept_metrics(keep: Any) -> dict[str, Any]:
    """What validation must measure for ``keep``, as a sweep's ``metrics``."""
    if isinstance(keep, str) and ":" not in keep:
        uncoded = [name for name in SHIPPED_NAMES if name not in CODED]
        check_choice("`keep`, unless it is a function,", keep, ["best", "last", *uncoded])
        return {keep: keep} if keep in SHIPPED_NAMES else {}
    if isinstance((found := named_metrics({"keep": keep}))["keep"], Profile):
        raise InputError("`keep` must give one number, and a Profile gives a curve")
    return found


class Size(NamedTuple):
    """Of the validation set. Scores on different sizes cannot be compared."""

    channels: int
    symbols: int  # for each user and channel

    @classmethod
    def for_run(cls, steps: float, link: Link) -> "Size":
        """What a run of this length can afford. Channels differ more than symbols, so they stay."""
        symbols = int(min(max(steps / _STEPS_PER_SYMBOL, _SYMBOLS[0]), _SYMBOLS[1]))
        return cls(_CHANNELS if link.waveform.subcarriers == 1 else _WIDEBAND_CHANNELS, symbols)


class Validation:
    """Solves the teacher's side once."""

    def __init__(self, data: Data, source: Channels, keep: Any, size: Size) -> None:
        self._steps, self._link = data.steps, data.link
        link, (low, high) = data.link, data.power_db
        subcarriers, spread = link.waveform.subcarriers, np.linspace(low, high, len(_POWER_DB))
        covers = low <= _POWER_DB[0] <= _POWER_DB[-1] <= high
        settings = SweepSettings(
            power_db=_POWER_DB if covers else spread.round(1).tolist(),
            channels=size.channels,
            symbols=-(-size.symbols // subcarriers),
            csi_error_std=[end(data.settings.csi_error_std) for end in (min, max)],
            amplifier=data.settings.amplifier,
            estimator=data.settings.estimator,
            metrics=kept_metrics(keep),
            workers=1,
        )
        sweep = plan_sweep(teacher_of(link), link, source, settings, seed=_SEED)
        draws = [sweep.sequence.channel(index) for index in range(sweep.channels)]
        self._sweep = replace(sweep, sequence=sweep.sequence._replace(channel=draws.__getitem__))
        self._teacher_curve = run_sweep(self._sweep)

        job, shown = sweep.job, -(-_SHOWN_SYMBOLS // subcarriers)
        self._h, self._extras = next(job.known(range(len(draws)), *stacked(draws)))
        blocks = range(0, sweep.blocks, job.blocks_per_channel)
        self._s = torch.stack([job.points(job.sent(block)[:shown]) for block in blocks])
        self._teacher = solve_on(link, self._h, self._s)
        self._middle_db = job.power_db[2 * len(job.power_db) // 3]

    @torch.no_grad()
    def __call__(self, model: nn.Module) -> Report:
        link, network = self._link, self._sender(model)
        ours = self._curves({"unfolded": network}, self._sweep.job.power_db)
        settings = ours.settings | {"models": {"unfolded": {"architecture": name_of(type(model))}}}
        result = BERResult(self._teacher_curve.points + ours.points, settings, ours.versions)

        power = 10 ** (self._middle_db / 10)
        x = calling.relaxed(network.model.cpu(), self._h, self._s, power, link, self._extras)
        x = x.to(self._h.dtype)
        own_x = link.dac.round(x) if network.has_dac else x
        sent = {teacher_of(link): link.dac.round(self._teacher.x), "unfolded": own_x}
        theirs, own = (torch.view_as_real(each.resolve_conj()) for each in sent.values())
        sends_phases = network.has_dac and not link.dac.needs_gain
        agree = theirs == own if sends_phases else theirs.sign() == own.sign()
        points = {name: self._received(each)[0][0].flatten() for name, each in sent.items()}
        ratios = self._margin_ratio(x), self._margin_ratio(sent["unfolded"])
        return Report(result, float(agree.double().mean()), *ratios, points)

    def by_layer(self, model: UnfoldedNetwork) -> BERResult:
        """The BER after each layer, at one power. A short run shows only some of them."""
        shown = min(max(self._steps // _STEPS_PER_LAYER_SHOWN, _LAYERS_SHOWN[0]), _LAYERS_SHOWN[1])
        counts = range(model.layers_run, 0, -math.ceil(model.layers_run / shown))
        cut = {f"Network [layer {k}]": self._sender(model.first(k)) for k in counts}
        return self._curves(cut, [self._middle_db])

    def _sender(self, model: nn.Module) -> Network:
        kind = Network if calling.is_rounded(model, self._link) else UnroundedNetwork
        return kind(self._link, model)

    def _curves(self, networks: dict[str, Network], power_db: list[float]) -> BERResult:
        precoders = {name: with_gain(network) for name, network in networks.items()}
        job = replace(self._sweep.job, precoders=precoders, power_db=power_db)
        return BERResult(**vars(run_sweep(replace(self._sweep, job=job))))

    def _received(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The points as the users scale them, and the gains that they divide by."""
        y, s = self._link.receive(self._h, x), self._s.flatten(2)
        gain = block_gain(y, s, self._s.shape[-1])
        gain = gain if self._link.modulation.needs_gain else torch.ones_like(gain)
        return equalized(y, gain), gain

    def _margin_ratio(self, x: Tensor) -> float:
        y, gain = self._received(x)
        margins = self._link.modulation.margins(y, self._s.flatten(2)) * gain[..., None]
        worst = margins.flatten(-2).amin(-1).mean()
        return float(worst / self._teacher.margin.mean().clamp(min=1e-300))
