"""Vectors of eight floats for Numba. LLVM maps them to whatever vector instructions the processor has."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class Vector(types.Type):
    """The Numba type of eight floats in registers."""

    def __init__(self) -> None:
        super().__init__(name="Vector")


vector = Vector()


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _shuffled(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes))


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """``array[start : start + 8]``."""
    return vector(array, types.intp), lambda c, b, s, a: b.load(_address(c, b, s, a), align=8)


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """``array[start : start + 8] = value``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, vector), build


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """One number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], ir.IntType(32)(0))
        return _shuffled(builder, first, [0] * LANES)

    return vector(types.float64), build


@intrinsic
def flip(_: Any, value: Any, bits: Any) -> Any:
    """Lane k takes lane k XOR ``bits``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result, chosen = arguments
        for bit in (1, 2, 4):
            is_set = builder.icmp_unsigned("!=", builder.and_(chosen, chosen.type(bit)), chosen.type(0))
            result = builder.select(is_set, _shuffled(builder, result, [k ^ bit for k in range(LANES)]), result)
        return result

    return vector(vector, types.intp), build


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = arguments[0]
        for bit in (4, 2, 1):
            result = builder.fadd(result, _shuffled(builder, result, [k ^ bit for k in range(LANES)]))
        return builder.extract_element(result, ir.IntType(32)(0))

    return types.float64(vector), build


@intrinsic
def parity(_: Any, word: Any) -> Any:
    """1 if an odd number of bits is set, else 0."""
    return types.int64(word), lambda c, b, s, a: b.and_(b.ctpop(a[0]), a[0].type(1))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def lanewise(_: Any, left: Any, right: Any) -> Any:
        return vector(vector, vector), lambda c, b, s, a: getattr(b, instruction)(*a, flags=("contract",))

    @overload(operation)
    def choose(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return lanewise(left, right)

        return apply if left == vector and right == vector else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
