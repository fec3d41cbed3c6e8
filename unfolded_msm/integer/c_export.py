"""A network as a folder of C with test vectors. The code is in ``c/``; the rest is written here."""

from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np

from unfolded_msm import __version__
from unfolded_msm.errors import InputError
from unfolded_msm.integer.converter import Converter
from unfolded_msm.integer.definition import IntegerIteration, symbol_words
from unfolded_msm.io.vector_files import ENCODERS
from unfolded_msm.link.channels import ChannelModel
from unfolded_msm.twins import constants
from unfolded_msm.twins.scalars import Noise, Scalars, Start, Step
from unfolded_msm.twins.words import LONG_WORD, Layer, Tables

FORMAT_VERSION = 1
MAX_ENTRIES = 2**17
"""Of the channel. The test vectors then take about 20 MB as C."""
MAX_STATES = 2**16
"""Of the pairs that the test vectors of one channel hold for each layer."""

_SOURCES = Path(__file__).with_name("c")
_CODE = "network.h", "layers.c", "whitening.c", "tables.c", "vectors.h", "main.c"
FILE_NAMES = *_CODE, "sizes.h", "weights.c", "vectors.c", "network.mat", "README.md"
_STORED_TABLES = Tables._fields[: Tables._fields.index("regions")]  # the rest is in sizes.h
_NUMBERS_PER_LINE = 16
_CONSTANTS = (
    *("SILENT", "LARGEST_COHERENCE", "LEAST_WIENER_GAIN", "LARGEST_LOG_SNR", "WATER_STEPS"),
    *("USUAL_SPREAD", "USUAL_COHERENCE", "GOLDEN_RATIO"),
)
_KINDS: tuple[dict[str, Any], ...] = {}, {"correlation": 0.9, "gain_spread_db": 10.0}


def check_size(antennas: int, users: int, vectors: int) -> None:
    if vectors * (antennas + 2 * users) > MAX_STATES:
        raise InputError(
            f"an export is limited to `test_vectors` x (antennas + 2 users) = {MAX_STATES:,}"
        )
    if antennas * users > MAX_ENTRIES:
        raise InputError(f"an export is limited to antennas x users = {MAX_ENTRIES:,}")


class Vectors(NamedTuple):
    """On one channel. The states are ``[vectors, 1 + layers, antennas or users, 2]``."""

    h: np.ndarray
    power: float
    tables: Tables
    symbols: np.ndarray
    field: np.ndarray
    z: np.ndarray
    dual: np.ndarray

    @property
    def signs(self) -> np.ndarray:
        return np.where(self.field[:, -1] < 0, -1, 1)


def usual_channels(antennas: int, users: int, seed: int) -> list[np.ndarray]:
    """An easy one and a hard one."""
    models = (ChannelModel(antennas=antennas, users=users, **kind) for kind in _KINDS)
    return [model.draw(1, seed)[0].numpy() for model in models]


def vectors_on(
    h: np.ndarray,
    power: float,
    scalars: Scalars,
    tables_of: Converter,
    rng: np.random.Generator,
    count: int = 4,
) -> Vectors:
    tables, points = tables_of(h, power, scalars), tables_of.modulation.point_array
    symbols = rng.integers(len(points), size=(count, len(h)))
    states = IntegerIteration(tables, symbol_words(points[symbols])).states()
    field, _, z, dual = (np.stack(part, axis=1) for part in zip(*states, strict=True))
    return Vectors(h, power, tables, symbols, field, z, dual)


def exported(
    scalars: Scalars, converter: Converter, tests: Sequence[Vectors]
) -> dict[str, bytes | str]:
    """The contents of ``FILE_NAMES``, for a network's ``kernel_scalars`` at the tests' size."""
    return {
        **{name: (_SOURCES / name).read_bytes() for name in _CODE},
        "sizes.h": _sizes(scalars, converter, tests),
        "weights.c": _weights(scalars, converter),
        "vectors.c": _vectors(tests),
        "network.mat": _mat(scalars, converter, tests),
        "README.md": _readme(scalars, converter, tests[0]),
    }


def _sizes(scalars: Scalars, converter: Converter, tests: Sequence[Vectors]) -> str:
    (users, antennas), modulation, limits = tests[0].h.shape, converter.modulation, converter.limits
    largest = {f"largest_{name}": most for name, most in limits._asdict().items()}
    values = {
        "format_version": FORMAT_VERSION,
        "antennas": antennas,
        "users": users,
        "layers": scalars.steps.shape[1],
        "features": len(scalars.steps) - 1,
        "uses_power": int(scalars.noise is not None),
        "order": modulation.order,
        "half_distance": modulation.half_distance,
        "kurtosis": float(modulation.kurtosis),
        **converter.regions._asdict(),
        "field_fraction": largest.pop("largest_fraction"),
        **largest,
        **{name: getattr(constants, name) for name in _CONSTANTS},
        **dict(
            zip(
                ("least_inverse_snr", "largest_inverse_snr"),
                constants.INVERSE_SNR_RANGE,
                strict=True,
            )
        ),
        **dict(zip(("drowned_knee", "noisy_knee"), constants.NOISY_KNEES, strict=True)),
        "test_channels": len(tests),
        "test_vectors": len(tests[0].symbols),
    }
    largest_sum = 2 * max(
        antennas * limits.channel * limits.x, users * limits.whitened * limits.dual
    )
    lines = [f"#define UM_{name.upper()} {value!r}" for name, value in values.items()]
    lines.append(f"#define um_sum int{32 if largest_sum <= LONG_WORD else 64}_t")
    return "\n".join(["/* This export's sizes and constants. */", *lines, ""])


def _weights(scalars: Scalars, converter: Converter) -> str:
    start, steps, noise = _in_singles(scalars)
    arrays = {
        "um_start_weights um_weights_start[2]": start,
        "um_noise_weights um_weights_noise[2]": noise,
        "um_step_weights um_weights_steps[1 + UM_FEATURES][UM_LAYERS]": steps,
        "um_pair um_points[UM_ORDER]": symbol_words(converter.modulation.point_array),
    }
    return _source("network.h", arrays)


def _vectors(tests: Sequence[Vectors]) -> str:
    structs = [
        {
            "h": np.stack([test.h.real, test.h.imag], -1).reshape(-1, 2),
            "power": test.power,
            "tables": {name: np.array(getattr(test.tables, name)) for name in _STORED_TABLES},
            "symbols": test.symbols.ravel(),
            "states": [
                [list(state) for state in zip(*vector, strict=True)]
                for vector in zip(test.field, test.z, test.dual, strict=True)
            ],
            "signs": test.signs.reshape(-1, 2),
        }
        for test in tests
    ]
    return _source("vectors.h", {"um_test um_tests[UM_TEST_CHANNELS]": structs})


def _source(header: str, values: dict[str, Any]) -> str:
    definitions = (f"const {name} = {_braced(value)};\n" for name, value in values.items())
    return "\n".join([f'#include "{header}"\n', *definitions])


def _braced(value: Any) -> str:
    """A C initialiser for a number, an array, a list, or a dict that stands for a struct."""
    if isinstance(value, dict):
        return "{\n" + ",\n".join(f".{k} = {_braced(v)}" for k, v in value.items()) + "\n}"
    if not isinstance(value, list) and np.ndim(value) == 0:
        return f"{value:.9e}f" if isinstance(value, np.float32) else str(value)
    parts = [_braced(part) for part in value]
    each = max(_NUMBERS_PER_LINE // (parts[0].count(",") + 1), 1)
    lines = (", ".join(parts[at : at + each]) for at in range(0, len(parts), each))
    return "{" + ",\n".join(lines) + "}"


def _in_singles(scalars: Scalars) -> tuple[np.ndarray, ...]:
    """A network that is blind to the power gets zeros for its noise."""
    noise = np.zeros((2, len(Noise._fields))) if scalars.noise is None else scalars.noise
    return tuple(np.asarray(part, np.float32) for part in (scalars.start, scalars.steps, noise))


def _mat(scalars: Scalars, converter: Converter, tests: Sequence[Vectors]) -> bytes:
    def by_name(names: Sequence[str], columns: Any) -> dict[str, np.ndarray]:
        return dict(zip(names, np.moveaxis(np.asarray(columns, float), -1, 0), strict=True))

    def in_complex(pairs: np.ndarray) -> np.ndarray:
        return pairs[..., 0] + 1j * pairs[..., 1].astype(float)

    def of_tables(tables: Tables) -> dict[str, Any]:
        found: dict[str, Any] = {n: np.asarray(getattr(tables, n), float) for n in _STORED_TABLES}
        found |= {name: in_complex(found[name]) for name in ("forward", "backward", "whitener")}
        found["layers"] = by_name(Layer._fields, tables.layers)
        singles = {"scales": tables.scales, "regions": tables.regions, "limits": tables.limits}
        return found | {name: _as_doubles(part) for name, part in singles.items()}

    def of_test(test: Vectors) -> dict[str, Any]:
        pairs = {name: in_complex(getattr(test, name)) for name in ("field", "z", "dual", "signs")}
        inputs = {"h": test.h, "power": test.power, "symbols": test.symbols.astype(float)}
        return inputs | {"tables": of_tables(test.tables)} | pairs

    modulation = converter.modulation
    kinds = {"start": Start._fields, "steps": Step._fields, "noise": Noise._fields}
    weights = zip(kinds.items(), _in_singles(scalars), strict=True)
    return ENCODERS[".mat"](
        {
            "format_version": FORMAT_VERSION,
            "modulation": modulation.name,
            "points": in_complex(symbol_words(modulation.point_array)),
            "labels": modulation.labels.double().numpy(),
            "word_lengths": {name: float(bits) for name, bits in vars(converter.bits).items()},
            "weights": {name: by_name(columns, part) for (name, columns), part in weights},
            "tests": [of_test(test) for test in tests],
        }
    )


def _as_doubles(numbers: Any) -> dict[str, float]:
    return {name: float(value) for name, value in numbers._asdict().items()}


def _readme(scalars: Scalars, converter: Converter, test: Vectors) -> str:
    (users, antennas), layers, is_blind = (
        test.h.shape,
        scalars.steps.shape[1],
        scalars.noise is None,
    )
    entries, steps = users * antennas, len(Step._fields) * layers
    counts = {
        "antennas": antennas,
        "users": users,
        "layers": layers,
        "forward": 4 * entries * layers,
        "backward": 4 * entries * (layers + 1),
        "others": layers * (13 * antennas + 38 * users) + 4 * antennas + (18 + 4 * users) * users,
        "set_up": (8 * users + 14) * entries
        + (4 * users + 9) * users**2
        + (2 * layers + 6) * antennas
        + steps * len(scalars.steps),
        "rounding": 4 * entries + 5 * users**2 + 3 * layers * antennas + steps,
        "table_bytes": sum(part.nbytes for part in test.tables if isinstance(part, np.ndarray))
        + 4 * len(test.tables.scales),
        "state_bytes": 8 * antennas + 24 * users + 16,
        "channel_bytes": 16 * (2 * entries + users**2) + 8 * (2 * users + antennas + 4) + 4 * steps,
        "weight_bytes": sum(part.nbytes for part in _in_singles(scalars))
        + 4 * converter.modulation.order,
        "stack_bytes": 8 * antennas + 24 * users,
    }
    return Template((_SOURCES / "README.md").read_text()).substitute(
        {name: f"{count:,}" for name, count in counts.items()} | vars(converter.bits),
        architecture="unfolded" if is_blind else "unfolded-snr",
        power_note="This network ignores it." if is_blind else "The tables depend on it.",
        modulation=converter.modulation.name,
        version=__version__,
    )
