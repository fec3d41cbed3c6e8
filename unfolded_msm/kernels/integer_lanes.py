"""SIMD plumbing for integers, as ``lanes.py`` is for floats. A value holds ``LANES`` of them.

The two products use the processor's own instructions on x86 with AVX2 or AVX-512, and plain
arithmetic with the same bits elsewhere.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from unfolded_msm.kernels.lanes import (
    WIDTH,
    Lanes,
    call_llvm,
    define,
    define_operator,
    has_feature,
    zeros,
)

_HAS_512, _HAS_256 = has_feature("avx512bw"), has_feature("avx2")
LANES = 32 if _HAS_512 else 16

shorts, longs = zeros(types.int16, LANES), zeros(types.int32, LANES)
few_shorts = zeros(types.int16, WIDTH)
"""As many as a register holds singles."""
_SHORTS, _LONGS, _BYTES = (
    ir.VectorType(ir.IntType(bits), count)
    for bits, count in ((16, LANES), (32, LANES), (8, 2 * LANES))
)


def _x86(name: str) -> str:
    return f"llvm.x86.avx512.{name}.512" if _HAS_512 else f"llvm.x86.avx2.{name}"


def _emit_rounded_product(builder: Any, a: Any, b: Any) -> Any:
    if _HAS_256:
        return call_llvm(builder, _x86("pmul.hr.sw"), _SHORTS, a, b)
    exact = builder.mul(builder.sext(a, _LONGS), builder.sext(b, _LONGS))
    return builder.trunc(builder.ashr(builder.add(exact, _LONGS(1 << 14)), _LONGS(15)), _SHORTS)


def _emit_byte_products(builder: Any, unsigned: Any, signed: Any) -> Any:
    if _HAS_256:
        pairs = (builder.bitcast(value, _BYTES) for value in (unsigned, signed))
        return call_llvm(
            builder, _x86("pmadd.ub.sw" if LANES == 16 else "pmaddubs.w"), _SHORTS, *pairs
        )
    byte = _SHORTS(8)
    low = builder.and_(unsigned, _SHORTS(255)), builder.ashr(builder.shl(signed, byte), byte)
    high = builder.lshr(unsigned, byte), builder.ashr(signed, byte)
    return builder.add(builder.mul(*low), builder.mul(*high))


define_operator([operator.and_], lambda ir_, a, b: ir_.and_(a, b))
define_operator([operator.lshift], lambda ir_, a, b: ir_.shl(a, b))
define_operator([operator.rshift], lambda ir_, a, b: ir_.ashr(a, b))

rounded_product = define(_emit_rounded_product, 2)
"""``a b / 2^15`` of shorts, to the nearest integer. Halves go up."""
byte_products = define(_emit_byte_products, 2)
"""In each short, the sum of its two bytes' products. That must fit, as x86 would saturate it."""
saturating_sum = define(
    lambda ir_, a, b: call_llvm(ir_, f"llvm.sadd.sat.v{LANES}i16", _SHORTS, a, b), 2
)


def _conversion(dtype: Any, emit: Callable[..., Any], width: int = LANES) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, arguments[0])

    return intrinsic(lambda typing, value: (Lanes(dtype, width)(value), generate))


def _emit_pairs(builder: Any, twice: Any) -> Any:
    empty = ir.VectorType(twice.type, LANES // 2)(ir.Undefined)
    first = builder.insert_element(empty, twice, ir.IntType(32)(0))
    return builder.bitcast(builder.shuffle_vector(first, empty, empty.type(None)), _SHORTS)


widened = _conversion(types.int32, lambda ir_, value: ir_.sext(value, _LONGS))
narrowed = _conversion(types.int16, lambda ir_, value: ir_.trunc(value, _SHORTS))
"""Of longs that fit."""
as_singles = _conversion(
    types.float32, lambda ir_, value: ir_.sitofp(value, ir.VectorType(ir.FloatType(), WIDTH)), WIDTH
)
in_every_lane = _conversion(types.int16, _emit_pairs)
"""From an int32 that holds one short twice, which x86 spreads as it loads."""
