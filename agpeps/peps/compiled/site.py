"""A site tensor as the compiled update keeps it: plain arrays, with no `Layout` to be built or looked up."""

from collections.abc import Sequence
from functools import cache
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from agpeps.arrays.jit import kernel, part
from agpeps.arrays.registry import get_backend
from agpeps.errors import InputError
from agpeps.grassmann.gather import Signs, exchanges, sign_table
from agpeps.grassmann.layout import make_layout
from agpeps.grassmann.legs import make_leg
from agpeps.grassmann.tensor import GrassmannTensor
from agpeps.peps.compiled.matrix import MASKS, Matrix, Table, arranged

_LEGS = 5
_ROW_LEGS = 3
_COLUMN_SHIFT, _ROW_SHIFT = _LEGS, 32
_PARITY_BITS, _BELOW_ROW = (1 << _COLUMN_SHIFT) - 1, (1 << _ROW_SHIFT) - 1


class PackedSite(NamedTuple):
    """After an update its legs are [others | p, bond]."""

    symmetry: str
    charge: int
    legs: tuple[np.ndarray, ...]
    duals: tuple[bool, ...]
    matrix: Matrix
    data: np.ndarray

    def unpacked(self) -> GrassmannTensor:
        symmetry = self.symmetry
        legs = tuple(make_leg(symmetry, -leg if dual else leg, dual=dual) for leg, dual in zip(self.legs, self.duals))
        return GrassmannTensor(make_layout(symmetry, legs, self.charge, _ROW_LEGS), self.data, get_backend("numpy"))

    def probabilities(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        """The share of each physical state in the squared norm, with `weights` on the four other legs."""
        matrix, squares = self.matrix, np.zeros(len(self.legs[3]))
        _add_squares(matrix.blocks, matrix.rows, matrix.columns, self.data, *weights, squares)
        return squares / (squares.sum() or 1)

    def scaled(self, factors: np.ndarray) -> "PackedSite":
        """Multiply by a diagonal matrix on the physical leg."""
        data = self.data.copy()
        for _, height, width, start, _, first_column in self.matrix.blocks.tolist():
            block = data[start : start + height * width].reshape(height, width)
            block *= factors[self.matrix.columns["first"][first_column : first_column + width]]
        return self._replace(data=data)


def packed(tensor: GrassmannTensor) -> PackedSite:
    legs = tuple(leg.inflow() for leg in tensor.legs)
    matrix = arranged(legs, tensor.charge, MASKS[tensor.symmetry])
    data = np.require(tensor.resplit(_ROW_LEGS).data, requirements=["C", "A", "W"])
    if matrix.size != len(data):
        raise InputError("the charges of a tensor are too large to be added up")
    return PackedSite(tensor.symmetry, tensor.charge, legs, tuple(leg.dual for leg in tensor.legs), matrix, data)


def transposed(site: PackedSite, order: tuple[int, ...]) -> PackedSite:
    """New leg i is old leg `order[i]`, with a sign for each exchange of odd variables."""
    if order == (0, 1, 2, 3, 4):
        return site
    pick, axes, signs = _permutation(order)
    legs, old = pick(site.legs), site.matrix
    new, data = arranged(legs, site.charge, MASKS[site.symmetry]), np.empty_like(site.data)
    codes = np.empty((_LEGS + 1, max(old.widest, *map(len, legs))), np.int64)
    source, target = (old.blocks, old.rows, old.columns, site.data), (new.row_places, new.column_places, data)
    _move(*source, legs, axes, signs, *target, codes)
    return PackedSite(site.symmetry, site.charge, legs, pick(site.duals), new, data)


@cache
def _permutation(order: tuple[int, ...]) -> tuple[itemgetter, np.ndarray, np.ndarray]:
    return itemgetter(*order), np.array(order, np.int64), sign_table(_LEGS, Signs(exchanges(order))).astype(float)


@part
def _fill_codes(legs: tuple[np.ndarray, ...], order: np.ndarray, codes: np.ndarray) -> None:
    """codes[old axis, index]. Summed over an element's legs, they give three fields of bits.

    From the top, these are its new joint row index, its new joint column index, and the parity of each new leg.
    """
    stride = 1 << _COLUMN_SHIFT
    for axis in range(_LEGS - 1, -1, -1):
        leg = legs[axis]
        if axis == _ROW_LEGS - 1:
            stride = 1 << _ROW_SHIFT
        for index in range(len(leg)):
            codes[order[axis], index] = index * stride + ((leg[index] & 1) << axis)
        stride *= len(leg)


@kernel
def _move(
    blocks: Table,
    rows: Table,
    columns: Table,
    source: np.ndarray,
    legs: tuple[np.ndarray, ...],
    order: np.ndarray,
    signs: np.ndarray,
    row_places: Table,
    column_places: Table,
    target: np.ndarray,
    codes: np.ndarray,
) -> None:
    """Send each element to its new place. The last line of `codes` holds those of one block's columns."""
    _fill_codes(legs, order, codes)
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


@kernel
def _add_squares(
    blocks: Table,
    rows: Table,
    columns: Table,
    data: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    bond: np.ndarray,
    squares: np.ndarray,
) -> None:
    for number in range(len(blocks)):
        block = blocks[number]
        for i in range(block.height):
            row = rows[block.first_row + i]
            weight = a[row.first] * b[row.second] * c[row.third]
            for j in range(block.width):
                column = columns[block.first_column + j]
                value = data[block.start + i * block.width + j] * (weight * bond[column.second])
                squares[column.first] += value.real**2 + value.imag**2
