"""A tensor as a block-diagonal matrix [three legs | two legs], in the order of `agpeps.grassmann.layout`.

A leg is the array of what each of its indices adds to the tensor's charge. The tables take O(D^3) to fill, against
O(D^4) elements, so they are made afresh for each update, and nothing is cached.
"""

from typing import Any, NamedTuple

import numpy as np

from agpeps.arrays.jit import kernel, part

Table = Any
"""An array of records, whose fields compiled code reads as attributes."""

BLOCK = np.dtype([(name, np.int64) for name in ("charge", "height", "width", "start", "first_row", "first_column")])
"""The charge of a block's rows, its shape, and where it starts in the buffer and in the lists of rows and columns."""

LINE = np.dtype([(name, np.uint16) for name in ("first", "second", "third")])
"""A row or a column, as the index of each of its legs."""

PLACE = np.dtype([("block", np.int64), ("offset", np.int64)])
"""The block of a row or a column, or `ABSENT`. An element lies at the sum of the offsets of its row and its column."""

ABSENT = -1
NO_LEG = np.zeros(1, np.int64)

MASKS = {"Z2": 1, "U1": (1 << 32) - 1, "U1U1": -1}
"""The bits of a charge that each symmetry conserves."""


class Matrix(NamedTuple):
    blocks: Table
    """By rising charge. Those that hold nothing have no height and no width."""
    rows: Table
    """The rows of the first block, then those of the second, and so on. `columns` is alike."""
    columns: Table
    row_places: Table
    """By the joint index of the legs, in row-major order. `column_places` is alike."""
    column_places: Table
    size: int
    tallest: int
    widest: int


def arranged(legs: tuple[np.ndarray, ...], charge: int, mask: int) -> Matrix:
    """The tables of all elements that five legs allow."""
    a, b, c, d, e = legs
    height, width = len(a) * len(b) * len(c), len(d) * len(e)
    blocks, rows, columns = np.empty(width, BLOCK), np.empty(height, LINE), np.empty(width, LINE)
    row_places, column_places = np.empty(height, PLACE), np.empty(width, PLACE)
    count, size, tallest, widest = _arrange(
        a, b, c, d, e, charge, mask, blocks, rows, columns, row_places, column_places
    )
    return Matrix(blocks[:count], rows, columns, row_places, column_places, size, tallest, widest)


@part
def conserved(charge: int, mask: int) -> int:
    """As `agpeps.grassmann.legs.reduced`: 0 or 1 for a parity, and otherwise a number of either sign."""
    lowest = -((mask + 1) >> 2 << 1)
    return ((charge - lowest) & mask) + lowest


@part
def find_block(blocks: Table, count: int, charge: int) -> int:
    """The number of the block that has this charge, among the first `count`, or `ABSENT`."""
    low = 0
    while count > 1:
        half = count >> 1
        low += half * (blocks[low + half].charge <= charge)
        count -= half
    return low if count == 1 and blocks[low].charge == charge else ABSENT


@kernel
def _arrange(
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    d: np.ndarray,
    e: np.ndarray,
    charge: int,
    mask: int,
    blocks: Table,
    rows: Table,
    columns: Table,
    row_places: Table,
    column_places: Table,
) -> tuple[int, int, int, int]:
    count = _list_charges(d, e, charge, mask, blocks)
    _rank_columns(d, e, charge, mask, blocks, count, column_places)
    _rank_rows(a, b, c, mask, blocks, count, row_places)
    size = tallest = widest = first_row = first_column = 0
    for number in range(count):
        block = blocks[number]
        if block.height == 0:
            block.width = 0
        block.start, block.first_row, block.first_column = size, first_row, first_column
        size += block.height * block.width
        first_row += block.height
        first_column += block.width
        tallest, widest = max(tallest, block.height), max(widest, block.width)
    _list_rows(len(a), len(b), len(c), blocks, row_places, rows)
    _list_columns(len(d), len(e), blocks, column_places, columns)
    return count, size, tallest, widest


@part
def _list_charges(d: np.ndarray, e: np.ndarray, charge: int, mask: int, blocks: Table) -> int:
    """Start a block for each row charge that some column completes to `charge`, and return their number."""
    count = 0
    for i in range(len(d)):
        for j in range(len(e)):
            wanted = conserved(charge - d[i] - e[j], mask)
            if find_block(blocks, count, wanted) == ABSENT:
                blocks[count].height = blocks[count].width = 0
                at = count
                while at > 0 and blocks[at - 1].charge > wanted:
                    blocks[at].charge = blocks[at - 1].charge
                    at -= 1
                blocks[at].charge = wanted
                count += 1
    return count


@part
def _rank_columns(
    d: np.ndarray, e: np.ndarray, charge: int, mask: int, blocks: Table, count: int, places: Table
) -> None:
    """Column (i, j) joins the block of charge - d[i] - e[j]. Its offset is the number that joined before it."""
    for i in range(len(d)):
        for j in range(len(e)):
            place = places[i * len(e) + j]
            place.block = find_block(blocks, count, conserved(charge - d[i] - e[j], mask))
            place.offset = blocks[place.block].width
            blocks[place.block].width += 1


@part
def _rank_rows(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, mask: int, blocks: Table, count: int, places: Table
) -> None:
    """Row (i, j, k) joins the block of a[i] + b[j] + c[k], if there is one. For now its offset is its rank there."""
    joint = 0
    for i in range(len(a)):
        for j in range(len(b)):
            # Neighbouring indices often have one charge, and then an earlier row has already found the block.
            back = len(b) * len(c) if i > 0 and a[i] == a[i - 1] else len(c) if j > 0 and b[j] == b[j - 1] else 0
            for k in range(len(c)):
                if back:
                    number = places[joint - back].block
                else:
                    number = find_block(blocks, count, conserved(a[i] + b[j] + c[k], mask))
                places[joint].block = number
                if number != ABSENT:
                    places[joint].offset = blocks[number].height
                    blocks[number].height += 1
                joint += 1


@part
def _list_rows(first: int, second: int, third: int, blocks: Table, places: Table, rows: Table) -> None:
    """rows[first_row + rank] = (i, j, k), and the row's offset becomes start + rank * width."""
    joint = 0
    for i in range(first):
        for j in range(second):
            for k in range(third):
                place = places[joint]
                if place.block != ABSENT:
                    block = blocks[place.block]
                    row = rows[block.first_row + place.offset]
                    row.first, row.second, row.third = i, j, k
                    place.offset = block.start + place.offset * block.width
                joint += 1


@part
def _list_columns(first: int, second: int, blocks: Table, places: Table, columns: Table) -> None:
    """columns[first_column + offset] = (i, j). A column whose block has no rows becomes absent."""
    for i in range(first):
        for j in range(second):
            place = places[i * second + j]
            if blocks[place.block].height == 0:
                place.block = ABSENT
            else:
                column = columns[blocks[place.block].first_column + place.offset]
                column.first, column.second = i, j
