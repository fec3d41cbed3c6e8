"""SIMD plumbing: a Numba value that holds several numbers, with arithmetic on all at once.

Functions here exist only inside compiled code. ``like`` is any value of the wanted lane type.
Nothing is reordered or fused behind the caller's back, so a lane's result does not depend on how
many lanes there are.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from unfolded_msm.kernels.compiling import routine


def _features() -> str:
    if numba.config.CPU_FEATURES is not None:
        return numba.config.CPU_FEATURES
    return llvm.get_host_cpu_features().flatten() if numba.config.ENABLE_AVX else ""


def _register_bytes() -> int:
    if "+avx512f" in _features():
        return 64
    return 32 if "+avx" in _features() or numba.config.CPU_NAME not in (None, "generic") else 16


def has_feature(name: str) -> bool:
    """Of the processor that kernels are compiled for."""
    is_implied = numba.config.CPU_NAME == "haswell" and name in ("fma", "avx2")
    return is_implied or f"+{name}" in _features().split(",")


_HAS_FMA = has_feature("fma")

WIDTH = _register_bytes() // 4
"""Single-precision lanes in one register."""

PANEL = 16
"""Matrix rows that :func:`multiply_panel` handles in one call."""

# Three accumulators a row, and the operands, fill the 16 registers of AVX2.
ROWS_AT_ONCE = 4


class Lanes(types.Type):
    """``width`` numbers of type ``dtype``."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")

    @property
    def vector(self) -> Any:
        floats = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
        return ir.VectorType(floats.get(self.dtype, ir.IntType(self.dtype.bitwidth)), self.width)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


def _spread(builder: Any, scalar: Any, width: int) -> Any:
    empty = ir.VectorType(scalar.type, width)(ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), width)(None))


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    suffix = f"v{kind.count}f{32 if kind.element == ir.FloatType() else 64}"
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, values)


def _kind_of(operands: Any) -> Lanes | None:
    return next((operand for operand in operands if isinstance(operand, Lanes)), None)


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """The code of an operation whose operands, all but one, may be plain numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, values = signature.return_type, list(arguments)
        for at, operand in enumerate(signature.args):
            if not isinstance(operand, Lanes):
                scalar = context.cast(builder, values[at], operand, kind.dtype)
                values[at] = _spread(builder, scalar, kind.width)
        return emit(builder, *values)

    return generate


# Operations are emitted in place. As functions of their own, each would cost a run of the compiler.
def define_operator(functions: list[Any], emit: Callable[..., Any]) -> None:
    for function in functions:
        type_callable(function)(lambda context: lambda a, b: _kind_of((a, b)))
        for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(function, *operands)(_lanewise(emit))


def define(emit: Callable[..., Any], arity: int) -> Any:
    def typed(*operands: Any) -> Any:
        kind = _kind_of(operands)
        return kind and (kind(*operands), _lanewise(emit))

    signatures = {
        1: lambda typing, a: typed(a),
        2: lambda typing, a, b: typed(a, b),
        3: lambda typing, a, b, c: typed(a, b, c),
    }
    return intrinsic(signatures[arity])


def _emit_power_of_two(builder: Any, exponent: Any) -> Any:
    single = exponent.type.element == ir.FloatType()
    bits, mantissa, bias = (32, 23, 127) if single else (64, 52, 1023)
    # Adding 2^mantissa leaves the biased exponent in the low bits, with no conversion.
    shifted = builder.fadd(exponent, exponent.type(2.0**mantissa + bias))
    integers = ir.VectorType(ir.IntType(bits), exponent.type.count)
    moved = builder.shl(builder.bitcast(shifted, integers), integers(mantissa))
    return builder.bitcast(moved, exponent.type)


def _is_whole(value: Any) -> bool:
    return isinstance(value.type.element, ir.IntType)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name if _is_whole(a) else f"f{name}")(a, b)


def _compare(builder: Any, sign: str, a: Any, b: Any) -> Any:
    return (builder.icmp_signed if _is_whole(a) else builder.fcmp_ordered)(sign, a, b)


def _emit_minimum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(_compare(builder, "<", a, b), a, b)


define_operator([operator.add, operator.iadd], _arithmetic("add"))
define_operator([operator.sub], _arithmetic("sub"))
define_operator([operator.mul], _arithmetic("mul"))
define_operator([operator.truediv], lambda ir_, a, b: ir_.fdiv(a, b))

fill = define(lambda ir_, like, value: value, 2)
fma = define(lambda ir_, a, b, c: _call(ir_, "fmuladd", a, b, c), 3)
sqrt = define(lambda ir_, a: _call(ir_, "sqrt", a), 1)
magnitude = define(lambda ir_, a: _call(ir_, "fabs", a), 1)
minimum = define(_emit_minimum, 2)
maximum = define(lambda ir_, a, b: ir_.select(_compare(ir_, ">", a, b), a, b), 2)
if_negative = define(
    lambda ir_, test, a, b: ir_.select(_compare(ir_, "<", test, test.type(None)), a, b), 3
)
nearest = define(lambda ir_, a: _call(ir_, "rint", a), 1)
power_of_two = define(_emit_power_of_two, 1)


def zeros(dtype: Any, width: int) -> Any:
    kind = Lanes(dtype, width)
    return intrinsic(lambda typing: (kind(), lambda *_: kind.vector(None)))


singles = zeros(types.float32, WIDTH)
many_singles = zeros(types.float32, 64)
panel_singles = zeros(types.float32, PANEL)
one_single = zeros(types.float32, 1)
doubles = zeros(types.float64, 32)
STRIPE = 32 if WIDTH == 16 else WIDTH
"""Doubles, of which four stripes stay in the registers."""
stripe_doubles = zeros(types.float64, STRIPE)
register_doubles = zeros(types.float64, WIDTH // 2)
sixteen_doubles = zeros(types.float64, 16)
eight_doubles = zeros(types.float64, 8)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> Any:
    """Pointer to ``array[index]``; missing trailing indices are zero."""
    index = index + [context.get_constant(types.intp, 0)] * (kind.ndim - len(index))
    view = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, view, index)


def _indexed(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Pointer for the last two arguments, an array and a tuple, typed as the first argument."""
    lanes, array, index = signature.args
    values = cgutils.unpack_tuple(builder, arguments[2])
    at = [context.cast(builder, v, kind, types.intp) for v, kind in zip(values, index, strict=True)]
    pointer = _address(context, builder, array, arguments[1], at)
    return builder.bitcast(pointer, lanes.vector.as_pointer())


@intrinsic
def load(typing: Any, like: Any, array: Any, index: Any) -> Any:
    """The consecutive entries of a C-ordered array that start at the tuple ``index``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_indexed(context, builder, signature, arguments), align=2)

    return (like(like, array, index), generate) if array.dtype == like.dtype else None


@intrinsic
def store(typing: Any, value: Any, array: Any, index: Any) -> Any:
    """The inverse of :func:`load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[0], _indexed(context, builder, signature, arguments), align=2)

    return (types.void(value, array, index), generate) if array.dtype == value.dtype else None


def _reduction(emit: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        while (half := value.type.count // 2) > 0:
            halves = (_shuffled(builder, value, range(at, at + half)) for at in (0, half))
            value = emit(builder, *halves)
        return builder.extract_element(value, ir.IntType(32)(0))

    return intrinsic(lambda typing, value: (value.dtype(value), generate))


def _shuffled(builder: Any, value: Any, lanes: Iterable[int]) -> Any:
    order = list(lanes)
    return builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), len(order))(order))


def _emit_times_j(builder: Any, value: Any) -> Any:
    count = value.type.count
    swapped = _shuffled(builder, value, (lane ^ 1 for lane in range(count)))
    return builder.fmul(swapped, value.type([-1.0, 1.0] * (count // 2)))


total, least = _reduction(_arithmetic("add")), _reduction(_emit_minimum)
"""Over the lanes."""
times_j = define(_emit_times_j, 1)
"""Of complex numbers whose real and imaginary parts take turns across the lanes."""


@intrinsic
def any_negative(typing: Any, value: Any) -> Any:
    """Whether a lane is below zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        below, mask = (
            builder.fcmp_ordered("<", arguments[0], value.vector(0.0)),
            ir.IntType(value.width),
        )
        return builder.icmp_unsigned("!=", builder.bitcast(below, mask), mask(0))

    return types.boolean(value), generate


def _accumulate(builder: Any, a: Any, b: Any, sum_: Any) -> Any:
    """``a b + sum_``. Left to itself, LLVM spills some sums from AVX2's 16 registers."""
    if not (_HAS_FMA and WIDTH == sum_.type.count == 8):
        return _call(builder, "fmuladd", a, b, sum_)
    llvm.initialize_native_asmparser()
    signature = ir.FunctionType(sum_.type, [sum_.type] * 3)
    return builder.asm(signature, "vfmadd231ps $1, $2, $0", "=x,x,x,0", [a, b, sum_], True)


@intrinsic
def multiply_panel(typing: Any, like: Any, panels: Any, panel: Any, tile: Any, out: Any) -> Any:
    """``out = panels[panel] @ tile``, complex, by three real products in place of four.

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
            return _address(context, builder, signature.args[argument], arguments[argument], at)

        def whole(address: Any) -> Any:
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)

        def spread(address: Any) -> Any:
            return _spread(builder, builder.load(address), width)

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


@intrinsic
def transpose_tile(typing: Any, tile: Any, first: Any, out: Any) -> Any:
    """Copy ``WIDTH / 2`` rows from ``first`` on, of ``[2, rows, WIDTH]`` to ``[WIDTH, 2 rows]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, number = ir.VectorType(ir.FloatType(), WIDTH), arguments[1].type

        def pointer(argument: int, *index: Any) -> Any:
            kind, array = signature.args[argument], arguments[argument]
            address = _address(context, builder, kind, array, list(index))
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


@routine
def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that no register load straddles two."""
    size = 1
    for length in shape:
        size *= length
    memory = np.zeros(size + 32, dtype)
    skip = (-np.int64(memory.ctypes.data) % 64) // memory.itemsize
    return memory[skip : skip + size].reshape(shape)
