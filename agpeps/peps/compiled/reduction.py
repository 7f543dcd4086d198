"""The two steps that read a whole site: its Cholesky QR before the gate, and Q times a new factor afterwards."""

from typing import NamedTuple

import numpy as np

from agpeps.arrays.jit import kernel
from agpeps.peps.compiled.lapack import LOWER, PLAIN, RIGHT, gemm, herk, potrf, trsm
from agpeps.peps.compiled.matrix import ABSENT, MASKS, Table, arranged, find_block
from agpeps.peps.compiled.site import PackedSite

_FAILED = -1


class Reduced(NamedTuple):
    site: PackedSite
    """Legs [others | p, bond]."""
    r: np.ndarray
    """[k, offset of a column]. A block has as many k as columns, and they start at its `first_column`."""
    leg: np.ndarray
    """The charge of each k."""


def reduce_site(site: PackedSite, environment: tuple[np.ndarray, ...], shift: float) -> Reduced | None:
    """`environment` weights the three other legs. There is no result if a Gram matrix is not positive definite."""
    matrix, dtype = site.matrix, site.data.dtype
    r, leg = np.zeros((len(matrix.columns), matrix.widest), dtype), np.empty(len(matrix.columns), np.int64)
    weighted = np.empty(matrix.tallest * matrix.widest, dtype)
    count = _factorise(matrix.blocks, matrix.rows, site.data, site.charge, *environment, shift, r, leg, weighted)
    return None if count == _FAILED else Reduced(site, r, leg[:count])


def expand(reduced: Reduced, factor: np.ndarray, bond: np.ndarray) -> PackedSite:
    """Return Q times `factor[bond, k, p]`, as the site times (1 / R) times the factor."""
    site = reduced.site
    legs, old = (*site.legs[:4], bond), site.matrix
    new = old if bond.tobytes() == site.legs[4].tobytes() else arranged(legs, site.charge, MASKS[site.symmetry])
    data, small = np.empty(new.size, factor.dtype), np.empty(old.widest * new.widest, factor.dtype)
    _expand(old.blocks, site.data, reduced.r, factor, new.blocks, new.columns, data, small)
    return PackedSite(site.symmetry, site.charge, legs, site.duals, new, data)


@kernel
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
            leg[count + j] = block.charge - charge
        if potrf(LOWER, width, r[count], stride):
            return _FAILED
        count += width
    return count


@kernel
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
