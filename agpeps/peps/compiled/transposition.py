"""Reordering the five legs of a site, with the places and signs worked out on the way."""

import numpy as np

from agpeps.peps.compiled.matrix import Matrix, Table, arranged
from agpeps.peps.compiled.steps import allocating_step, empty, step

_LEGS = 5
_ROW_LEGS = 3
_COLUMN_SHIFT, _ROW_SHIFT = _LEGS, 32
_PARITY_BITS, _BELOW_ROW = (1 << _COLUMN_SHIFT) - 1, (1 << _ROW_SHIFT) - 1


@allocating_step
def transposed(
    old: Matrix, source: np.ndarray, charge: int, mask: int, order: tuple[int, ...]
) -> tuple[Matrix, Table, np.ndarray]:
    """New leg i is old leg `order[i]`. Return the tables, the places of the columns, and the elements."""
    sizes, longest = old.shape, old.legs.shape[1]
    shape = sizes[order[0]], sizes[order[1]], sizes[order[2]], sizes[order[3]], sizes[order[4]]
    legs, target = empty((_LEGS, longest), np.int64), empty((old.size,), source.dtype)
    codes, signs = empty((_LEGS + 1, longest + old.widest), np.int64), empty((1 << _LEGS,), np.float64)
    _reorder_legs(old.legs, shape, order, legs)
    new, row_places, column_places = arranged(legs, shape, charge, mask)
    _fill_codes(legs, shape, order, codes)
    _fill_signs(order, signs)
    _move(old.blocks, old.rows, old.columns, source, codes, signs, row_places, column_places, target)
    return new, column_places, target


@step
def _reorder_legs(old: np.ndarray, shape: tuple[int, ...], order: tuple[int, ...], legs: np.ndarray) -> None:
    for axis in range(_LEGS):
        for index in range(shape[axis]):
            legs[axis, index] = old[order[axis], index]


@step
def _fill_signs(order: tuple[int, ...], signs: np.ndarray) -> None:
    """signs[parities], where bit i is the parity of new leg i: -1 for each two odd legs that pass each other."""
    signs[0] = 1.0
    for last in range(_LEGS):
        for parities in range(1 << last):
            sign = signs[parities]
            for axis in range(last):
                if parities >> axis & 1 and order[axis] > order[last]:
                    sign = -sign
            signs[parities + (1 << last)] = sign


@step
def _fill_codes(legs: np.ndarray, shape: tuple[int, ...], order: tuple[int, ...], codes: np.ndarray) -> None:
    """codes[old axis, index]. Summed over an element's legs, they give three fields of bits.

    From the top, these are its new joint row index, its new joint column index, and the parity of each new leg.
    """
    stride = 1 << _COLUMN_SHIFT
    for axis in range(_LEGS - 1, -1, -1):
        if axis == _ROW_LEGS - 1:
            stride = 1 << _ROW_SHIFT
        for index in range(shape[axis]):
            codes[order[axis], index] = index * stride + ((legs[axis, index] & 1) << axis)
        stride *= shape[axis]


@step
def _move(
    blocks: Table,
    rows: Table,
    columns: Table,
    source: np.ndarray,
    codes: np.ndarray,
    signs: np.ndarray,
    row_places: Table,
    column_places: Table,
    target: np.ndarray,
) -> None:
    """Send each element to its new place. The last line of `codes` holds those of one block's columns."""
    for number in range(len(blocks)):
        block = blocks[number]
        width, at = block.width, block.start
        for j in range(width):
            column = columns[block.first_column + j]
            codes[_LEGS, j] = codes[3, column.first] + codes[4, column.second]
        for i in range(block.height):
            row = rows[block.first_row + i]
            row_code = codes[0, row.first] + codes[1, row.second] + codes[2, row.third]
            for j in range(width):
                code = np.uint64(row_code + codes[_LEGS, j])
                place = (
                    row_places[code >> _ROW_SHIFT].offset + column_places[(code & _BELOW_ROW) >> _COLUMN_SHIFT].offset
                )
                target[np.uint64(place)] = source[np.uint64(at + j)] * signs[code & _PARITY_BITS]
            at += width
