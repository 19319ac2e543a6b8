"""A vector of doubles for Numba, lowered by LLVM to the widest registers that the CPU has.

The automatic vectorizer cannot keep a minimum over a run-time number of objectives in registers,
or skip a whole vector. Indices here are flat, into C-contiguous arrays, and unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"r2bo.float64x{LANES}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [args[1]])


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _llvm(builder: Any, name: str, *args: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, args)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read `LANES` consecutive entries."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _vector(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write `LANES` consecutive entries."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return types.void(array, types.intp, _vector), emit


@intrinsic
def load_one(_: Any, array: Any, index: Any) -> Any:
    """Read one entry into every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, builder.load(_address(context, builder, signature, args)))

    return _vector(array, types.intp), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Put a number in every lane."""
    return _vector(types.float64), lambda c, builder, s, args: _broadcast(builder, args[0])


@intrinsic
def where_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Choose `then` in the lanes where a > b."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[2], args[3])

    return _vector(_vector, _vector, _vector, _vector), emit


@intrinsic
def greater_bits(_: Any, a: Any, b: Any) -> Any:
    """Return an integer with a bit set for each lane where a > b."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(LANES))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(_vector, _vector), emit


@intrinsic
def total(_: Any, a: Any) -> Any:
    """Add up the lanes, pairwise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, size = args[0], LANES
        while size > 1:
            size //= 2
            low, high = (
                builder.shuffle_vector(
                    value, value, ir.VectorType(_INDEX, size)(list(range(start, start + size)))
                )
                for start in (0, size)
            )
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INDEX(0))

    return types.float64(_vector), emit


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _vector(_vector), lambda c, builder, s, args: _llvm(builder, "sqrt", *args)


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, a: Any, b: Any) -> Any:
        return _vector(_vector, _vector), lambda c, builder, s, args: emit(builder, *args)

    return operation


def _operator(symbol: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    operation = _binary(emit)

    def select(a, b):  # type: ignore[no-untyped-def] # noqa: ANN001, ANN202
        # Numba wants the same signature here as on the lambda, annotations included.
        return (lambda a, b: operation(a, b)) if a == _vector and b == _vector else None

    overload(symbol)(select)


minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
power = _binary(lambda builder, a, b: _llvm(builder, "pow", a, b))
_operator(operator.add, lambda builder, a, b: builder.fadd(a, b))
_operator(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_operator(operator.mul, lambda builder, a, b: builder.fmul(a, b))
_operator(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
