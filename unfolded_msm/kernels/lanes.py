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


WIDTH = _register_bytes() // 4
"""Single-precision lanes in one register."""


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


def broadcast(builder: Any, scalar: Any, width: int) -> Any:
    empty = ir.VectorType(scalar.type, width)(ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), width)(None))


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def call_on_floats(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    suffix = f"v{kind.count}f{32 if kind.element == ir.FloatType() else 64}"
    return call_llvm(builder, f"llvm.{name}.{suffix}", kind, *values)


def _kind_of(operands: Any) -> Lanes | None:
    return next((operand for operand in operands if isinstance(operand, Lanes)), None)


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """The code of an operation whose operands, all but one, may be plain numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, values = signature.return_type, list(arguments)
        for at, operand in enumerate(signature.args):
            if not isinstance(operand, Lanes):
                scalar = context.cast(builder, values[at], operand, kind.dtype)
                values[at] = broadcast(builder, scalar, kind.width)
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
fma = define(lambda ir_, a, b, c: call_on_floats(ir_, "fmuladd", a, b, c), 3)
sqrt = define(lambda ir_, a: call_on_floats(ir_, "sqrt", a), 1)
magnitude = define(lambda ir_, a: call_on_floats(ir_, "fabs", a), 1)
minimum = define(_emit_minimum, 2)
maximum = define(lambda ir_, a, b: ir_.select(_compare(ir_, ">", a, b), a, b), 2)
if_negative = define(
    lambda ir_, test, a, b: ir_.select(_compare(ir_, "<", test, test.type(None)), a, b), 3
)
nearest = define(lambda ir_, a: call_on_floats(ir_, "rint", a), 1)
power_of_two = define(_emit_power_of_two, 1)


def zeros(dtype: Any, width: int) -> Any:
    kind = Lanes(dtype, width)
    return intrinsic(lambda typing: (kind(), lambda *_: kind.vector(None)))


singles = zeros(types.float32, WIDTH)
many_singles = zeros(types.float32, 64)
one_single = zeros(types.float32, 1)
doubles = zeros(types.float64, 32)
STRIPE = 32 if WIDTH == 16 else WIDTH
"""Doubles, of which four stripes stay in the registers."""
stripe_doubles = zeros(types.float64, STRIPE)
register_doubles = zeros(types.float64, WIDTH // 2)
sixteen_doubles = zeros(types.float64, 16)
eight_doubles = zeros(types.float64, 8)


def address_of(context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> Any:
    """Pointer to ``array[index]``; missing trailing indices are zero."""
    index = index + [context.get_constant(types.intp, 0)] * (kind.ndim - len(index))
    view = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, view, index)


def _indexed(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Pointer for the last two arguments, an array and a tuple, typed as the first argument."""
    lanes, array, index = signature.args
    values = cgutils.unpack_tuple(builder, arguments[2])
    at = [context.cast(builder, v, kind, types.intp) for v, kind in zip(values, index, strict=True)]
    pointer = address_of(context, builder, array, arguments[1], at)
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


@routine
def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that no register load straddles two."""
    size = 1
    for length in shape:
        size *= length
    memory = np.zeros(size + 32, dtype)
    skip = (-np.int64(memory.ctypes.data) % 64) // memory.itemsize
    return memory[skip : skip + size].reshape(shape)
