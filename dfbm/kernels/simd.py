"""Fixed-width vectors and raw pointers for kernels, and elementary functions of vectors.

LLVM's loop vectoriser gives up on butterflies and register tiles, so the kernels name their
vectors. A vector may be wider than the CPU's registers: LLVM splits it. Every operation acts on
each lane alone and rounds as the scalar one does, so the width never changes a result.

Most functions here are Numba intrinsics. An intrinsic receives a typing context and the *types* of
its arguments. It returns a signature, and a function `lower` that emits the LLVM instructions.

The logarithms and exponentials are good to a few units in the last place. Their arguments and
results must be normal numbers: nothing here looks for 0, infinity or NaN.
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
_HAS_FMA = "+fma" in _FEATURES or platform.machine().lower() not in ("x86_64", "amd64")
CACHE_LINE = 64  # bytes

# Bit patterns of float64.
ONE_BITS = 0x3FF0000000000000
MANTISSA_MASK = 0x000FFFFFFFFFFFFF
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x4330000000000000

LN_2 = math.log(2)
_LN_2_HIGH = float.fromhex("0x1.62e42feep-1")  # so short that its multiples are exact
_LN_2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_ROUNDING = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits

# Taylor coefficients of 2 atanh(s)/s in s² and of (e^r − 1)/r, highest first, to 1e-17 on the
# reduced ranges.
_ATANH = tuple(2 / (2 * k + 1) for k in reversed(range(11)))
_EXPM1 = tuple(1 / math.factorial(k + 1) for k in reversed(range(13)))

_INT32 = ir.IntType(32)
# Callers do not pass the typing context, so the type of a decorated function says nothing.
_intrinsic: Callable[[Any], Any] = intrinsic(prefer_literal=True)


# The vector type and its operators


class _Vector(types.Type):  # type: ignore[misc]
    """The Numba type of `lanes` numbers of one `dtype`."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells Numba to hold a vector as one LLVM vector."""

    def __init__(self, manager: Any, vector_type: _Vector) -> None:
        element = manager.lookup(vector_type.dtype).get_value_type()
        super().__init__(manager, vector_type, ir.VectorType(element, vector_type.lanes))


def _lane_indices(lanes: list[int]) -> Any:
    return ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes)


def _as_vector(context: Any, builder: Any, value: Any, source: Any, target: _Vector) -> Any:
    """Copy a scalar of the type `source` to every lane of a `target`. Leave a vector as it is."""
    if isinstance(source, _Vector):
        return value
    empty = ir.Constant(context.get_value_type(target), ir.Undefined)
    scalar = context.cast(builder, value, source, target.dtype)
    first_lane = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first_lane, empty, _lane_indices([0] * target.lanes))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the arguments of an operation, each as a vector of the type of its result."""
    return [
        _as_vector(context, builder, value, source, signature.return_type)
        for value, source in zip(values, signature.args, strict=True)
    ]


def _call_llvm(builder: Any, name: str, vector_type: _Vector, values: list[Any]) -> Any:
    """Emit a call of one of LLVM's own functions on vectors of floats."""
    function_type = ir.FunctionType(values[0].type, [value.type for value in values])
    name = f"llvm.{name}.v{vector_type.lanes}f{vector_type.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), values)


def _define_operator(operation: Any, *, floats: str = "", integers: str = "") -> None:
    """Give vectors a binary operator, from the names of its LLVM instructions.

    A scalar on either side stands for all lanes.
    """

    @infer_global(operation)
    class Typing(AbstractTemplate):  # type: ignore[misc]
        """Accepts operands among which there is just one type of vector."""

        def generic(self, arguments: Any, keywords: Any) -> Any:
            vector_types = {argument for argument in arguments if isinstance(argument, _Vector)}
            return vector_types.pop()(*arguments) if len(vector_types) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_float = isinstance(signature.return_type.dtype, types.Float)
        instruction = getattr(builder, floats if is_float else integers)
        return instruction(*_operands(context, builder, signature, values))

    for left, right in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(operation, left, right)(lower)


_define_operator(operator.add, floats="fadd", integers="add")
_define_operator(operator.sub, floats="fsub", integers="sub")
_define_operator(operator.mul, floats="fmul", integers="mul")
_define_operator(operator.truediv, floats="fdiv")
_define_operator(operator.and_, integers="and_")
_define_operator(operator.or_, integers="or_")
_define_operator(operator.xor, integers="xor")
_define_operator(operator.lshift, integers="shl")
_define_operator(operator.rshift, integers="lshr")


# Pointers and memory


@_intrinsic
def address(_: Any, array: Any) -> Any:
    """Return a pointer to an array's first element.

    Unlike a view, it costs no reference counting, and so it does not keep the array alive.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), lower


@_intrinsic
def advance(_: Any, pointer: Any, count: Any) -> Any:
    """Return the pointer that lies `count` elements further on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.intp), lower


@inlined
def address_at(matrix: Any, row: int, column: int) -> Any:
    """Return a pointer to matrix[row, column], for a matrix of float64."""
    return advance(address(matrix), row * (matrix.strides[0] // 8) + column)


@_intrinsic
def next_cache_line(_: Any, pointer: Any) -> Any:
    """Return the first address from `pointer` on at which a cache line starts."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        position = builder.ptrtoint(values[0], cgutils.intp_t)
        padding = builder.and_(builder.neg(position), cgutils.intp_t(CACHE_LINE - 1))
        start = builder.gep(builder.bitcast(values[0], cgutils.voidptr_t), [padding])
        return builder.bitcast(start, values[0].type)

    return pointer(pointer), lower


@_intrinsic
def stack_buffer(_: Any, like: Any, size: Any) -> Any:
    """Return a pointer to `size` bytes (a constant) on the stack, for the dtype of array `like`.

    The buffer is not cleared, and lasts until the calling function returns. It is far quicker to
    compile than `np.empty`.
    """
    if not isinstance(size, types.IntegerLiteral):
        return None
    count = 8 * size.literal_value // like.dtype.bitwidth

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        buffer = cgutils.alloca_once(builder, context.get_data_type(like.dtype), size=count)
        buffer.align = CACHE_LINE
        return buffer

    return types.CPointer(like.dtype)(like, size), lower


@_intrinsic
def load(_: Any, pointer: Any, offset: Any, size: Any) -> Any:
    """Return the vector of `size` bytes (a constant) that starts at pointer[offset]."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    vector_type = _Vector(pointer.dtype, 8 * size.literal_value // pointer.dtype.bitwidth)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(values[0], [values[1]])
        vectors = builder.bitcast(start, context.get_value_type(vector_type).as_pointer())
        return builder.load(vectors, align=1)

    return vector_type(pointer, types.intp, size), lower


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
    """Start to bring pointer[offset] into the cache. The address may lie outside any array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [target.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        # The three flags mean: for reading, into every level, of the data cache.
        builder.call(function, [target, _INT32(0), _INT32(3), _INT32(1)])
        return context.get_dummy_value()

    return types.none(pointer, types.intp), lower


@_intrinsic
def call_address(_: Any, function: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of numbers and pointers. It returns nothing.

    A kernel that calls code in this way is compiled once, whichever function it is given.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = cgutils.unpack_tuple(builder, values[1])
        function_type = ir.FunctionType(ir.VoidType(), [value.type for value in unpacked])
        builder.call(builder.inttoptr(values[0], function_type.as_pointer()), unpacked)
        return context.get_dummy_value()

    return types.none(types.intp, arguments), lower


@_intrinsic
def prefer_wide_vectors(_: Any) -> Any:
    """Let LLVM vectorise the calling function's loops with 64 bytes. By itself it stops at 32."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if WIDE:  # llvmlite's own `add` knows only the attributes that have no value
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), lower


# Arithmetic on each lane


@_intrinsic
def broadcast(_: Any, scalar: Any, like: Any) -> Any:
    """Return a vector of the same type as `like`, with `scalar` in every lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[0], scalar, like)

    return like(scalar, like), lower


@_intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c, rounded once where the CPU can. One or two of them may be scalars."""
    vector_type = next(operand for operand in (a, b, c) if isinstance(operand, _Vector))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y, z = _operands(context, builder, signature, values)
        if _HAS_FMA:
            return _call_llvm(builder, "fma", vector_type, [x, y, z])
        return builder.fadd(builder.fmul(x, y), z)

    return vector_type(a, b, c), lower


@_intrinsic
def scalar_fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return `fma` of three floats, for a loop that is left to LLVM to vectorise."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y, z = values
        return builder.fma(x, y, z) if _HAS_FMA else builder.fadd(builder.fmul(x, y), z)

    return types.float64(types.float64, types.float64, types.float64), lower


@_intrinsic
def negative(_: Any, x: Any) -> Any:
    """Return −x, in a form that LLVM folds into a neighbouring `fma`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fneg(values[0])

    return x(x), lower


@_intrinsic
def sqrt(_: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call_llvm(builder, "sqrt", x, list(values))

    return x(x), lower


def _selection(comparison: str) -> Any:
    """Return an intrinsic of a and b that takes a where the comparison holds, and else b."""

    def select(_: Any, a: Any, b: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            x, y = _operands(context, builder, signature, values)
            return builder.select(builder.fcmp_ordered(comparison, x, y), x, y)

        return a(a, b), lower

    return _intrinsic(select)


minimum = _selection("<")
maximum = _selection(">")


@_intrinsic
def if_above(_: Any, x: Any, level: Any, value: Any) -> Any:
    """Return `value` in the lanes where x exceeds the level, and 0 in the others."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes, levels, chosen = _operands(context, builder, signature, values)
        zeros = ir.Constant(chosen.type, None)
        return builder.select(builder.fcmp_ordered(">", lanes, levels), chosen, zeros)

    return x(x, level, value), lower


@_intrinsic
def where_above(_: Any, x: Any, level: Any, above: Any, otherwise: Any) -> Any:
    """Return `above` in the lanes where x exceeds the level, and `otherwise` in the others."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes, levels, first, second = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", lanes, levels), first, second)

    return x(x, level, above, otherwise), lower


@_intrinsic
def any_above(_: Any, x: Any, level: Any) -> Any:
    """Return whether x exceeds the level in any lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        levels = _as_vector(context, builder, values[1], level, x)
        bits = builder.bitcast(builder.fcmp_ordered(">", values[0], levels), ir.IntType(x.lanes))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(x, level), lower


@_intrinsic
def reinterpret(_: Any, x: Any) -> Any:
    """Return the same bits as float64 if they were uint64, and the other way round."""
    vector_type = _Vector(types.uint64 if x.dtype == types.float64 else types.float64, x.lanes)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(vector_type))

    return vector_type(x), lower


# Moving lanes


def _shuffle(lanes: Callable[[int], tuple[range, range]], *, interleave: bool) -> Any:
    """Return an intrinsic that takes half of the lanes of a vector a, and half of those of b.

    `lanes(n)` numbers the lanes to take from each, with a and b of n lanes laid end to end.
    """

    def shuffle(_: Any, a: Any, b: Any) -> Any:
        from_a, from_b = lanes(a.lanes)
        if interleave:
            order = [lane for pair in zip(from_a, from_b, strict=True) for lane in pair]
        else:
            order = [*from_a, *from_b]

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.shuffle_vector(values[0], values[1], _lane_indices(order))

        return a(a, b), lower

    return _intrinsic(shuffle)


def _lower_halves(n: int) -> tuple[range, range]:
    return range(n // 2), range(n, n + n // 2)


def _upper_halves(n: int) -> tuple[range, range]:
    return range(n // 2, n), range(n + n // 2, 2 * n)


# The comments show the results for four lanes.
zip_low = _shuffle(_lower_halves, interleave=True)  # a0 b0 a1 b1
zip_high = _shuffle(_upper_halves, interleave=True)  # a2 b2 a3 b3
low_halves = _shuffle(_lower_halves, interleave=False)  # a0 a1 b0 b1
high_halves = _shuffle(_upper_halves, interleave=False)  # a2 a3 b2 b3
# a0 b0 a2 b2, and a1 b1 a3 b3
zip_even = _shuffle(lambda n: (range(0, n, 2), range(n, 2 * n, 2)), interleave=True)
zip_odd = _shuffle(lambda n: (range(1, n, 2), range(n + 1, 2 * n, 2)), interleave=True)


@_intrinsic
def reverse(_: Any, x: Any) -> Any:
    """Return a vector with its lanes in reverse order."""
    order = _lane_indices(list(reversed(range(x.lanes))))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.shuffle_vector(values[0], values[0], order)

    return x(x), lower


@inlined
def transpose(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Return the columns of the 4 × 4 matrix with these rows."""
    top_even = zip_even(a, b)
    top_odd = zip_odd(a, b)
    bottom_even = zip_even(c, d)
    bottom_odd = zip_odd(c, d)
    return (
        low_halves(top_even, bottom_even),
        low_halves(top_odd, bottom_odd),
        high_halves(top_even, bottom_even),
        high_halves(top_odd, bottom_odd),
    )


@inlined
def copy_transposed(
    source: Any, source_stride: int, rows: int, columns: int, target: Any, target_stride: int
) -> None:
    """Copy a matrix of float64 to its transpose. Each is a pointer, with a stride of rows."""
    whole_rows = rows - rows % 4
    whole_columns = columns - columns % 4
    for i in range(0, whole_rows, 4):
        for j in range(0, whole_columns, 4):
            corner = advance(source, i * source_stride + j)
            four = transpose(
                load(corner, 0, 32),
                load(corner, source_stride, 32),
                load(corner, 2 * source_stride, 32),
                load(corner, 3 * source_stride, 32),
            )
            for k in range(4):
                store(target, (j + k) * target_stride + i, four[k])
    for i in range(0 if whole_columns < columns else whole_rows, rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            target[j * target_stride + i] = source[i * source_stride + j]


# Elementary functions


@inlined
def polynomial(coefficients: Any, x: Any) -> Any:
    """Evaluate a polynomial by Horner's rule. The highest coefficient comes first."""
    total = broadcast(coefficients[0], x)
    for index in range(1, len(coefficients)):
        total = fma(total, x, coefficients[index])
    return total


@inlined
def exponent_and_mantissa(x: Any) -> tuple[Any, Any]:
    """Return the whole number e and the m in [√½, √2) for which x = 2^e·m."""
    shifted = reinterpret(x) + (ONE_BITS - _ROOT_HALF_BITS)
    exponent = reinterpret((shifted >> 52) | _TWO_TO_52_BITS) - (2.0**52 + 1023)
    return exponent, reinterpret((shifted & MANTISSA_MASK) + _ROOT_HALF_BITS)


@inlined
def log(x: Any) -> Any:
    """Return ln x, from x = 2^e·m and ln m = 2 atanh((m − 1)/(m + 1))."""
    exponent, m = exponent_and_mantissa(x)
    s = (m - 1.0) / (m + 1.0)
    return fma(exponent, LN_2, s * polynomial(_ATANH, s * s))


@inlined
def log1p(x: Any) -> Any:
    """Return ln(1 + x), corrected to first order for the rounding of 1 + x."""
    rounded = x + 1.0
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@inlined
def _exp_parts(x: Any) -> tuple[Any, Any]:
    """Return 2^n and e^r − 1, where x = n ln 2 + r and n is the nearest whole number."""
    shifted = fma(x, 1 / LN_2, _ROUNDING)
    n = shifted - _ROUNDING
    r = fma(n, -_LN_2_LOW, fma(n, -_LN_2_HIGH, x))
    return reinterpret((reinterpret(shifted) << 52) + ONE_BITS), r * polynomial(_EXPM1, r)


@inlined
def exp(x: Any) -> Any:
    scale, rest = _exp_parts(x)
    return fma(scale, rest, scale)


@inlined
def expm1(x: Any) -> Any:
    scale, rest = _exp_parts(x)
    return fma(scale, rest, scale - 1.0)
