"""The kinds of compiled function in the update, and their memory.

Sizes depend on the sectors that survive, so the caller cannot bring the arrays. An allocating step makes them and
hands them on. It counts references, which is slow, so loops are in plain steps.
"""

from functools import partial
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from agpeps.arrays.jit import part

step = partial(part, inlined=False)
allocating_step = partial(part, inlined=False, allocates=True)


@intrinsic
def empty(typing_context: Any, shape: Any, dtype: Any) -> Any:
    """As `numpy.empty` with a tuple for its shape, which Numba would compile anew for each type."""
    kind = types.Array(dtype.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, sizes = context.make_array(kind)(context, builder), cgutils.unpack_tuple(builder, arguments[0])
        strides = [context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
        for size in reversed(sizes):
            strides.insert(0, builder.mul(strides[0], size))
        memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], 64)
        data = builder.bitcast(context.nrt.meminfo_data(builder, memory), array.data.type)
        populate_array(array, data, sizes, strides[1:], strides[-1], memory)
        return array._getvalue()

    return kind(types.UniTuple(types.intp, len(shape)), dtype), generate


@intrinsic
def memory_of(typing_context: Any, array: Any) -> Any:
    """The buffer of an array from `empty`, for a kernel to return, and `numpy.frombuffer` to take up.

    To return the array itself, Numba would run Python code. A waiting Ctrl-C would strike there, and be garbled.
    """
    kind = types.MemInfoPointer(types.voidptr)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, array, arguments[0])
        return context.make_array(array)(context, builder, arguments[0]).meminfo

    return kind(array), generate
