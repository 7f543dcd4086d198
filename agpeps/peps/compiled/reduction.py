"""The two steps that read a whole site: its Cholesky QR before the gate, and Q times a new factor afterwards."""

import numpy as np

from agpeps.peps.compiled.lapack import LOWER, PLAIN, RIGHT, gemm, herk, potrf, trsm
from agpeps.peps.compiled.matrix import ABSENT, Matrix, Table, arranged, find_block
from agpeps.peps.compiled.steps import allocating_step, empty, step


@allocating_step
def reduce_site(
    site: Matrix, data: np.ndarray, charge: int, a: np.ndarray, b: np.ndarray, c: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return R[k, offset of a column] and the charge of each k. `a`, `b` and `c` weight the three other legs.

    A block has as many k as columns, and they start at its `first_column`. If a Gram matrix is not finite and positive
    definite, there is no k at all.
    """
    r, leg = empty((len(site.columns), site.widest), data.dtype), empty((len(site.columns),), np.int64)
    weighted = empty((site.tallest * site.widest,), data.dtype)
    return r, leg[: _factorise(site.blocks, site.rows, data, charge, a, b, c, shift, r, leg, weighted)]


@allocating_step
def expand(
    old: Matrix, source: np.ndarray, charge: int, mask: int, r: np.ndarray, factor: np.ndarray, bond: np.ndarray
) -> tuple[Matrix, np.ndarray]:
    """Return Q times `factor[bond, k, p]`, as the site times (1 / R) times the factor."""
    sizes, new = old.shape, old
    legs = empty((5, max(old.legs.shape[1], len(bond))), np.int64)
    if _replace_bond(old.legs, sizes, bond, legs):
        new = arranged(legs, (sizes[0], sizes[1], sizes[2], sizes[3], len(bond)), charge, mask)[0]
    target, small = empty((new.size,), source.dtype), empty((old.widest * new.widest,), source.dtype)
    _expand(old.blocks, source, r, factor, new.blocks, new.columns, target, small)
    return new, target


@step
def _replace_bond(old: np.ndarray, shape: tuple[int, ...], bond: np.ndarray, legs: np.ndarray) -> bool:
    """Fill `legs` with `bond` in the last place, and tell whether that changes anything."""
    for axis in range(4):
        for index in range(shape[axis]):
            legs[axis, index] = old[axis, index]
    changed = len(bond) != shape[4]
    for index in range(len(bond)):
        legs[4, index] = bond[index]
        changed = changed or bond[index] != old[4, index]
    return changed


@step
def _factorise(
    blocks: Table,
    rows: Table,
    data: np.ndarray,
    charge: int,
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    shift: float,
    r: np.ndarray,
    leg: np.ndarray,
    weighted: np.ndarray,
) -> int:
    count, stride = 0, r.shape[1]
    for number in range(len(blocks)):
        block = blocks[number]
        width, start = block.width, block.start
        if width == 0:
            continue
        for i in range(block.height):
            row = rows[block.first_row + i]
            weight = a[row.first] * b[row.second] * c[row.third]
            for j in range(i * width, (i + 1) * width):
                weighted[np.uint64(j)] = data[np.uint64(start + j)] * weight
        herk(LOWER, PLAIN, width, block.height, 1.0, weighted, width, 0.0, r[count], stride)
        for j in range(width):
            r[count + j, j] += shift * r[count + j, j] + shift * shift
            for i in range(j):
                r[count + j, i] = 0
            leg[count + j] = block.charge - charge
        if potrf(LOWER, width, r[count], stride) or not r[count + width - 1, width - 1].real < np.inf:
            return 0
        count += width
    return count


@step
def _expand(
    old_blocks: Table,
    old_data: np.ndarray,
    r: np.ndarray,
    factor: np.ndarray,
    blocks: Table,
    columns: Table,
    data: np.ndarray,
    small: np.ndarray,
) -> None:
    for number in range(len(blocks)):
        block = blocks[number]
        height, width = block.height, block.width
        if width == 0:
            continue
        found = find_block(old_blocks, len(old_blocks), block.charge)
        if found == ABSENT:  # the old bond had no index that these rows could meet
            for at in range(block.start, block.start + height * width):
                data[at] = 0
            continue
        old = old_blocks[found]
        inner, first = old.width, old.first_column
        for j in range(width):
            column = columns[block.first_column + j]
            for k in range(inner):
                small[k * width + j] = factor[column.second, first + k, column.first]
        trsm(RIGHT, LOWER, PLAIN, PLAIN, width, inner, 1.0, r[first], r.shape[1], small, width)
        source, target = old_data[old.start :], data[block.start :]
        gemm(PLAIN, PLAIN, width, height, inner, 1.0, small, width, source, inner, 0.0, target, width)
