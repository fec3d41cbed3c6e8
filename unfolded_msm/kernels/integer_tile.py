"""The integer kernel's state, with one symbol vector in each lane, and its way in and out."""

from typing import NamedTuple

import numpy as np

from unfolded_msm.kernels.byte_product import ROWS
from unfolded_msm.kernels.compiling import routine, strict
from unfolded_msm.kernels.fixed_point import new_rows, place
from unfolded_msm.kernels.integer_lanes import LANES, as_singles, few_shorts
from unfolded_msm.kernels.lanes import if_negative, load, store
from unfolded_msm.twins.constants import LEVEL
from unfolded_msm.twins.words import ONE


class Tile(NamedTuple):
    """The vectors in flight, as ``new_rows`` or, from ``energy`` on, ``[lanes]``."""

    field: np.ndarray
    x: np.ndarray  # both times eight, as their products take them
    x_before: np.ndarray
    short_x: np.ndarray
    short_dual: np.ndarray
    product: np.ndarray
    s: np.ndarray
    aim: np.ndarray
    probe: np.ndarray
    leaked: np.ndarray
    z: np.ndarray
    ahead: np.ndarray
    dual: np.ndarray
    scaled: np.ndarray
    energy: np.ndarray
    peak: np.ndarray
    zf_amplitude: np.ndarray
    amplitude: np.ndarray  # at first the probe's reading
    target: np.ndarray  # at first the mean dual
    step_size: np.ndarray
    push: np.ndarray
    scratch: np.ndarray
    least_overlap: np.ndarray
    inverse_overlap: np.ndarray


@routine
def new_tile(users: int, antennas: int) -> Tile:
    short, long, rows = np.int16, np.int32, max(users, antennas) + ROWS
    return Tile(
        field=new_rows(antennas, short),
        x=new_rows(antennas, short),
        x_before=new_rows(antennas, short),
        short_x=new_rows(antennas, short),
        short_dual=new_rows(users, short),
        product=new_rows(rows, short),
        s=new_rows(users, long),
        aim=new_rows(users, long),
        probe=new_rows(users, long),
        leaked=new_rows(users, long),
        z=new_rows(users, long),
        ahead=new_rows(users, long),
        dual=new_rows(users, long),
        scaled=new_rows(users, long),
        energy=np.zeros(LANES, long),
        peak=np.zeros(LANES, long),
        zf_amplitude=np.zeros(LANES, long),
        amplitude=np.zeros(LANES, long),
        target=np.zeros(LANES, long),
        step_size=np.zeros(LANES, long),
        push=np.zeros(LANES, long),
        scratch=np.zeros(LANES, long),
        least_overlap=np.zeros(LANES, np.int64),
        inverse_overlap=np.zeros(LANES, np.int64),
    )


@strict
def read_symbols(s: np.ndarray, tile: np.ndarray) -> None:
    for lane in range(s.shape[0]):
        for m in range(s.shape[1]):
            tile[place(m, 0) + lane] = np.rint(ONE * s[lane, m].real)
            tile[place(m, 1) + lane] = np.rint(ONE * s[lane, m].imag)


@strict
def as_floats(field: np.ndarray, first: int, rounds: bool, floats: np.ndarray) -> None:
    for part in range(2):
        for n in range(floats.shape[1]):
            value = as_singles(load(few_shorts(), field, (place(n, part) + first,)))
            store(if_negative(value, -LEVEL, LEVEL) if rounds else value, floats, (part, n))
