"""A tile holds one symbol vector per SIMD lane, in arrays ``[2, rows, lanes]``: real, imaginary."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from unfolded_msm.kernels.compiling import inlined, routine, strict
from unfolded_msm.kernels.lanes import WIDTH, address_of, aligned_zeros, load, store
from unfolded_msm.kernels.panels import PANEL


class Tile(NamedTuple):
    """The state of the vectors in flight."""

    a: np.ndarray
    x: np.ndarray
    x_before: np.ndarray
    s: np.ndarray
    probe: np.ndarray
    leaked: np.ndarray
    z: np.ndarray
    ahead: np.ndarray
    dual: np.ndarray
    ascent: np.ndarray
    product: np.ndarray  # one panel's rows of the latest matrix product


@routine
def new_tile(users: int, antennas: int, lanes: int) -> Tile:
    # Spare rows take a last, partial panel, and keep the arrays from lying 4 kB apart.
    primal = aligned_zeros((3, 2, antennas + PANEL + 3, lanes), np.float32)
    dual = aligned_zeros((7, 2, users, lanes), np.float32)
    product = aligned_zeros((2, PANEL, lanes), np.float32)
    return Tile(
        a=primal[0],
        x=primal[1],
        x_before=primal[2],
        s=dual[0],
        probe=dual[1],
        leaked=dual[2],
        z=dual[3],
        ahead=dual[4],
        dual=dual[5],
        ascent=dual[6],
        product=product,
    )


@inlined
def get(zero: Any, array: np.ndarray, row: int) -> tuple[Any, Any]:
    return load(zero, array, (0, row)), load(zero, array, (1, row))


@inlined
def put(array: np.ndarray, row: int, value: tuple[Any, Any]) -> None:
    store(value[0], array, (0, row))
    store(value[1], array, (1, row))


@strict
def read_symbols(s: np.ndarray, tile: np.ndarray) -> None:
    for lane in range(s.shape[0]):
        for m in range(s.shape[1]):
            tile[0, m, lane], tile[1, m, lane] = s[lane, m].real, s[lane, m].imag


@intrinsic
def transpose_tile(typing: Any, tile: Any, first: Any, out: Any) -> Any:
    """Copy ``WIDTH / 2`` rows from ``first`` on, of ``[2, rows, WIDTH]`` to ``[WIDTH, 2 rows]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, number = ir.VectorType(ir.FloatType(), WIDTH), arguments[1].type

        def pointer(argument: int, *index: Any) -> Any:
            kind, array = signature.args[argument], arguments[argument]
            address = address_of(context, builder, kind, array, list(index))
            return builder.bitcast(address, vector.as_pointer())

        half = WIDTH // 2
        rows = [
            builder.load(pointer(0, number(part), builder.add(arguments[1], number(row))), align=4)
            for row in range(half)
            for part in range(2)
        ]
        zipped = np.arange(2 * WIDTH).reshape(2, WIDTH).T.reshape(2, WIDTH).tolist()
        masks = [ir.VectorType(ir.IntType(32), WIDTH)(mask) for mask in zipped]
        for _ in range(WIDTH.bit_length() - 1):  # that many perfect shuffles transpose a square
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(a, b, mask) for a, b in pairs for mask in masks]
        column = builder.add(arguments[1], arguments[1])
        for lane, row in enumerate(rows):
            builder.store(row, pointer(2, number(lane), column), align=4)

    return types.void(tile, types.intp, out), generate


@strict
def write_field(a: np.ndarray, out: np.ndarray) -> None:
    lanes, antennas = out.shape[0], out.shape[1] // 2
    whole = antennas - antennas % (WIDTH // 2) if lanes == WIDTH else 0
    for n in range(0, whole, WIDTH // 2):
        transpose_tile(a, n, out)
    for lane in range(lanes):
        for n in range(whole, antennas):
            out[lane, 2 * n], out[lane, 2 * n + 1] = a[0, n, lane], a[1, n, lane]
