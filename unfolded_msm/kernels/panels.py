"""A complex matrix in panels, and its product with a tile by three real products."""

from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from unfolded_msm.kernels.compiling import routine
from unfolded_msm.kernels.lanes import (
    WIDTH,
    address_of,
    aligned_zeros,
    broadcast,
    call_on_floats,
    has_feature,
    zeros,
)

_HAS_FMA = has_feature("fma")
PANEL = 16
"""Matrix rows that :func:`multiply_panel` handles in one call."""
# Three accumulators a row, and the operands, fill the 16 registers of AVX2.
ROWS_AT_ONCE = 4
panel_singles = zeros(types.float32, PANEL)


@routine
def panels_of(
    source: np.ndarray, rows: int, depth: int, to_imag: tuple[int, int], sign: float, strip: int
) -> np.ndarray:
    """Panels of a complex matrix ``[rows, depth]``, given as its transpose.

    Each imaginary part lies ``to_imag`` away from its real part, and is multiplied by ``sign``.
    """
    panels = aligned_zeros((-(-rows // PANEL) * (PANEL // strip), depth, 3, strip), np.float32)
    for panel in range(len(panels)):
        first = panel * strip
        for k in range(depth):
            real, imag = source[k, first:], source[k + to_imag[0], first + to_imag[1] :]
            for row in range(min(strip, rows - first)):
                a, b = real[row], sign * imag[row]
                panels[panel, k, 0, row] = a
                panels[panel, k, 1, row] = -(a + b)
                panels[panel, k, 2, row] = b - a
    return panels


def _accumulate(builder: Any, a: Any, b: Any, sum_: Any) -> Any:
    """``a b + sum_``. Left to itself, LLVM spills some sums from AVX2's 16 registers."""
    if not (_HAS_FMA and WIDTH == sum_.type.count == 8):
        return call_on_floats(builder, "fmuladd", a, b, sum_)
    llvm.initialize_native_asmparser()
    signature = ir.FunctionType(sum_.type, [sum_.type] * 3)
    return builder.asm(signature, "vfmadd231ps $1, $2, $0", "=x,x,x,0", [a, b, sum_], True)


@intrinsic
def multiply_panel(typing: Any, like: Any, panels: Any, panel: Any, tile: Any, out: Any) -> Any:
    """``out = panels[panel] @ tile``, complex.

    ``panels`` is ``[strips, depth, 3, rows]`` and holds ``a``, ``-(a + b)`` and ``b - a`` for the
    matrix ``a + jb``. ``tile`` is ``[2, >= depth, lanes]`` and ``out`` is ``[2, PANEL, lanes]``.
    A strip has ``ROWS_AT_ONCE`` rows. With one lane it has ``PANEL``, which lie across the register
    instead; each sum keeps its order.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        across_rows = like.width == 1
        width = PANEL if across_rows else like.width
        vector = ir.VectorType(ir.FloatType(), width)

        def pointer(argument: int, *index: Any) -> Any:
            at = [context.get_constant(types.intp, i) if type(i) is int else i for i in index]
            return address_of(context, builder, signature.args[argument], arguments[argument], at)

        def whole(address: Any) -> Any:
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)

        def spread(address: Any) -> Any:
            return broadcast(builder, builder.load(address), width)

        read_matrix, read_tile = (whole, spread) if across_rows else (spread, whole)
        view = context.make_array(panels)(context, builder, arguments[1])
        depth = builder.extract_value(view.shape, 1)
        groups = [[0]] if across_rows else np.arange(PANEL).reshape(-1, ROWS_AT_ONCE).tolist()
        height = PANEL // len(groups)
        for strip, rows in enumerate(groups):
            number = arguments[2].type
            place = builder.add(builder.mul(arguments[2], number(len(groups))), number(strip))
            sums = {
                (row, plane): cgutils.alloca_once_value(builder, vector(None))
                for row in rows
                for plane in range(3)
            }
            with cgutils.for_range(builder, depth) as loop:
                real, imag = (read_tile(pointer(3, part, loop.index)) for part in range(2))
                factors = builder.fadd(real, imag), imag, real
                entries = pointer(1, place, loop.index)
                for (row, plane), sum_ in sums.items():
                    entry = read_matrix(
                        cgutils.gep(builder, entries, plane * height + row % height)
                    )
                    builder.store(
                        _accumulate(builder, entry, factors[plane], builder.load(sum_)), sum_
                    )
            for row in rows:
                shared = builder.load(sums[row, 0])
                for part in range(2):
                    result = builder.fadd(shared, builder.load(sums[row, 1 + part]))
                    target = builder.bitcast(pointer(4, part, row), vector.as_pointer())
                    builder.store(result, target, align=4)

    return types.void(like, panels, types.intp, tile, out), generate
