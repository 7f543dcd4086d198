"""The small tensor in the middle of a bond: both R factors, the bond's weights and the gate.

    k -- R -- w -- R' -- k'
         | q       | q'         pair[k, p | k', p'] = Σ sign gate[p, p', q', q] R[k, q, b] w[b] R'[k', q', b]
         [  gate   ]
         | p       | p'

Going from [k', q', b] to the order [b, q', k'] of the contraction reverses three legs of even total parity. That
costs -1 unless all are even. The way back costs the same with p' for q', and is paid here as well, so the factors of
the pair need no further sign. The two cancel unless k' is even and the gate changes the parity of the second site.
"""

import numpy as np

from agpeps.peps.compiled.matrix import ABSENT, Matrix, Table, arranged
from agpeps.peps.compiled.steps import allocating_step, empty, step


@allocating_step
def arranged_pair(left: np.ndarray, right: np.ndarray, physical: np.ndarray, mask: int) -> tuple[Matrix, Table, Table]:
    """The tables of [nothing, k, p | k', p'], from the charges of k, k' and p."""
    legs = empty((5, len(left) + len(right) + len(physical)), np.int64)
    legs[0, 0] = 0
    _copy(left, legs, 1)
    _copy(physical, legs, 2)
    _copy(right, legs, 3)
    _copy(physical, legs, 4)
    return arranged(legs, (1, len(left), len(physical), len(right), len(physical)), 0, mask)


@step
def _copy(leg: np.ndarray, legs: np.ndarray, axis: int) -> None:
    for index in range(len(leg)):
        legs[axis, index] = leg[index]


@step
def fill_pair(
    left_blocks: Table,
    left_places: Table,
    left_r: np.ndarray,
    right_blocks: Table,
    right_places: Table,
    right_r: np.ndarray,
    right_leg: np.ndarray,
    physical: np.ndarray,
    bond: np.ndarray,
    weights: np.ndarray,
    gate: np.ndarray,
    row_places: Table,
    column_places: Table,
    pair: np.ndarray,
    sector_weights: np.ndarray,
    product: np.ndarray,
) -> None:
    """A charge of the bond and a q pick one block of R, and neighbouring columns in it. So it is with R' and q'."""
    for at in range(len(pair)):
        pair[at] = 0
    states, size = len(physical), len(bond)
    for b in range(size):
        count = _sector_weights(bond, weights, b, sector_weights)
        for both in range(states * states if count else 0):
            q, q2 = both // states, both % states
            left, right = left_places[q * size + b], right_places[q2 * size + b]
            if left.block == ABSENT or right.block == ABSENT:
                continue
            k, k2 = left_blocks[left.block].first_column, right_blocks[right.block].first_column
            height, width = left.offset + count, right.offset + count  # R is triangular, so later k give zero
            for i in range(height):
                for j in range(width):
                    total = 0.0
                    for n in range(count):
                        total += left_r[k + i, left.offset + n] * sector_weights[n] * right_r[k2 + j, right.offset + n]
                    product[i, j] = total
            for p in range(states):
                for p2 in range(states):
                    element, row, column = gate[p, p2, q2, q], k * states + p, k2 * states + p2
                    block = row_places[row].block
                    if element == 0 or block == ABSENT or block != column_places[column].block:
                        continue
                    if (physical[p2] + physical[q2]) & 1 and not right_leg[k2] & 1:
                        element = -element
                    for i in range(height):
                        start = row_places[row + i * states].offset
                        for j in range(width):
                            pair[start + column_places[column + j * states].offset] += element * product[i, j]


@step
def _sector_weights(bond: np.ndarray, weights: np.ndarray, b: int, found: np.ndarray) -> int:
    """Collect and count the weights of all indices with the charge of `b`. There are none unless `b` is the first."""
    count = 0
    for index in range(len(bond)):
        if bond[index] == bond[b]:
            if index < b:
                return 0
            found[count] = weights[index]
            count += 1
    return count
