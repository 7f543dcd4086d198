"""The D leading singular values of the pair, and their vectors.

Each block's Gram matrix is made tridiagonal, which gives its eigenvalues cheaply. The blocks then compete for the D
places, and inverse iteration finds the vectors of the winners alone.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from agpeps.arrays.jit import kernel, part
from agpeps.arrays.linalg import _generic_vector
from agpeps.arrays.registry import get_backend
from agpeps.peps.compiled.lapack import ADJOINT, LEFT, LOWER, PLAIN, gemm, herk, hetd2, stein, sterf, unmtr
from agpeps.peps.compiled.matrix import Matrix, Table

_UNUSABLE, _NOT_CONVERGED = 0, -1

_SECTOR = np.dtype([("norm", np.float64), ("found", np.int64), ("kept", np.int64)])
"""A block's squared norm, the number of its singular values that are known, and the number that stay."""

_DIAGONAL, _OFF_DIAGONAL, _EIGENVALUES, _VALUES = range(4)
"""The lines of `spectra`, in which each block starts at its `first_row`. Eigenvalues rise, and singular values fall."""


class Factors(NamedTuple):
    left: np.ndarray
    """[bond, k, p]"""
    right: np.ndarray
    """[bond, k', p']"""
    weights: np.ndarray
    charges: np.ndarray


def truncate(pair: Matrix, data: np.ndarray, states: int, D: int, cutoff: float) -> Factors | None:
    """There is no result if the pair is zero or not finite. If LAPACK fails, that is a `LinAlgError`."""
    height, width, tallest, dtype = len(pair.rows), len(pair.columns), pair.tallest, data.dtype
    sectors, spectra = np.empty(len(pair.blocks), _SECTOR), np.empty((4, height))
    reflectors, scales = np.empty((height, tallest), dtype), np.empty(height, dtype)
    count = _find_values(pair.blocks, data, D, cutoff, sectors, spectra, reflectors, scales)
    if count == _UNUSABLE:
        return None
    if count != _NOT_CONVERGED:
        left = np.empty((count, height // states, states), dtype)
        right = np.empty((count, width // states, states), dtype)
        weights, charges = np.empty(count), np.empty(count, np.int64)
        if _find_vectors(
            pair.blocks, pair.rows, pair.columns, data, sectors, spectra, reflectors, scales, _generic(tallest),
            left, right, weights, charges,
            np.empty((count, tallest), dtype), np.empty((count, pair.widest), dtype),
            np.empty(5 * tallest), np.empty((4, tallest), np.int32),
        ):  # fmt: skip
            return Factors(left, right, weights, charges)
    raise np.linalg.LinAlgError("the eigenvalues did not converge")


@cache
def _generic(size: int) -> np.ndarray:
    return _generic_vector(get_backend("numpy"), size, "float64")[0]


@kernel
def _find_values(
    blocks: Table,
    data: np.ndarray,
    D: int,
    cutoff: float,
    sectors: Table,
    spectra: np.ndarray,
    reflectors: np.ndarray,
    scales: np.ndarray,
) -> int:
    """Go through the blocks by falling norm, until the norm itself is too small for a place. Count the values kept."""
    total = 0.0
    for number in range(len(blocks)):
        block, norm = blocks[number], 0.0
        for at in range(block.start, block.start + block.height * block.width):
            value = data[np.uint64(at)]
            norm += value.real * value.real + value.imag * value.imag
        sectors[number].norm, sectors[number].found, sectors[number].kept = norm, 0, 0
        total += norm
    if not 1e-250 < total < 1e250:
        return _UNUSABLE
    largest, stride = 0.0, reflectors.shape[1]
    for _ in range(len(blocks)):
        number = _heaviest_waiting(sectors)
        block, sector = blocks[number], sectors[number]
        bound = math.sqrt(sector.norm / 0.999)
        if sector.found or bound <= cutoff * largest or _count_from(bound, blocks, sectors, spectra) >= D:
            break
        height, width, first = block.height, block.width, block.first_row
        gram, diagonal, beside = reflectors[first], spectra[_DIAGONAL, first:], spectra[_OFF_DIAGONAL, first:]
        eigenvalues, values = spectra[_EIGENVALUES, first:], spectra[_VALUES, first:]
        herk(LOWER, ADJOINT, height, width, 1 / sector.norm, data[block.start :], width, 0.0, gram, stride)
        hetd2(LOWER, height, gram, stride, diagonal, beside, scales[first:])
        for i in range(height):
            eigenvalues[i], values[i] = diagonal[i], beside[i]  # copies, which the next routine uses up
        if sterf(height, eigenvalues, values):
            return _NOT_CONVERGED
        sector.found = min(height, width)
        for i in range(sector.found):
            values[i] = math.sqrt(max(eigenvalues[height - 1 - i], 0.0) * sector.norm)
        largest = max(largest, values[0])
    count = min(D, max(1, _count_from(cutoff * largest, blocks, sectors, spectra)))
    for _ in range(count):
        sectors[_next_winner(largest, blocks, sectors, spectra)].kept += 1
    return count


@part
def _heaviest_waiting(sectors: Table) -> int:
    """The block of the largest norm among those whose values are not known yet."""
    best, norm = 0, -1.0
    for number in range(len(sectors)):
        if sectors[number].found == 0 and sectors[number].norm > norm:
            best, norm = number, sectors[number].norm
    return best


@part
def _count_from(bound: float, blocks: Table, sectors: Table, spectra: np.ndarray) -> int:
    """The number of known singular values that reach `bound`."""
    count = 0
    for number in range(len(blocks)):
        i = 0
        while i < sectors[number].found and spectra[_VALUES, blocks[number].first_row + i] >= bound:
            i += 1
        count += i
    return count


@part
def _next_winner(largest: float, blocks: Table, sectors: Table, spectra: np.ndarray) -> int:
    """The block with the largest value not yet kept. As in `kept_counts`, ten digits count, and the earlier wins."""
    best, digits = 0, -1.0
    for number in range(len(blocks)):
        sector = sectors[number]
        if sector.kept < sector.found:
            own = np.rint(spectra[_VALUES, blocks[number].first_row + sector.kept] / largest * 1e10)
            if own > digits:
                best, digits = number, own
    return best


@kernel
def _find_vectors(
    blocks: Table,
    rows: Table,
    columns: Table,
    data: np.ndarray,
    sectors: Table,
    spectra: np.ndarray,
    reflectors: np.ndarray,
    scales: np.ndarray,
    generic: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    weights: np.ndarray,
    charges: np.ndarray,
    vectors: np.ndarray,
    images: np.ndarray,
    work: np.ndarray,
    integers: np.ndarray,
) -> bool:
    """Fill U, V† and the weights. LAPACK sees transposes, so `vectors` are the conjugates of the columns of U."""
    bond, total, tallest, widest = 0, 0.0, vectors.shape[1], images.shape[1]
    for number in range(len(blocks)):
        block, kept = blocks[number], sectors[number].kept
        height, width, first = block.height, block.width, block.first_row
        if kept == 0:
            continue
        for n in range(kept):
            integers[0, n], integers[1, n] = 1, height  # the tridiagonal matrix is taken as one piece
        diagonal, beside = spectra[_DIAGONAL, first:], spectra[_OFF_DIAGONAL, first:]
        wanted, pieces, ends = spectra[_EIGENVALUES, first + height - kept :], integers[0], integers[1]
        if stein(
            height, diagonal, beside, kept, wanted, pieces, ends, vectors, tallest, work, integers[2], integers[3]
        ):
            return False
        unmtr(
            LEFT, LOWER, PLAIN, height, kept, reflectors[first], tallest, scales[first:], vectors, tallest, images, kept
        )
        gemm(PLAIN, PLAIN, width, kept, height, 1.0, data[block.start :], width, vectors, tallest, 0.0, images, widest)
        for n in range(kept):
            source, value, overlap = kept - 1 - n, spectra[_VALUES, first + n], 0.0
            for i in range(height):
                overlap += generic[i] * vectors[source, i]
            phase = overlap * (1 / abs(overlap)) if overlap != 0 else 1.0  # the gauge of `column_phases`
            for i in range(height):
                row = rows[first + i]
                left[bond, row.second, row.third] = vectors[source, i].conjugate() * phase
            scale = phase.conjugate() * (1 / value)
            for j in range(width):
                column = columns[block.first_column + j]
                right[bond, column.first, column.second] = images[source, j] * scale
            weights[bond], charges[bond] = value, block.charge
            total += value * value
            bond += 1
    for n in range(bond):
        weights[n] /= math.sqrt(total)
    return True
