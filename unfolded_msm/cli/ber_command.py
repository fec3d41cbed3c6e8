"""``unfolded-msm ber``."""

import math
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import torch

from unfolded_msm.cli.arguments import Ber
from unfolded_msm.cli.choices import allow_local_modules, channels_from, link_of, networks_of
from unfolded_msm.cli.flags import as_flags
from unfolded_msm.cli.printing import progress_bar, say, show_result
from unfolded_msm.errors import ConvergenceError, InputError, check_integer, warn_of
from unfolded_msm.evaluation.lineup import Choice, Loaded, model_slot
from unfolded_msm.evaluation.runs.runner import Output, run_sweep
from unfolded_msm.evaluation.runs.store import default_folder
from unfolded_msm.evaluation.sweep_plan import Sweep, plan_sweep
from unfolded_msm.io.channel_files import read_channels
from unfolded_msm.link.channel_set import ChannelSet
from unfolded_msm.link.link import Link
from unfolded_msm.link.needs import LEVELS
from unfolded_msm.link.sources import Channels
from unfolded_msm.lp.reference import solve_msm_reference
from unfolded_msm.lp.solution import relative_gap
from unfolded_msm.lp.solver import solve_msm
from unfolded_msm.networks.checkpoint import Checkpoint, read_checkpoint, shipped_models
from unfolded_msm.networks.loop import UnfoldedNetwork
from unfolded_msm.plotting.ber_result import plotted, write
from unfolded_msm.precoders.table import shipped_model
from unfolded_msm.results.comparisons import check_reference
from unfolded_msm.results.result_files import file_stem
from unfolded_msm.settings.of_links import ArraySize
from unfolded_msm.settings.of_precoders import NETWORKS, Name

_VARIED, _MOST_RUNS = (*ArraySize.defaults(), "dac"), 100
_AGREEMENT = 1e-6


def run(asked: Ber, flags: dict[str, Any]) -> None:
    names = [name for item in asked.precoders for name in item.split(",") if name]
    own = [asked.architecture, asked.estimator, asked.amplifier]
    allow_local_modules([*names, *asked.metrics, *own])
    paths = list(dict.fromkeys(asked.model))
    models = [read_checkpoint(path) for path in paths]
    networks = dict(zip(paths, networks_of(asked.architecture, models), strict=True))
    varied = {name: list(dict.fromkeys(flags[name])) for name in _VARIED if name in flags}
    check_integer(
        "the number of sizes and DACs", math.prod(map(len, varied.values())), 1, _MOST_RUNS
    )
    cases = [flags | dict(zip(varied, case, strict=True)) for case in product(*varied.values())]
    sources = [_source(case, models) for case in cases]
    links = [link_of(case, models, source) for case, source in zip(cases, sources, strict=True)]
    sweeps = []
    for link, source in zip(links, sources, strict=True):
        # Along the DACs, the usual precoders are those that also take levels.
        alike = (other for other in links if other.dac.is_bounded == link.dac.is_bounded)
        usual = names or _usual_names(networks, max(alike, key=lambda each: each.dac.needs_gain))
        precoders = _precoders(usual, networks, link, asked.every_layer)
        if asked.reference is not None:
            check_reference(asked.reference, list(precoders))
            if len(precoders) < 2:
                raise InputError("`reference` needs another of the `precoders` to compare with it")
        sweep = plan_sweep(precoders, link, source, asked)
        warnings = [as_flags(warning) for warning in sweep.remarks["warnings"]]
        sweeps.append(replace(sweep, remarks=sweep.remarks | {"warnings": warnings}))
        sweeps[-1].identity()  # before another size has run

    parent = asked.out or default_folder(*sweeps)
    for sweep in sweeps:
        folder = f"{sweep.job.antennas}x{sweep.job.users}"
        folder += f"-{sweep.job.link.dac.name}" if varied.get("dac", [])[1:] else ""
        _simulate(asked, sweep, parent / folder if sweeps[1:] else parent)
    if sweeps[1:]:
        against = next(name for name, values in varied.items() if len(values) > 1)
        say(f"Next: unfolded-msm plot {parent} --against {against}")


def _simulate(asked: Ber, sweep: Sweep, out: Path) -> None:
    if sweep.channels < sweep.job.channels:
        say(
            f"Independent channels in the file: {sweep.channels}, fewer than the "
            f"{sweep.job.channels} asked for. Each is used once."
        )
    warn_of(sweep.unmet_requests())
    if asked.check:
        count, worst = _worst_difference(sweep, asked.check)
        say(f"Check against scipy on {count} vectors: worst relative margin difference {worst:.1e}")
        if not worst <= _AGREEMENT:
            raise ConvergenceError(f"the solver and scipy differ by more than {_AGREEMENT:g}")
    try:
        with progress_bar("Blocks") as progress:
            result = run_sweep(sweep, Output(out, write), progress, say)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"finished blocks are in {out}, and the same command resumes"
        ) from None
    show_result(result, asked.target_ber, asked.reference)
    more = "".join(f", {file_stem(measure)}.*" for measure in plotted(result)[1:])
    say(f"Wrote ber.csv, ber.json{more}, ber.png, ber.pdf and ber.tex in {out}")


def _worst_difference(sweep: Sweep, count: int) -> tuple[int, float]:
    """How many of the run's vectors went through SciPy, and the worst relative margin error."""
    job, link = sweep.job, sweep.job.link
    if link.ofdm:
        raise InputError("`check` is for the exact LP; with OFDM, msm reports its duality gap")
    count, worst = min(count, sweep.channels * job.symbols), 0.0
    for turn in range(count):
        position, channel = divmod(turn, sweep.channels)
        part, vector = divmod(position, job.block_size)
        *_, (h, _) = job.known_of(channel, sweep.sequence.channel(channel))
        s = job.points(job.sent(channel * job.blocks_per_channel + part)[vector])[None, None]
        ours, theirs = (
            solve(h, s, link.modulation, phases=link.dac.hull.phases).margin
            for solve in (solve_msm, solve_msm_reference)
        )
        difference = relative_gap(torch.minimum(ours, theirs), torch.maximum(ours, theirs), h)
        worst = max(worst, float(difference))
    return count, worst


def _precoders(
    names: list[str], networks: dict[str, Loaded], link: Link, every_layer: bool
) -> dict[str, Any]:
    """By label. Where several models or layers share a name, a tag in brackets tells them apart."""
    bases = set(map(model_slot, names))
    for model, network in networks.items():
        if network.serves(names) not in bases:
            say(f"No curve uses --model {model}; add unfolded to --precoders for that.")
        elif (architecture := network.record["architecture"]) != network.serves(names):
            say(f"Here unfolded is {architecture}, from {model}.")

    chosen: dict[str, Any] = {}
    for name in names:
        base = model_slot(name)
        if every_layer and base in NETWORKS and Name.of(name).iterations is not None:
            raise InputError(f"`every_layer` has every depth already; leave the @ out of {name}")
        serving = {model: net for model, net in networks.items() if net.serves(names) == base}
        if not serving and every_layer and base in NETWORKS:
            serving = {"": Loaded.of(shipped_model(base, link.modulation))}
        if not serving:
            chosen[name] = name
        for model, loaded in serving.items():
            tag = [model] if len(serving) > 1 else []
            for tags, network in _layers(loaded, tag) if every_layer else [(tag, loaded)]:
                chosen[f"{name} [{', '.join(tags)}]" if tags else name] = Choice(name, network)
    return chosen


def _usual_names(networks: dict[str, Loaded], link: Link) -> list[str]:
    learned = list(dict.fromkeys(network.serves(NETWORKS) for network in networks.values()))
    if not learned and link.modulation.name in shipped_models() and not link.dac.needs_gain:
        learned = ["unfolded"]
    has_levels = LEVELS.is_met(link) and link.modulation.needs_gain
    if not learned and f"{link.modulation.name}-snr" in shipped_models():
        learned = ["unfolded-snr"] if has_levels or not link.dac.needs_gain else []
    if not learned:
        other = ", or name unfolded-admm" if link.dac.is_bounded else ""
        say(
            f"No model is shipped for this link by default; train one with unfolded-msm fit{other}."
        )
    if not link.dac.is_bounded:
        return ["ci", *learned, "wf"]
    return ["squid" if link.ofdm else "msm", *learned, "qwf"]


def _layers(loaded: Loaded, tag: list[str]) -> list[tuple[list[str], Loaded]]:
    network = loaded.network
    if not isinstance(network, UnfoldedNetwork):
        raise InputError(
            f"`every_layer` needs an UnfoldedNetwork, and {type(network).__name__} is none"
        )
    depths = range(1, network.layers_run + 1)
    return [([*tag, f"layer {k}"], loaded._replace(network=network.first(k))) for k in depths]


def _source(flags: dict[str, Any], models: list[Checkpoint]) -> Channels:
    file, split = flags.get("channel_file"), flags.get("channel_split")
    if not file:
        if split:
            raise InputError("`channel_split` needs `channel_file`")
        return channels_from((ArraySize.among(vars(models[0])) if models else {}) | flags, say)
    trained = next(filter(None, (_as_in_training(file, model) for model in models)), None)
    channels = channels_from(flags, say, trained)
    assert isinstance(channels, ChannelSet)
    is_seen = any(model.channels_sha256 == channels.sha256 for model in models)
    if trained and not is_seen:
        say(
            "Warning: the model was trained on this file read another way, so nothing is kept back."
        )
    if is_seen and split is None:
        say("The model was trained on this file, so only the part kept back is used.")
        return channels.part("validation")
    return channels.part(split or "all")


def _as_in_training(file: str, model: Checkpoint) -> dict[str, Any] | None:
    """How the model's training read this file, if it is that file."""
    if (reading := model.channel_reading) is None:
        return None
    try:
        return reading if read_channels(file, **reading).sha256 == model.channels_sha256 else None
    except InputError:
        return None
