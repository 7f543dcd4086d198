"""Moving elements from one layout to another: one gather and one product with signs, from a cached plan."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from agpeps.arrays.backend import Array, Backend, dtype_name
from agpeps.arrays.cache import table_cache
from agpeps.grassmann.layout import Layout, entries, locate
from agpeps.grassmann.legs import outer_sum


class Signs(NamedTuple):
    """A sign that depends on the parities p of the target's legs: -1 for each odd p[i] p[j] and each odd p[k]."""

    pairs: frozenset[tuple[int, int]] = frozenset()
    singles: tuple[int, ...] = ()


NO_SIGNS = Signs()


def exchanges(order: tuple[int, ...]) -> frozenset[tuple[int, int]]:
    """The pairs of legs that pass each other when new leg i is old leg `order[i]`."""
    return frozenset((i, j) for i, j in combinations(range(len(order)), 2) if order[i] > order[j])


def joining_signs(layout: Layout, first: int, last: int) -> Signs:
    """The sign that lets legs `first` to `last - 1` meet their partners as a plain matrix index.

    The innermost variables are integrated first, which reverses the order of the legs, and a plain leg to the left
    of its dual partner costs its parity.
    """
    axes = range(first, last)
    return Signs(frozenset(combinations(axes, 2)), tuple(axis for axis in axes if not layout.legs[axis].dual))


def gather(
    backend: Backend,
    data: Array,
    source: Layout,
    target: Layout,
    order: tuple[int, ...] | None = None,
    signs: Signs = NO_SIGNS,
) -> Array:
    """Return the buffer of `target`, whose leg i is leg `order[i]` of `source`, times `signs` and no other sign."""
    if not source.size:
        return backend.upload(np.zeros(target.size, dtype_name(data)))
    return apply_plan(backend, data, plan(backend, source, target, order, signs))


class Plan(NamedTuple):
    places: Array | None
    factor: Array | None


def apply_plan(backend: Backend, data: Array, steps: Plan) -> Array:
    if steps.places is not None:
        data = backend.take(data, steps.places)
    return data if steps.factor is None else data * steps.factor


@table_cache
def plan(backend: Backend, source: Layout, target: Layout, order: tuple[int, ...] | None, signs: Signs) -> Plan:
    order = order or tuple(range(len(source.legs)))
    row, column, place = entries(target)
    split, shape = target.split, source.shape

    def joint(per_leg: list[np.ndarray]) -> np.ndarray:
        return outer_sum(per_leg[:split])[row] + outer_sum(per_leg[split:])[column]

    # The source's joint row index goes in the high half of one integer, and its column index in the low half.
    strides = [math.prod(shape[axis + 1 : source.split]) << 32 for axis in range(source.split)]
    strides += [math.prod(shape[axis + 1 :]) for axis in range(source.split, len(shape))]
    both = joint([np.arange(shape[axis]) * strides[axis] for axis in order])
    found, stored = locate(source, both >> 32, both & 0xFFFFFFFF)
    sign = stored.astype(np.int8)
    if signs != NO_SIGNS:
        parities = joint([(leg.array() & 1) << axis for axis, leg in enumerate(target.legs)])
        sign *= sign_table(len(order), signs)[parities]
    index, factor = np.zeros(target.size, np.int64), np.zeros(target.size, np.int8)
    index[place], factor[place] = found, sign
    in_place = source.size == target.size and np.array_equal(found, place)
    return Plan(
        None if in_place else backend.upload_index(index),
        None if (factor == 1).all() else backend.upload(factor),
    )


@table_cache
def sign_table(legs: int, signs: Signs) -> np.ndarray:
    """The sign for each pattern of parities, where bit i is the parity of leg i."""
    patterns = np.arange(1 << legs)
    exponent = np.zeros_like(patterns)
    for i, j in signs.pairs:
        exponent ^= (patterns >> i) & (patterns >> j)
    for k in signs.singles:
        exponent ^= patterns >> k
    return (1 - 2 * (exponent & 1)).astype(np.int8)
