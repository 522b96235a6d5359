"""A vector of 16 float32 values for numba kernels.

LLVM's own vectoriser gives up on the short loops of a 1 ms block. These operations compile to whatever vector
instructions the CPU has. Offsets count elements of a C-ordered array and are NOT checked: callers pad their arrays.
"""

from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

LANES = 16
HALF = LANES // 2
FITS_ONE_REGISTER = bool(binding.get_host_cpu_features().get("avx512f"))  # on other CPUs a vector takes two or four
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


vector_type = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def padded(count: int) -> int:
    """The next multiple of the vector's length."""
    return -(-count // LANES) * LANES


def _is_flat_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def address_of(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


def broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, LANES), None))


@intrinsic
def zeros(_typing: Any) -> Any:
    return vector_type(), lambda *_: ir.Constant(_VECTOR, None)


@intrinsic
def load(_typing: Any, array: Any, offset: Any) -> Any:
    """16 consecutive values."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.bitcast(address_of(context, builder, signature, args), _VECTOR.as_pointer())
        return builder.load(pointer, align=4)

    return (vector_type(array, types.intp), generate) if _is_flat_float32(array) else None


def _lanes_from(builder: Any, first: Any, second: Any, start: int) -> Any:
    """Of the two vectors laid end to end."""
    order = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(start, start + LANES)))
    return builder.shuffle_vector(first, second, order)


@intrinsic
def repeat(_typing: Any, array: Any, offset: Any) -> Any:
    """One element of an array in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return broadcast(builder, builder.load(address_of(context, builder, signature, args)))

    return (vector_type(array, types.intp), generate) if _is_flat_float32(array) else None


@intrinsic
def splat(_typing: Any, value: Any) -> Any:
    """One number in every lane."""
    return vector_type(types.float32), lambda _context, builder, _signature, args: broadcast(builder, args[0])


@intrinsic
def store(_typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.bitcast(address_of(context, builder, signature, args), _VECTOR.as_pointer())
        builder.store(args[2], pointer, align=4)
        return context.get_dummy_value()

    return (types.void(array, types.intp, vector_type), generate) if _is_flat_float32(array) else None


@intrinsic
def prefetch(_typing: Any, array: Any, offset: Any) -> Any:
    """Start bringing 16 values into the CPU's cache. They may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(address_of(context, builder, signature, args), cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # to read, soon, as data
        return context.get_dummy_value()

    return (types.void(array, types.intp), generate) if _is_flat_float32(array) else None


def _interleaved(builder: Any, first: Any, second: Any, start: int) -> Any:
    """HALF lanes of each vector, from `start` on, in turns."""
    lanes = [start + index // 2 + LANES * (index % 2) for index in range(LANES)]
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, LANES), lanes))


@intrinsic
def store_transposed(_typing: Any, array: Any, offset: Any, stride: Any, square: Any) -> Any:
    """Each column of a (16, 16) square becomes a row of the array. Those rows start `stride` values apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(signature.args[3])(context, builder, args[3]).data
        source = builder.bitcast(source, _VECTOR.as_pointer())
        rows = [builder.load(builder.gep(source, [_INDEX(row)]), align=4) for row in range(LANES)]
        for _ in range(4):  # each round moves one bit of a value's row number into its column number
            pairs = zip(rows[:HALF], rows[HALF:])
            rows = [_interleaved(builder, first, second, start) for first, second in pairs for start in (0, HALF)]
        target = address_of(context, builder, signature, args)
        for row in rows:
            builder.store(row, builder.bitcast(target, _VECTOR.as_pointer()), align=4)
            target = builder.gep(target, [args[2]])
        return context.get_dummy_value()

    is_usable = _is_flat_float32(array) and _is_flat_float32(square)
    return (types.void(array, types.intp, types.intp, square), generate) if is_usable else None


@intrinsic
def add(_typing: Any, a: Any, b: Any) -> Any:
    return vector_type(vector_type, vector_type), lambda _context, builder, _signature, args: builder.fadd(*args)


@intrinsic
def subtract(_typing: Any, a: Any, b: Any) -> Any:
    return vector_type(vector_type, vector_type), lambda _context, builder, _signature, args: builder.fsub(*args)


@intrinsic
def multiply(_typing: Any, a: Any, b: Any) -> Any:
    return vector_type(vector_type, vector_type), lambda _context, builder, _signature, args: builder.fmul(*args)


def _selection(comparison: str) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, args[0], args[1]), args[2], args[3])

    return vector_type(vector_type, vector_type, vector_type, vector_type), generate


@intrinsic
def if_less(_typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """NaN is neither less nor equal."""
    return _selection("<")


@intrinsic
def if_equal(_typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return _selection("==")


@intrinsic
def any_above(_typing: Any, a: Any, limit: Any) -> Any:
    """Whether any lane exceeds a number."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        lanes = builder.bitcast(builder.fcmp_ordered(">", args[0], broadcast(builder, args[1])), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", lanes, lanes.type(0))

    return types.boolean(vector_type, types.float32), generate


@intrinsic
def multiply_add(_typing: Any, a: Any, b: Any, total: Any) -> Any:
    """a * b + total."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.fadd(builder.fmul(args[0], args[1], flags=["contract"]), args[2], flags=["contract"])

    return vector_type(vector_type, vector_type, vector_type), generate


@intrinsic
def correlate(_typing: Any, weights: Any, offset: Any, first: Any, second: Any) -> Any:
    """Lane n is the sum of HALF weights times the values from n on, in the two vectors laid end to end."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = address_of(context, builder, signature, args)
        result = ir.Constant(_VECTOR, None)
        for tap in range(HALF):
            weight = broadcast(builder, builder.load(builder.gep(pointer, [_INDEX(tap)])))
            product = builder.fmul(_lanes_from(builder, args[2], args[3], tap), weight, flags=["contract"])
            result = builder.fadd(product, result, flags=["contract"])
        return result

    return (vector_type(weights, types.intp, vector_type, vector_type), generate) if _is_flat_float32(weights) else None


@intrinsic
def relu(_typing: Any, a: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        zero = ir.Constant(_VECTOR, None)
        return builder.select(builder.fcmp_ordered(">", args[0], zero), args[0], zero)

    return vector_type(vector_type), generate


def _reduction(combine: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        value = args[0]
        for distance in (8, 4, 2, 1):
            order = ir.Constant(ir.VectorType(_INDEX, LANES), [lane ^ distance for lane in range(LANES)])
            value = combine(builder, value, builder.shuffle_vector(value, value, order))
        return builder.extract_element(value, _INDEX(0))

    return types.float32(vector_type), generate


@intrinsic
def total(_typing: Any, a: Any) -> Any:
    """The sum of the lanes."""
    return _reduction(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def largest(_typing: Any, a: Any) -> Any:
    return _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
