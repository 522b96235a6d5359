"""Enough running sums, each a vector, to keep the CPU's multipliers busy. They are a tuple."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from . import simd

COUNT = 8 if simd.FITS_ONE_REGISTER else 4

_sums = types.UniTuple(simd.vector_type, COUNT)


def _weights(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    pointer = simd.address_of(context, builder, signature, args)
    places = (builder.gep(pointer, [ir.IntType(32)(index)]) for index in range(COUNT))
    return [simd.broadcast(builder, builder.load(place)) for place in places]


@intrinsic
def start(_typing: Any, weights: Any, offset: Any) -> Any:
    """Sum n has the weight at `offset` + n in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, _sums, _weights(context, builder, signature, args))

    return _sums(weights, types.intp), generate


@intrinsic
def add_weighted(_typing: Any, weights: Any, offset: Any, vector: Any, sums: Any) -> Any:
    """Sum n gains the vector times the weight at `offset` + n."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        results = []
        for index, weight in enumerate(_weights(context, builder, signature, args)):
            product = builder.fmul(args[2], weight, flags=["contract"])
            results.append(builder.fadd(product, builder.extract_value(args[3], index), flags=["contract"]))
        return context.make_tuple(builder, _sums, results)

    return _sums(weights, types.intp, simd.vector_type, _sums), generate
