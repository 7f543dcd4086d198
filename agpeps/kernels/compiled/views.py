"""Slices for compiled code. They refuse what a plain slice would cut short, and compile much faster."""

from typing import Any

from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


def _view(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    make = context.make_array(signature.return_type)
    whole, view, start = make(context, builder, values[0]), make(context, builder), values[1]
    rest = builder.sub(whole.nitems, start)
    length = values[2] if len(values) > 2 else rest
    outside = builder.or_(builder.icmp_unsigned(">", start, whole.nitems), builder.icmp_unsigned(">", length, rest))
    with builder.if_then(outside, likely=False):
        context.call_conv.return_user_exc(builder, IndexError, ("a slice leaves its array",))
    populate_array(view, builder.gep(whole.data, [start]), [length], [whole.itemsize], whole.itemsize, None)
    return view._getvalue()


@intrinsic
def span(_: Any, array: Any, start: Any, length: Any) -> Any:
    """array[start : start + length]"""
    return array(array, types.int64, types.int64), _view


@intrinsic
def tail(_: Any, array: Any, start: Any) -> Any:
    """array[start:]"""
    return array(array, types.int64), _view
