"""A vector of doubles for Numba, lowered by LLVM to the widest registers that the CPU has.

The automatic vectorizer cannot keep a minimum over a run-time number of objectives in registers,
or skip a whole vector. Indices here are flat, into C-contiguous arrays, and unchecked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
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


def _data(context: Any, builder: Any, signature: Any, args: Any, position: int) -> Any:
    """Return the pointer to the entries of the array at some position among the arguments."""
    return context.data_model_manager[signature.args[position]].get(builder, args[position], "data")


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Return the pointer to an entry, where the first arguments are an array and an index."""
    return builder.gep(_data(context, builder, signature, args, 0), [args[1]])


def _broadcast(builder: Any, value: Any, kind: Any = _VECTOR) -> Any:
    first = builder.insert_element(kind(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, kind.count)(None))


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
def entry(_: Any, array: Any, index: Any) -> Any:
    """Read one entry, as a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args))

    return types.float64(array, types.intp), emit


@intrinsic
def load_one(_: Any, array: Any, index: Any) -> Any:
    """Read one entry into every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, builder.load(_address(context, builder, signature, args)))

    return _vector(array, types.intp), emit


def _row_addresses(context: Any, builder: Any, signature: Any, args: Any, length: Any) -> list[Any]:
    """Return a pointer to each lane's row, where the first arguments are those of `gather`."""
    first = _address(context, builder, signature, args)
    at = args[3]
    indices = builder.gep(_data(context, builder, signature, args, 2), [at])
    rows = [builder.load(builder.gep(indices, [_INDEX(lane)])) for lane in range(LANES)]
    return [builder.gep(first, [builder.mul(row, length)]) for row in rows]


def _gathered(builder: Any, addresses: list[Any]) -> Any:
    result = _VECTOR(ir.Undefined)
    for lane, address in enumerate(addresses):
        result = builder.insert_element(result, builder.load(address), _INDEX(lane))
    return result


def _shuffled(builder: Any, a: Any, b: Any, places: Sequence[int]) -> Any:
    """Return the lanes at some places of a and b laid end to end."""
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(places))(list(places)))


def _gathered_pairs(builder: Any, addresses: list[Any]) -> list[Any]:
    """Return the vector of the entries at the addresses, and that of the entries after them."""
    pair = ir.VectorType(ir.DoubleType(), 2).as_pointer()
    parts = [builder.load(builder.bitcast(address, pair), align=8) for address in addresses]
    halves = []
    for half in (parts[::2], parts[1::2]):  # in this order, the last shuffles are the cheapest
        low = _shuffled(builder, half[0], half[1], range(4))
        high = _shuffled(builder, half[2], half[3], range(4))
        halves.append(_shuffled(builder, low, high, range(LANES)))
    firsts = [0, 8, 2, 10, 4, 12, 6, 14]
    seconds = [1, 9, 3, 11, 5, 13, 7, 15]
    return [_shuffled(builder, halves[0], halves[1], places) for places in (firsts, seconds)]


@intrinsic
def gather(_: Any, array: Any, start: Any, indices: Any, at: Any) -> Any:
    """Read the entries that lie `indices[at : at + LANES]` past `start`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = context.get_constant(types.intp, 1)
        return _gathered(builder, _row_addresses(context, builder, signature, args, length=one))

    return _vector(array, types.intp, indices, types.intp), emit


@intrinsic
def gather_rows(
    _: Any, array: Any, start: Any, indices: Any, at: Any, length: Any, out: Any
) -> Any:
    """Copy rows `indices[at : at + LANES]` of a table that begins at `start`, transposed.

    `out` gets one vector for each of a row's `length` entries.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        length = args[4]
        one = length.type(1)
        row_starts = _row_addresses(context, builder, signature, args, length)
        vectors = builder.bitcast(_data(context, builder, signature, args, 5), _VECTOR.as_pointer())
        with cgutils.for_range(builder, builder.lshr(length, one)) as loop:
            column = builder.shl(loop.index, one)
            addresses = [builder.gep(row, [column]) for row in row_starts]
            for step, vector in enumerate(_gathered_pairs(builder, addresses)):
                target = builder.gep(vectors, [builder.add(column, length.type(step))])
                builder.store(vector, target, align=8)
        with builder.if_then(builder.trunc(length, ir.IntType(1))):  # the length is odd
            column = builder.sub(length, one)
            vector = _gathered(builder, [builder.gep(row, [column]) for row in row_starts])
            builder.store(vector, builder.gep(vectors, [column]), align=8)

    return types.void(array, types.intp, indices, types.intp, types.intp, out), emit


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
def exceeding_bits(_: Any, codes: Any, array: Any, index: Any, stride: Any, count: Any) -> Any:
    """Return 64 bits, set where `codes[m] > array[index + m * stride + bit]` for all m < count.

    Both arrays hold 16-bit integers, so one instruction compares four times as many as of doubles.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        code_data = _data(context, builder, signature, args, 0)
        array_data = _data(context, builder, signature, args, 1)
        index, stride, count = args[2:]
        words = ir.VectorType(ir.IntType(16), 64)
        result = cgutils.alloca_once_value(builder, words([-1] * 64))
        with cgutils.for_range(builder, count) as loop:
            at = builder.gep(array_data, [builder.add(index, builder.mul(loop.index, stride))])
            row = builder.load(builder.bitcast(at, words.as_pointer()), align=2)
            code = _broadcast(builder, builder.load(builder.gep(code_data, [loop.index])), words)
            above = builder.sext(builder.icmp_signed(">", code, row), words)
            builder.store(builder.and_(builder.load(result), above), result)
        is_set = builder.icmp_signed("<", builder.load(result), words(None))
        return builder.bitcast(is_set, ir.IntType(64))

    return types.uint64(codes, array, types.intp, types.intp, types.intp), emit


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    return types.intp(types.uint64), lambda c, builder, s, args: builder.ctpop(args[0])


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    """Return the place of the lowest bit that is set, or 64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.intp(types.uint64), emit


@intrinsic
def total(_: Any, a: Any) -> Any:
    """Add up the lanes, pairwise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        size = LANES
        while size > 1:
            size //= 2
            low = _shuffled(builder, value, value, range(size))
            high = _shuffled(builder, value, value, range(size, 2 * size))
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INDEX(0))

    return types.float64(_vector), emit


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _vector(_vector), lambda c, builder, s, args: _llvm(builder, "sqrt", *args)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a b + c, in one instruction where the CPU has it."""
    signature = _vector(_vector, _vector, _vector)
    return signature, lambda _, builder, s, args: _llvm(builder, "fmuladd", *args)


@intrinsic
def rough_root(_: Any, a: Any, count: Any) -> Any:
    """Take `count` square roots in single precision."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        singles = ir.VectorType(ir.FloatType(), LANES)
        name = f"llvm.sqrt.v{LANES}f32"
        root = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(singles, [singles]), name
        )
        value = cgutils.alloca_once_value(builder, builder.fptrunc(args[0], singles))
        with cgutils.for_range(builder, args[1]):
            builder.store(builder.call(root, [builder.load(value)]), value)
        return builder.fpext(builder.load(value), _VECTOR)

    return _vector(_vector, types.intp), emit


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, a: Any, b: Any) -> Any:
        return _vector(_vector, _vector), lambda c, builder, s, args: emit(builder, *args)

    return operation


def _operator(symbol: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    """Emit it in place. An `overload` would be a call, which takes far longer to compile."""

    @type_callable(symbol)
    def result_type(context: Any) -> Any:
        return lambda a, b: _vector if a == _vector and b == _vector else None

    lower_builtin(symbol, _VectorType, _VectorType)(
        lambda c, builder, s, args: emit(builder, *args)
    )


minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
power = _binary(lambda builder, a, b: _llvm(builder, "pow", a, b))
_operator(operator.add, lambda builder, a, b: builder.fadd(a, b))
_operator(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_operator(operator.mul, lambda builder, a, b: builder.fmul(a, b))
_operator(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
