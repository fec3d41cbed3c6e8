"""``unfolded-msm ber``."""

from argparse import Namespace
from dataclasses import replace
from itertools import chain, product
from pathlib import Path
from typing import Any

from unfolded_msm.cli.choices import allow_local_modules, given, link_of, networks_of
from unfolded_msm.cli.flags import as_flags
from unfolded_msm.cli.printing import progress_bar, say
from unfolded_msm.cli.tables import report
from unfolded_msm.errors import ConvergenceError, InputError, check_integer, check_number
from unfolded_msm.evaluation.check import AGREEMENT, worst_difference
from unfolded_msm.evaluation.lineup import Choice, Loaded
from unfolded_msm.evaluation.runs.runner import Output, run_sweep
from unfolded_msm.evaluation.runs.store import default_folder
from unfolded_msm.evaluation.sweep_plan import Sweep, plan_sweep
from unfolded_msm.io.channel_files import read_channels
from unfolded_msm.link.band import Band
from unfolded_msm.link.channel_set import ChannelSet
from unfolded_msm.link.channels import MODEL_OPTIONS, ChannelModel
from unfolded_msm.link.link import Link
from unfolded_msm.link.seeds import MAX_SEED
from unfolded_msm.link.sources import Channels
from unfolded_msm.networks.checkpoint import Checkpoint, read_checkpoint
from unfolded_msm.networks.loop import UnfoldedNetwork
from unfolded_msm.precoders.table import NETWORKS, Name, shipped_model
from unfolded_msm.sweeps.result import plotted, write

_FILE_FLAGS = ("channel_key", "channel_axes", "channel_delays", "subcarrier_order", "normalize")
_MOST_SIZES = 100


def run(arguments: Namespace) -> None:
    check_integer("--seed", arguments.seed, 0, MAX_SEED)
    check_integer("--check", arguments.check, 0, 10**6)
    for target in arguments.target_ber:
        check_number("--target-ber", target, 1e-99, 1)
    names = [name for item in arguments.precoders or () for name in item.split(",") if name]
    allow_local_modules([*names, arguments.architecture])
    paths = list(dict.fromkeys(arguments.model or ()))
    models = [read_checkpoint(path) for path in paths]
    networks = dict(zip(paths, networks_of(arguments, models), strict=True))
    sizes = list(product(_values(arguments.antennas), _values(arguments.users)))
    check_integer("the number of sizes", len(sizes), 1, _MOST_SIZES)
    sweeps = [_plan(arguments, names, models, networks, *size) for size in sizes]

    parent = arguments.out or default_folder(*sweeps)
    for sweep in sweeps:
        size = f"{sweep.job.antennas}x{sweep.job.users}"
        _simulate(arguments, sweep, parent / size if sweeps[1:] else parent)
    if sweeps[1:]:
        against = "antennas" if sizes[0][0] != sizes[-1][0] else "users"
        say(f"Next: unfolded-msm plot {parent} --against {against}")


def _values(lists: list[list[int]] | None) -> list[int | None]:
    return list(dict.fromkeys(chain(*lists))) if lists else [None]


def _simulate(arguments: Namespace, sweep: Sweep, out: Path) -> None:
    if sweep.channels < sweep.channels_asked:
        say(
            f"Independent channels in the file: {sweep.channels}, fewer than the "
            f"{sweep.channels_asked} asked for. Each is used once."
        )
    if arguments.check:
        count, worst = worst_difference(sweep, arguments.check)
        say(f"Check against scipy on {count} vectors: worst relative margin difference {worst:.1e}")
        if not worst <= AGREEMENT:
            raise ConvergenceError(f"the solver and scipy differ by more than {AGREEMENT:g}")
    try:
        with progress_bar("Blocks") as progress:
            where = arguments.workers, arguments.scheduler, Output(out, write)
            result = run_sweep(sweep, *where, progress, say)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"finished blocks are in {out}, and the same command resumes"
        ) from None
    report(result, arguments.target_ber)
    more = "".join(f", {measure}.*" for measure in plotted(result)[1:])
    say(f"Wrote ber.csv, ber.json{more}, ber.png, ber.pdf and ber.tex in {out}")


def _plan(
    arguments: Namespace,
    names: list[str],
    models: list[Checkpoint],
    networks: dict[str, Loaded],
    antennas: int | None,
    users: int | None,
) -> Sweep:
    choose = _file if arguments.channel_file else _random_channels
    source = choose(arguments, models, antennas, users)
    band = source.band if isinstance(source, ChannelSet) else Band()
    link = link_of(arguments, models, band, source)
    if band.bins and link.ofdm:
        say(band.notes(link.ofdm)[0])  # the sweep itself raises the warnings among them
    sweep = plan_sweep(
        _precoders(names, networks, link, arguments.every_layer),
        link,
        source,
        power_db=list(chain(*arguments.power_db)),
        csi_error_std=list(chain(*arguments.csi_error_std)),
        **given(
            arguments,
            ("channels", "symbols", "noise", "precision", "seed", "gmi", "ldpc", "device"),
        ),
    )
    warnings = [as_flags(warning) for warning in sweep.remarks["warnings"]]
    return replace(sweep, remarks=sweep.remarks | {"warnings": warnings})


def _precoders(
    names: list[str], networks: dict[str, Loaded], link: Link, every_layer: bool
) -> dict[str, Any]:
    """By label. Where several models or layers share a name, a tag in brackets tells them apart."""
    if not names:
        learned = dict.fromkeys(network.serves(NETWORKS) for network in networks.values())
        names = ["squid" if link.ofdm else "msm", *(learned or ["unfolded"]), "qwf"]
    bases = {Name.of(name).base for name in names}
    for model, network in networks.items():
        if network.serves(names) not in bases:
            say(f"No curve uses --model {model}; add unfolded to --precoders for that.")
        elif (architecture := network.record["architecture"]) != network.serves(names):
            say(f"Here unfolded is {architecture}, from {model}.")

    chosen: dict[str, Any] = {}
    for name in names:
        base = Name.of(name).base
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


def _layers(loaded: Loaded, tag: list[str]) -> list[tuple[list[str], Loaded]]:
    network = loaded.network
    if not isinstance(network, UnfoldedNetwork):
        raise InputError(
            f"`every_layer` needs an UnfoldedNetwork, and {type(network).__name__} is none"
        )
    depths = range(1, network.layers_run + 1)
    return [([*tag, f"layer {k}"], loaded._replace(network=network.first(k))) for k in depths]


def _random_channels(
    arguments: Namespace, models: list[Checkpoint], antennas: int | None, users: int | None
) -> Channels:
    for name in given(arguments, (*_FILE_FLAGS, "channel_split")):
        raise InputError(f"`{name}` needs `channel_file`")
    default = models[0] if models else ChannelModel()
    antennas = default.antennas if antennas is None else antennas
    users = default.users if users is None else users
    return ChannelModel(antennas=antennas, users=users, **given(arguments, MODEL_OPTIONS))


def _file(
    arguments: Namespace, models: list[Checkpoint], antennas: int | None, users: int | None
) -> Channels:
    for name in given(arguments, set(MODEL_OPTIONS) - {"spacing_khz"}):
        raise InputError(f"`{name}` cannot be combined with `channel_file`")
    asked = {
        "key": arguments.channel_key,
        "axes": arguments.channel_axes,
        "users": users,
        "normalize": arguments.normalize,
        "subcarrier_order": arguments.subcarrier_order,
        "delays": arguments.channel_delays,
        "spacing_khz": arguments.spacing_khz,
    }
    asked = {name: value for name, value in asked.items() if value is not None}
    trained = next(filter(None, (_as_in_training(arguments.channel_file, m) for m in models)), None)
    channels = read_channels(arguments.channel_file, **(trained or {}) | asked)
    channels.expect_antennas(antennas)
    for note in channels.notes:
        say(note)
    is_seen = any(model.channels_sha256 == channels.sha256 for model in models)
    if trained and not is_seen:
        say(
            "Warning: the model was trained on this file read another way, so nothing is kept back."
        )
    if is_seen and arguments.channel_split is None:
        say("The model was trained on this file, so only the part kept back is used.")
        return channels.part("validation")
    return channels.part(arguments.channel_split or "all")


def _as_in_training(file: str, model: Checkpoint) -> dict[str, Any] | None:
    """How the model's training read this file, if it is that file."""
    if (reading := model.channel_reading) is None:
        return None
    try:
        return reading if read_channels(file, **reading).sha256 == model.channels_sha256 else None
    except InputError:
        return None
