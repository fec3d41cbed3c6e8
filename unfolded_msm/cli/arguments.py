"""Each command's settings. A class's docstring is its line in ``--help``."""

from dataclasses import MISSING, dataclass
from pathlib import Path

from unfolded_msm.settings.declare import Settings, setting
from unfolded_msm.settings.of_links import (
    ChannelFile,
    ChannelKind,
    Converters,
    Receivers,
    Seed,
    Signal,
)
from unfolded_msm.settings.of_plots import PlotSettings, Reference, TableSettings
from unfolded_msm.settings.of_sweeps import SweepSettings, Workers
from unfolded_msm.settings.of_training import Config
from unfolded_msm.settings.parse import whole_numbers

_SIZES = "One or more; by default the model's or file's, else {}."


@dataclass(frozen=True, kw_only=True)
class Out(Settings):
    out: Path | None = setting(None, "By default a folder in results/ or runs/.", "DIR")


@dataclass(frozen=True, kw_only=True)
class Overwrite(Settings):
    overwrite: bool = setting(False, "Replace earlier output.")


@dataclass(frozen=True, kw_only=True)
class Quick(Out):
    quick: bool = setting(False, "A much smaller run, to see that it works.")


@dataclass(frozen=True, kw_only=True)
class OwnClass(Settings):
    architecture: str | None = setting(None, "The module:Class of your own `model`.", "NAME")


@dataclass(frozen=True, kw_only=True)
class Fit(Overwrite, Out, Config):
    """Train a network. The architecture's recipe overrides the defaults shown."""

    config: str | None = setting(None, "A YAML file or shipped name; flags override it.", "FILE")
    resume: Path | None = setting(None, "Continue from DIR/last.ckpt.", "CKPT")


@dataclass(frozen=True, kw_only=True)
class Ber(Reference, ChannelFile, ChannelKind, Out, SweepSettings, OwnClass, Signal):
    """Simulate BER curves. The same command resumes or extends a run."""

    channel_split: str | None = setting(
        None,
        "By default validation if the model trained on the file, else all.",
        choices=("all", "training", "validation"),
    )
    antennas: list[int] | None = setting(None, _SIZES.format(128), "N", parse=whole_numbers)
    users: list[int] | None = setting(None, _SIZES.format(16), "M", parse=whole_numbers)
    dac: list[str] | None = setting(
        None, "In place of `phases`: one or more, such as 1bit, 2bit, 8phase or ideal.", "NAME"
    )
    model: list[str] = setting(
        [], "Checkpoints or shipped names. A class of your own runs as unfolded.", "CKPT_OR_NAME"
    )
    every_layer: bool = setting(False, "Add a curve for each layer of the networks.")
    precoders: list[str] = setting(
        [],
        "From docs/methods.md, bound, or module:Name; add @K for K iterations, and +flip, +search "
        "or +descent to refine one. By default msm unfolded qwf; with OFDM, squid in place of msm.",
        "NAME",
    )
    target_ber: list[float] = setting([1e-3], "Report the power for these.", "BER", (1e-99, 1))
    check: int = setting(0, "Check this many of the run's LPs against scipy.", "N", (0, 10**6))


@dataclass(frozen=True, kw_only=True)
class Plot(Overwrite, Out, PlotSettings, TableSettings):
    """Redraw or overlay saved runs."""

    runs: list[Path] = setting(MISSING, "A folder of ber, or its ber.json.", "RUN", positional=True)
    labels: list[str] | None = setting(None, "One per run; by default the folders' names.", "TEXT")
    table: bool = setting(False, "Also write the values and costs as table.tex.")


@dataclass(frozen=True, kw_only=True)
class Paper(Workers, Seed, Quick):
    """Redraw the four figures of Jedda et al., and compare with the published points."""


@dataclass(frozen=True, kw_only=True)
class Speed(Overwrite, Seed, Quick):
    """Time the precoders against scipy's linprog, all in one run."""

    baseline: Path | None = setting(None, "Also time another checkout, in turn.", "DIR")


@dataclass(frozen=True, kw_only=True)
class Study(Workers, Quick):
    """Train variants of the network, and write the page that compares them with every rival."""

    page: Path | None = setting(None, "Also put the pages and figures here, as in docs.", "DIR")
    tournament: bool = setting(False, "Run and print only the tournament on random links.")
    audit: bool = setting(False, "Run and print only the check of the rivals on those links.")
    integers: bool = setting(False, "Run and print only the section on the integer networks.")
    precoders: list[str] = setting(
        [], "Also enter these in the tournament, named as for ber; module:Name for yours.", "NAME"
    )
    links: int | None = setting(None, "In the tournament; by default 200.", "N", (1, 10**5))
    link_seed: int | None = setting(None, "Draw other links than the study's.", "SEED", (0, 2**32))


@dataclass(frozen=True, kw_only=True)
class Precode(ChannelFile, Overwrite, Receivers, Converters, OwnClass, Signal):
    """Turn a file of channels and a file of symbols into the vectors that the DACs send."""

    channel_file: str = setting(MISSING, "As for ber.", "FILE")
    users: int | None = setting(
        None, "With `channel_axes`, for a table that stacks its draws.", "M"
    )
    symbol_file: str = setting(
        MISSING, "Integers, complex points, or I and Q: (draws x) vectors x users.", "FILE"
    )
    symbol_key: str | None = setting(None, "The array, if the file has several.", "NAME")
    symbol_axes: str | None = setting(
        None, "Another order of draws, vectors and users; parts for I and Q.", "AXES"
    )
    symbol_mapping: str | None = setting(
        None,
        "What integers stand for; by default an index into the modulation's points.",
        choices=(
            "index",
            "label",
            "qammod",
            "qammod-bin",
            "pskmod-gray",
            "pskmod-bin",
            "3gpp",
        ),
    )
    symbol_header: str | None = setting(
        None, "Whether a first row 0,1,2,... is a header.", choices=("yes", "no")
    )
    precoder: str | None = setting(None, "By default msm, or unfolded with `model`.", "NAME")
    model: str | None = setting(None, "By default the shipped one.", "CKPT_OR_NAME")
    power_db: float | None = setting(None, "For precoders that depend on it.", "DB", (-200, 200))
    out: Path = setting(MISSING, "Ending in .npz, .mat or .csv.", "FILE")


@dataclass(frozen=True, kw_only=True)
class Export(Overwrite, Seed):
    """Write a network in integers as C99, with test vectors, for flat channels and 1-bit DACs."""

    model: str = setting(MISSING, "Of unfolded or unfolded-snr.", "CKPT_OR_NAME")
    antennas: int | None = setting(None, "By default the model's.", "N", (1, 4096))
    users: int | None = setting(None, "By default the model's.", "M", (1, 512))
    word_lengths: list[int] | None = setting(
        None, "Of the channel, x, whitened channel, dual, field and its fraction.", "BITS", (1, 14)
    )
    test_vectors: int = setting(4, "On each of the two test channels.", "N", (1, 10**4))
    power_db: float = setting(16.0, "Of the test vectors. The C takes any.", "DB", (-200, 200))
    out: Path = setting(MISSING, "A folder.", "DIR")


@dataclass(frozen=True, kw_only=True)
class Compile(Settings):
    """Build the precoders' CPU kernels now, so that no sweep on this kind of processor waits."""

    workers: int | None = setting(
        None, "Processes; by default one for each core that can be kept busy.", "N", (1, 1024)
    )


_KINDS = Fit, Ber, Plot, Paper, Speed, Study, Precode, Export, Compile
COMMANDS = {kind.__name__.lower(): kind for kind in _KINDS}
