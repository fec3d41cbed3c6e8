"""Figures of every precoder and shipped model on unusual links. `make figures` records them anew.

They guard against drift. Whether they are right is for the other tests to say.
"""

import json
import re
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from dataclasses import MISSING
from functools import partial
from io import StringIO
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import yaml

import unfolded_msm as um
from unfolded_msm.cli.arguments import COMMANDS as FLAGS
from unfolded_msm.cli.main import main
from unfolded_msm.networks.checkpoint import shipped_models
from unfolded_msm.precoders.table import PRECODERS
from unfolded_msm.settings.declare import default_of

FILE = Path(__file__).with_name("fixtures") / "recorded.json"
APSK, WIDE = um.Constellation.from_name("16apsk"), um.OFDM(12, [-3, -2, 1, 2])
NAMES = [*PRECODERS, "qzf+flip", "qzf+search4", "qzf+descent", "zf+descent", "unfolded-snr+descent"]


def model(antennas, users, **kind):
    return um.ChannelModel(antennas=antennas, users=users, **kind)


# The modulation, the channels, the power in dB, and the rest of the link.
LINKS = {
    "qpsk, shadowed": (um.PSK(4), model(11, 3, shadowing_db=6, correlation=0.8), 7, {}),
    "16psk, 8 phases": (um.PSK(16), model(21, 5, rician_k=5, clustering=0.6), 19, {"phases": 8}),
    "16qam, one user": (um.QAM(16), model(19, 1, correlation=0.95), 9, {}),
    "16qam, genie": (um.QAM(16), model(27, 4, gain_spread_db=5), 15, {"receiver": "genie"}),
    "64qam, 2 bits": (um.QAM(64), model(25, 3, correlation=0.5), 22, {"dac": um.Levels(2)}),
    "16qam, cell-free": (um.QAM(16), model(15, 2, scenario="cell-free"), 17, {}),
    "16apsk, ideal": (APSK, model(6, 4), 14, {"dac": um.Unquantized()}),
    "16qam, ofdm": (um.QAM(16), model(9, 2, taps=3, delay_decay=1), 13, {"ofdm": WIDE}),
}
# Where the networks' features differ most.
SETTINGS = [
    (model(128, 16), 14, {}),
    (model(40, 1, correlation=0.9), 3, {"phases": 8}),
    (model(24, 12, shadowing_db=8, clustering=0.9), 25, {"phases": 16}),
    (model(200, 3, rician_k=30), -2, {}),
    (model(48, 2, gain_spread_db=6), 20, {"dac": um.Levels(3)}),
    (model(20, 2, taps=4), 10, {"ofdm": um.OFDM(32, 10)}),
    (model(16, 5, taps=2), 24, {"ofdm": um.OFDM(8, 7), "dac": um.Levels(2)}),
]


def drawn(modulation, source, ofdm, vectors):
    h, rng = source.draw(2, 11, ofdm=ofdm), np.random.default_rng(12)
    return h, modulation.points[rng.integers(modulation.order, size=(2, vectors, *h.shape[1:-1]))]


def signatures(x):
    """One number for each vector, which a change of any entry moves."""
    parts = torch.view_as_real(x.resolve_conj()).flatten(2).double().numpy()
    return (
        parts @ np.random.default_rng(13).standard_normal(parts.shape[-1]) / parts.shape[-1] ** 0.5
    )


def precoders(link):
    modulation, source, power_db, options = LINKS[link]
    h, s = drawn(modulation, source, options.get("ofdm"), 6)
    found = {}
    for name in NAMES:
        try:
            precoder = um.make_precoder(name, modulation, **options)
            found[name] = signatures(precoder(h, s, 10 ** (power_db / 10))).ravel().tolist()
        except um.InputError:
            continue
    return found


def network(name):
    """In double precision, so that no processor's rounding grows through the layers.

    So the trial for the gain runs in torch too: its kernel has single precision.
    """
    found, net = {}, um.load_model(name).double()
    trial_in_torch = mock.patch("unfolded_msm.networks.admm_fused.has_kernel", return_value=False)
    for at, (source, power_db, options) in enumerate(SETTINGS):
        h, s = drawn(net.modulation, source, options.get("ofdm"), 1)
        with torch.no_grad(), trial_in_torch:
            x = net(h, s, 10 ** (power_db / 10), every_layer=True, **options)
        found[f"setting {at}"] = signatures(x[[2, -1]].flatten(0, 1)).ravel().tolist()
    return found


def noisy(h, generator):
    return h + 0.1 * torch.randn(h.shape, dtype=h.dtype, generator=generator)


SWEEPS = {
    "qpsk, shadowed": {
        "metrics": ["worst_user_ber", "evm"],
        "csi_error_std": [0, 0.2],
        "gmi": True,
    },
    "16psk, 8 phases": {"noise": "count", "estimator": noisy, "precision": 0.3, "channels": 14},
    "16qam, one user": {"receiver": "blind", "gmi": True},
    "16qam, genie": {"gmi": True},
    "64qam, 2 bits": {"metrics": {"peak": lambda block: block.x.abs().amax(-1)}, "gmi": True},
    "16apsk, ideal": {"gmi": True},
    "16qam, ofdm": {"ofdm": um.OFDM(32, [-3, -2, 1, 2]), "metrics": ["aclr"], "symbols": 5},
}


def swept(link, names=("zf", "qwf")):
    modulation, source, power_db, options = LINKS[link]
    size = {"channels": 6, "symbols": 20, "power_db": [power_db - 6, power_db], "workers": 1}
    return um.simulate_ber(names, modulation, source, **size | options | SWEEPS[link])


def sweep(link):
    result = swept(link)
    rows = [row | {"seconds_per_vector": None} for row in result.records()]
    found = {name: [row[name] for row in rows] for name in rows[0]}
    found = {name: values for name, values in found.items() if any(values)}
    found |= {f"spectrum {s.precoder}": s.antennas + s.users for s in result.spectra}
    return found | {
        "printed": repr(result).splitlines()[:2],
        "warnings": result.settings["warnings"],
    }


def batches():
    """What a training draws from its mix and from random links."""
    mix = {"mix_share": 0.6, "mix_links": 0.5, "mix_phases": [4, 8], "csi_error_std": 0.1}
    stages = [um.Stage(um.ber_loss, 12), um.Stage(um.ber_loss, 12, gradient="search")]
    net, qam = um.UnfoldedSNR(um.QAM(16), 2), um.QAM(16)
    module = um.TrainingModule(net, qam, model(9, 2), stages=stages, estimator=noisy, **mix)
    return {
        f"step {step}": [
            *batch.h.shape,
            batch.s.shape[1],
            batch.link.dac.name,
            float(batch.power),
            *(float(part.flatten()[-1].real) for part in (batch.h, batch.estimate, batch.s)),
        ]
        for step, batch in enumerate(module.data)
    }


def training(name, **settings):
    """How far a few steps move each table of weights."""
    net = um.load_model(name).first(3)
    before = {name: weights.detach().clone() for name, weights in net.named_parameters()}
    with tempfile.TemporaryDirectory() as folder:
        short = {"steps": 3, "keep": "last", "images": 0, "validation_channels": 2}
        run = um.fit(
            net, net.modulation, model(14, 3), out=folder, progress=None, **short | settings
        )
    moves = {name: [(w - before[name]).norm().item()] for name, w in net.named_parameters()}
    return moves | {"teacher": [point.ber for point in run.validation.curve("msm")]}


def drawings():
    """Of a stored result, so that only the drawing can differ."""
    result = um.BERResult.load(FILE.with_name("v3") / "levels")
    with tempfile.TemporaryDirectory() as folder:
        result.plot(style="ieee", precoders=["qcm", "ci"], out=Path(folder, "a"))
        text = Path(folder, "a.tex").read_text() + result.latex(groups={"both": ["qcm", "ci"]})
        width = int.from_bytes(Path(folder, "a.png").read_bytes()[16:20])
    found = {"tex": text.splitlines(), "pixels": [width]}
    for style, measure in [("ieee", "ber"), ("screen", "peak")]:
        figure = result.plot(style=style, measure=measure)
        (axes,) = figure.axes
        sizes = {(line.get_markersize(), line.get_markeredgewidth()) for line in axes.lines}
        found[style] = np.r_[figure.get_size_inches(), axes.get_ylim(), *sorted(sizes)].tolist()
    return found


def printed(*commands, files=()):
    """What commands say and write, in an empty folder, without their run times."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(StringIO()) as out:
        np.save("h.npy", model(6, 2, gain_spread_db=3).draw(12))
        np.savetxt(
            "s.csv", (1.7 * um.QAM(16).points.numpy()).view(float).reshape(8, 4), "%.5f", ","
        )
        with mock.patch("unfolded_msm.plotting.plots.render", return_value=b""):
            assert not any(main(command.split()) for command in commands)
        found = {
            name: Path(name).read_text().replace(um.__version__, "").splitlines() for name in files
        }
    lines = (" ".join(line.split()) for line in out.getvalue().splitlines())
    return found | {"printed": [line for line in lines if not re.match("us/vector|─|$", line)]}


def config(*flags):
    """What the flags leave of the recipe's mix."""
    command = "fit --layers 1 --steps 0 --images 0 --validation-channels 1 --out run --overwrite"
    used = "run/used-config.yaml"
    stored = (printed(f"{command} {each}", files=[used])[used] for each in flags)
    settings = (yaml.safe_load("\n".join(lines)) for lines in stored)
    kept = (
        "mix_share",
        "mix_sizes",
        "mix_kinds",
        "mix_phases",
        "antennas",
        "users",
        "imitate",
        "dac",
    )
    return {
        each: [str(found[name]) for name in kept]
        for each, found in zip(flags, settings, strict=True)
    }


def settings(command):
    """Each one's default and range."""
    declared = ((each, each.metadata["setting"]) for each in FLAGS[command].declared())
    plain = (each for each in declared if default_of(each[0]) is not MISSING)
    return {"all": [f"{f.name}: {default_of(f)} in {about.within}" for f, about in plain]}


BER = "ber --precoders zf wf --channels 5 --symbols 30 --power-db 0:12:4 --modulation 16qam"
COMMANDS = (
    f"{BER} --antennas 6 9 --users 2 --metrics worst_user_ber --gmi --target-ber 0.05 --out sizes",
    "plot sizes --against antennas --style ieee --out a",
    f"{BER} --channel-file h.npy --normalize user --noise count --precision 0.5 --out file",
    "plot file sizes/6x2 --labels file model --min-ber 1e-3 --out b",
    "precode --channel-file h.npy --symbol-file s.csv --modulation 16qam --precoder zf --out x.csv",
)
CASES = {
    **{f"precoders: {link}": partial(precoders, link) for link in LINKS},
    **{f"model: {name}": partial(network, name) for name in shipped_models()},
    **{f"sweep: {link}": partial(sweep, link) for link in SWEEPS},
    "batches": batches,
    "training: 8psk": partial(training, "8psk", imitate=1, tune=2, polish=0),
    "training: 16qam-snr": partial(training, "16qam-snr", tune=1, polish=0, dac="2bit"),
    "drawings": drawings,
    **{f"settings: {name}": partial(settings, name) for name in ("fit", "ber", "export")},
    "commands": partial(printed, *COMMANDS, files=["a/plot.tex", "b/plot.tex"]),
    "export": partial(
        printed,
        "export --model 16qam-snr --antennas 7 --users 3 --out c",
        files=["c/sizes.h", "c/README.md"],
    ),
    "configs": partial(
        config,
        "--antennas 24 --users 4",
        "--users 12 --correlation 0.5 --architecture unfolded-snr",
        "--antennas 20 --rician-k 2 --users 2 --init 16qam-snr --dac 2bit",
        "--channel-file h.npy",
    ),
}


def figures(case):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!.*in place of its kernel)")
        return CASES[case]()


def _line(name, values):
    rounded = [float(f"{value:.6g}") if isinstance(value, float) else value for value in values]
    return f"  {json.dumps(name)}: {json.dumps(rounded)}"


if __name__ == "__main__":
    bodies = {case: ",\n".join(_line(*each) for each in figures(case).items()) for case in CASES}
    parts = (f" {json.dumps(case)}: {{\n{body}\n }}" for case, body in bodies.items())
    FILE.write_text("{\n" + ",\n".join(parts) + "\n}\n")
