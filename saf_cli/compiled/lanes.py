"""A Numba type for a vector of 16 floats, which the processor handles at once (SIMD). Each place in it is a lane.

Kernels that use it do not depend on the compiler to vectorise their loops. LLVM maps a vector to one AVX-512 register,
two of AVX2 or four of NEON. Vectors add, subtract, multiply and divide with each other and with scalars. Nothing here
checks bounds.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from saf_cli.compiled import LANES

_FUSABLE = ("contract",)  # lets LLVM turn a * b + c into one instruction
_INDICES = ir.VectorType(ir.IntType(32), LANES)
_MANTISSA_BITS = {32: 23, 64: 52}
_EXPONENT_BIAS = {32: 127, 64: 1023}
# Enough terms of each series for the full precision of the type.
_EXP_TERMS = {32: 7, 64: 14}
_LOG_TERMS = {32: 4, 64: 11}
# exp(−60) is lost in any sum with 1, and its products stay clear of the slow subnormal numbers.
_LEAST_EXPONENT = -60.0


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def _constant(vector_type: Any, value: float) -> Any:
    return ir.Constant(vector_type, [value] * LANES)


def _bits(vector: Any) -> int:
    return 32 if vector.type.element == ir.FloatType() else 64


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    """A scalar, or a vector of either precision, as a `target`."""
    vector_type = context.get_value_type(target)
    if source == target:
        return value
    if isinstance(source, Vector):
        return (builder.fpext if target.dtype.bitwidth == 64 else builder.fptrunc)(value, vector_type)
    scalar = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(ir.Constant(vector_type, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _constant(_INDICES, 0))


def _address(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    """A vector pointer to array[row, column], from the first three arguments."""
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = [context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (1, 2)]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, context.get_value_type(Vector(array_type.dtype)).as_pointer())


def _operation(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Makes a function that emits instructions into one that kernels call with the parameters of `result`.

    `result` gives the type of the result from those of the arguments.
    """

    def define(emit: Callable[..., Any]) -> Callable[..., Any]:
        type_callable(emit)(lambda context: result)
        return lower_builtin(emit, types.VarArg(types.Any))(emit)

    return define


@_operation(lambda array, row, column: Vector(array.dtype))
def load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """array[row, column : column + 16]"""
    return builder.load(_address(context, builder, signature, arguments), align=4)


@_operation(lambda array, row, column, value: types.void)
def store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """array[row, column : column + 16] = value"""
    vector = _convert(context, builder, arguments[3], signature.args[3], Vector(signature.args[0].dtype))
    builder.store(vector, _address(context, builder, signature, arguments), align=4)


@_operation(lambda array, row, column, value: types.void)
def store_whole(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """`store`, for a vector of whole numbers that fit into an array of integers."""
    address = _address(context, builder, signature, arguments)
    integers = context.get_value_type(Vector(signature.args[0].dtype))
    builder.store(builder.trunc(builder.fptosi(arguments[3], _INDICES), integers), address, align=1)


@_operation(lambda array, row, column, value: types.void)
def store_larger(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """`store`, in the lanes where `value` is larger. With `maximum`, LLVM would choose a slow masked store."""
    address = _address(context, builder, signature, arguments)
    builder.store(_call(builder, "maxnum", builder.load(address, align=4), arguments[3], fastmath=["nnan"]), address, 4)


@_operation(lambda array, row, column: types.void)
def prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """Ask for the cache line of array[row, column]. An address past the array's end is harmless."""
    word = ir.IntType(32)
    declared = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
    address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
    builder.call(function, [address, word(0), word(2), word(1)])  # to read, into the level-2 cache, as data


@_operation(lambda like, value: Vector(like.dtype))
def splat(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """`value` in every lane, in the precision of the array `like`."""
    return _convert(context, builder, arguments[1], signature.args[1], signature.return_type)


@_operation(lambda vector: vector.dtype)
def first(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Lane 0, as a scalar."""
    return builder.extract_element(arguments[0], ir.IntType(32)(0))


@_operation(lambda left, right, then, otherwise: then)
def where_less(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """In each lane, `then` if left < right, and else `otherwise`. All four are vectors of one type."""
    return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])


@_operation(lambda left, right: types.boolean)
def any_less(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Whether left < right in any lane of two vectors."""
    bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_operation(lambda bits: types.intp)
def lowest_bit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The position of the lowest bit that is set in a whole number other than 0."""
    return context.cast(builder, builder.cttz(arguments[0], cgutils.true_bit), signature.args[0], types.intp)


def _binary(instruction: Callable[[Any, Any, Any], Any], name: Any = None) -> Callable[..., Any]:
    """An operation on a vector and a vector or scalar, in the precision of the first vector. `name` is any operator
    that stands for it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = zip(arguments, signature.args, strict=True)
        return instruction(builder, *(_convert(context, builder, *side, signature.return_type) for side in sides))

    @type_callable(name or emit)
    def declare(context: Any) -> Any:
        return lambda left, right: next((side for side in (left, right) if isinstance(side, Vector)), None)

    for sides in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(name or emit, *sides)(emit)
    return emit


def _unary(instructions: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return _operation(lambda vector: vector)(lambda context, builder, _, arguments: instructions(builder, arguments[0]))


def _add(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right, flags=_FUSABLE)


def _multiply(builder: Any, left: Any, right: Any) -> Any:
    return builder.fmul(left, right, flags=_FUSABLE)


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def _call(builder: Any, name: str, *vectors: Any, fastmath: Sequence[str] = ()) -> Any:
    """One of LLVM's own functions, on vectors of one type."""
    declared, suffix = ir.FunctionType(vectors[0].type, [one.type for one in vectors]), f"v{LANES}f{_bits(vectors[0])}"
    function = cgutils.get_or_insert_function(builder.module, declared, f"llvm.{name}.{suffix}")
    return builder.call(function, vectors, fastmath=fastmath)


def _across_lanes(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation that combines all 16 lanes, pair by pair in four rounds, and leaves the result in every lane."""

    def instructions(builder: Any, vector: Any) -> Any:
        for distance in (8, 4, 2, 1):
            partners = ir.Constant(_INDICES, [lane ^ distance for lane in range(LANES)])
            vector = combine(builder, vector, builder.shuffle_vector(vector, vector, partners))
        return vector

    return _unary(instructions)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    value = _constant(x.type, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = _add(builder, _multiply(builder, value, x), _constant(x.type, coefficient))
    return value


def _exp(builder: Any, x: Any) -> Any:
    """exp x = 2^k · exp(x − k log 2), with k the integer nearest to x / log 2."""
    bits = _bits(x)
    integers = ir.VectorType(ir.IntType(bits), LANES)
    x = _larger(builder, x, _constant(x.type, _LEAST_EXPONENT))
    # Adding this constant rounds to an integer and leaves it in the low bits.
    rounder = _constant(x.type, 1.5 * 2.0 ** _MANTISSA_BITS[bits])
    rounded = _add(builder, _multiply(builder, x, _constant(x.type, 1 / math.log(2))), rounder)
    k = builder.fsub(rounded, rounder)
    rest = _add(builder, _multiply(builder, k, _constant(x.type, -math.log(2))), x)
    series = _polynomial(builder, rest, [1 / math.factorial(power) for power in range(_EXP_TERMS[bits])])
    exponent = builder.shl(builder.bitcast(rounded, integers), _constant(integers, _MANTISSA_BITS[bits]))
    return builder.bitcast(builder.add(builder.bitcast(series, integers), exponent), x.type)


def _log(builder: Any, x: Any) -> Any:
    """log x = k log 2 + 2 artanh((m − 1) / (m + 1)), with x = 2^k m and m in [√½, √2). Zero gives a finite value."""
    bits = _bits(x)
    integers = ir.VectorType(ir.IntType(bits), LANES)
    shift = _constant(integers, _MANTISSA_BITS[bits])
    root_half = int((_EXPONENT_BIAS[bits] - 2 + math.sqrt(2)) * 2 ** _MANTISSA_BITS[bits])
    pattern = builder.bitcast(x, integers)
    k = builder.ashr(builder.sub(pattern, _constant(integers, root_half)), shift)
    m = builder.bitcast(builder.sub(pattern, builder.shl(k, shift)), x.type)
    one = _constant(x.type, 1.0)
    t = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
    series = _polynomial(builder, builder.fmul(t, t), [2 / (2 * term + 1) for term in range(_LOG_TERMS[bits])])
    octaves = _multiply(builder, builder.sitofp(k, x.type), _constant(x.type, math.log(2)))
    return _add(builder, _multiply(builder, t, series), octaves)


_binary(_add, operator.add)
_binary(lambda builder, left, right: builder.fsub(left, right, flags=_FUSABLE), operator.sub)
_binary(_multiply, operator.mul)
_binary(lambda builder, left, right: builder.fdiv(left, right), operator.truediv)
maximum = _binary(_larger)
minimum = _binary(_smaller)
exp = _unary(_exp)
log = _unary(_log)
sqrt = _unary(lambda builder, x: _call(builder, "sqrt", x))
lane_sum = _across_lanes(_add)
lane_max = _across_lanes(_larger)
lane_min = _across_lanes(_smaller)
