"""A hint that lets a kernel visit groups in no order without waiting for memory at each one."""

from functools import cache
from typing import Any

from spvmp.arrays import Array

_CACHE_LINE = 8  # numbers
_MOST_FETCHED = 64


def prefetch(array: Array, place: int, size: int) -> None:
    """Start loading run number `place` of a contiguous array's runs of `size` numbers.

    It changes nothing, even for a place outside the array.
    """


@cache
def teach_numba() -> None:
    """Make `prefetch` callable from kernels."""
    from numba import extending, types

    fetch: Any = extending.intrinsic(lambda _, array, index: (types.void(array, types.int64), _instruction))

    def loop(array: Array, place: int, size: int) -> None:
        for step in range(0, min(size, _MOST_FETCHED), _CACHE_LINE):
            fetch(array, place * size + step)
        fetch(array, place * size + size - 1)

    extending.overload(prefetch, strict=False)(lambda array, place, size: loop)


def _instruction(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    from llvmlite import ir

    (array, index), word = arguments, ir.IntType(32)
    start = context.make_array(signature.args[0])(context, builder, array).data
    address = builder.bitcast(builder.gep(start, [index]), ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
    for_reading, every_cache, as_data = word(0), word(3), word(1)
    function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    builder.call(function, [address, for_reading, every_cache, as_data])
    return context.get_dummy_value()
