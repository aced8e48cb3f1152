"""Fixed-width vectors for Numba kernels.

LLVM's loop vectoriser gives up on butterflies and register tiles, so the kernels name their
vectors. A vector may be wider than the CPU's registers: LLVM splits it. Every operation acts on
each lane alone and rounds as the scalar one does, so the width never changes a result.
"""

import math
import operator
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from dfbm.kernels.jit import inlined

_FLAGS = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
_FEATURES = _FLAGS.split(",")
#: Whether the CPU has 32 registers of 64 bytes; if not, kernels plan for 512 bytes in all.
WIDE = "+avx512f" in _FEATURES
# Without the instruction, a fused multiply-add would be a slow library call.
_FUSED = "+fma" in _FEATURES or platform.machine().lower() not in ("x86_64", "amd64")
_I32 = ir.IntType(32)


class Vector(types.Type):  # type: ignore[misc]
    """The Numba type of `lanes` numbers of one `dtype`."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def _indices(lanes: list[int]) -> Any:
    return ir.Constant(ir.VectorType(_I32, len(lanes)), lanes)


def _widen(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    """Copy a scalar to every lane; leave a vector as it is."""
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    scalar = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, _indices([0] * wanted.lanes))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pairs = zip(values, signature.args, strict=True)
    return [_widen(context, builder, value, kind, signature.return_type) for value, kind in pairs]


def _call(builder: Any, name: str, kind: Vector, values: list[Any]) -> Any:
    shape = ir.FunctionType(values[0].type, [value.type for value in values])
    name = f"llvm.{name}.v{kind.lanes}f{kind.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), values)


def _define(operation: Callable[..., Any], for_floats: str, for_integers: str) -> None:
    """Give vectors a binary operator; a scalar on either side stands for all lanes."""

    @infer_global(operation)
    class Typing(AbstractTemplate):  # type: ignore[misc]
        def generic(self, arguments: Any, keywords: Any) -> Any:
            vectors = {kind for kind in arguments if isinstance(kind, Vector)}
            return vectors.pop()(*arguments) if len(vectors) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats = isinstance(signature.return_type.dtype, types.Float)
        instruction = getattr(builder, for_floats if floats else for_integers)
        return instruction(*_operands(context, builder, signature, values))

    for sides in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(operation, *sides)(lower)


_define(operator.add, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", "mul")
_define(operator.truediv, "fdiv", "")
_define(operator.and_, "", "and_")
_define(operator.or_, "", "or_")
_define(operator.xor, "", "xor")
_define(operator.lshift, "", "shl")
_define(operator.rshift, "", "lshr")

# Numba calls an intrinsic with its typing context first, so callers see another signature.
_intrinsic: Callable[[Any], Any] = intrinsic(prefer_literal=True)


@_intrinsic
def address(_: Any, array: Any) -> Any:
    """A pointer to the first element; unlike a view, it costs no reference counting."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), lower


@_intrinsic
def advance(_: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` elements further on."""
    return pointer(pointer, types.intp), lambda _, builder, __, v: builder.gep(v[0], [v[1]])


@inlined
def row_of(array: Any, row: int, column: int) -> Any:
    """A pointer into a matrix of float64."""
    return advance(address(array), row * (array.strides[0] // 8) + column)


@_intrinsic
def load(_: Any, pointer: Any, offset: Any, size: Any) -> Any:
    """The vector of `size` bytes (a constant) that starts at pointer[offset]."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    kind = Vector(pointer.dtype, 8 * size.literal_value // pointer.dtype.bitwidth)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(values[0], [values[1]])
        vectors = builder.bitcast(start, context.get_value_type(kind).as_pointer())
        return builder.load(vectors, align=1)

    return kind(pointer, types.intp, size), lower


@_intrinsic
def store(_: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    """Write a vector from pointer[offset] on."""
    if pointer.dtype != vector.dtype:
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(values[0], [values[1]])
        builder.store(values[2], builder.bitcast(start, values[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(pointer, types.intp, vector), lower


@_intrinsic
def prefetch(_: Any, pointer: Any, offset: Any) -> Any:
    """Start to bring pointer[offset] into the cache. It may lie outside any array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        where = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [where.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [where, _I32(0), _I32(3), _I32(1)])
        return context.get_dummy_value()

    return types.none(pointer, types.intp), lower


@_intrinsic
def spread(_: Any, scalar: Any, like: Any) -> Any:
    """A vector of the same type as `like`, with `scalar` in every lane."""
    return like(scalar, like), lambda c, builder, _, v: _widen(c, builder, v[0], scalar, like)


@_intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, rounded once where the CPU can."""
    kind = next(kind for kind in (a, b, c) if isinstance(kind, Vector))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y, z = _operands(context, builder, signature, values)
        if _FUSED:
            return _call(builder, "fma", kind, [x, y, z])
        return builder.fadd(builder.fmul(x, y), z)

    return kind(a, b, c), lower


@_intrinsic
def negative(_: Any, x: Any) -> Any:
    """−x, in a form that LLVM folds into a neighbouring `fma`."""
    return x(x), lambda _, builder, __, values: builder.fneg(values[0])


@_intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return x(x), lambda _, builder, __, values: _call(builder, "sqrt", x, list(values))


def _choice(comparison: str) -> Any:
    """An intrinsic that takes a where the comparison with b holds, and else b."""

    def choose(_: Any, a: Any, b: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            x, y = _operands(context, builder, signature, values)
            return builder.select(builder.fcmp_ordered(comparison, x, y), x, y)

        return a(a, b), lower

    return _intrinsic(choose)


minimum, maximum = _choice("<"), _choice(">")


@_intrinsic
def reinterpret(_: Any, x: Any) -> Any:
    """The same bits as float64 if they were uint64, and the other way round."""
    kind = Vector(types.uint64 if x.dtype == types.float64 else types.float64, x.lanes)
    return kind(x), lambda c, builder, _, v: builder.bitcast(v[0], c.get_value_type(kind))


def _shuffle(lanes: Callable[[int], list[int]]) -> Any:
    """An intrinsic that picks lanes from two vectors of n lanes, laid end to end."""

    def pick(_: Any, a: Any, b: Any) -> Any:
        order = _indices(lanes(a.lanes))
        return a(a, b), lambda _, builder, __, v: builder.shuffle_vector(v[0], v[1], order)

    return _intrinsic(pick)


#: a0 b0 a1 b1 … from the lower halves, and from the upper halves.
zip_low = _shuffle(lambda n: [i // 2 + i % 2 * n for i in range(n)])
zip_high = _shuffle(lambda n: [(n + i) // 2 + i % 2 * n for i in range(n)])
#: a0 b0 a2 b2 …, and a1 b1 a3 b3 …
evens = _shuffle(lambda n: [i - i % 2 + i % 2 * n for i in range(n)])
odds = _shuffle(lambda n: [i - i % 2 + i % 2 * n + 1 for i in range(n)])
#: The lower half of a and then of b; the same of the upper halves.
low_halves = _shuffle(lambda n: [i + (i >= n // 2) * (n // 2) for i in range(n)])
high_halves = _shuffle(lambda n: [i + (i >= n // 2) * (n // 2) + n // 2 for i in range(n)])


@_intrinsic
def reverse(_: Any, x: Any) -> Any:
    order = _indices(list(reversed(range(x.lanes))))
    return x(x), lambda _, builder, __, v: builder.shuffle_vector(v[0], v[0], order)


# Logarithms and exponentials of vectors, to a few units in the last place.
#
# Arguments and results must be normal numbers: nothing here looks for 0, infinity or NaN.


ONE = 0x3FF0000000000000
MANTISSA = 0x000FFFFFFFFFFFFF
LN_2 = math.log(2)
_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x4330000000000000
_ROUNDING = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LN_2_HIGH = float.fromhex("0x1.62e42feep-1")  # so short that its multiples are exact
_LN_2_LOW = float.fromhex("0x1.a39ef35793c76p-33")

# Taylor coefficients, highest first, to 1e-17 on the reduced ranges.
_ATANH = tuple(2 / (2 * k + 1) for k in reversed(range(11)))
_EXPM1 = tuple(1 / math.factorial(k + 1) for k in reversed(range(13)))


@inlined
def polynomial(coefficients: Any, x: Any) -> Any:
    total = spread(coefficients[0], x)
    for index in range(1, len(coefficients)):
        total = fma(total, x, coefficients[index])
    return total


@inlined
def split(x: Any) -> tuple[Any, Any]:
    """e and m in [√½, √2), such that x = 2^e·m."""
    shifted = reinterpret(x) + (ONE - _ROOT_HALF)
    exponent = reinterpret((shifted >> 52) | _TWO_TO_52) - (2.0**52 + 1023)
    return exponent, reinterpret((shifted & MANTISSA) + _ROOT_HALF)


@inlined
def log(x: Any) -> Any:
    exponent, m = split(x)
    s = (m - 1.0) / (m + 1.0)
    return fma(exponent, LN_2, s * polynomial(_ATANH, s * s))


@inlined
def log1p(x: Any) -> Any:
    rounded = x + 1.0
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@inlined
def _reduced(x: Any) -> tuple[Any, Any]:
    """2^n and e^r − 1, where x = n ln 2 + r."""
    shifted = fma(x, 1 / LN_2, _ROUNDING)
    n = shifted - _ROUNDING
    r = fma(n, -_LN_2_LOW, fma(n, -_LN_2_HIGH, x))
    return reinterpret((reinterpret(shifted) << 52) + ONE), r * polynomial(_EXPM1, r)


@inlined
def exp(x: Any) -> Any:
    scale, rest = _reduced(x)
    return fma(scale, rest, scale)


@inlined
def expm1(x: Any) -> Any:
    scale, rest = _reduced(x)
    return fma(scale, rest, scale - 1.0)
