"""All that a step must know of a walker, as one integer per site, and the tables that read it.

Its *code* is its local state times `period`, plus what has *passed* the cut left of the site. That is the sum of
n - q over the earlier sites of the row, kept as its label plus N times its parity.
"""

from typing import NamedTuple

import numpy as np

from agpeps.arrays.backend import Array, Backend
from agpeps.arrays.cache import table_cache
from agpeps.kernels.sectors import Fold, Labels
from agpeps.kernels.sites import BOTTOM, LEFTWARDS, RIGHTWARDS, TOP


def period(N: int) -> int:
    return 2 * N


class Codes(NamedTuple):
    """Each table goes by the code first."""

    state: Array
    after: Array
    """What has passed the cut right of the site."""
    sign: Array
    """[code, u]: -1 if both u and what has passed are odd."""
    group_in: dict[int, Array]
    """[direction][code, group out]: that group + direction c(n - q)."""
    to_target: dict[tuple[int, int], Array]
    """[side, direction][code, beta']: the target's sector, beta' - side s', with s' the label at the cut ahead."""
    from_target: dict[tuple[int, int], Array]
    """The inverse of `to_target`."""


@table_cache
def code_tables(backend: Backend, fold: Fold, excess: Labels, up_parities: Labels, dtype: str) -> Codes:
    N = fold.N
    state, parity, label = np.unravel_index(np.arange(len(excess) * period(N)), (len(excess), 2, N))
    added = np.array(fold.labels(excess))[state]
    parity_after = (parity + np.array(excess)[state]) % 2
    label_ahead = {RIGHTWARDS: label + added, LEFTWARDS: label}
    steps = [(side, direction) for side in (TOP, BOTTOM) for direction in label_ahead]

    def sectors_shifted_by(shifts: np.ndarray) -> Array:
        return backend.upload_index((np.arange(N) + shifts[:, None]) % N)

    return Codes(
        backend.upload_index(state),
        backend.upload_index((label + added) % N + N * parity_after),
        backend.upload((1 - 2 * np.outer(parity, up_parities)).astype(dtype)),
        {direction: sectors_shifted_by(direction * added) for direction in label_ahead},
        {(side, direction): sectors_shifted_by(-side * label_ahead[direction]) for side, direction in steps},
        {(side, direction): sectors_shifted_by(side * label_ahead[direction]) for side, direction in steps},
    )


def row_codes(backend: Backend, N: int, after: list[Array], states: list[Array]) -> list[Array]:
    """Each walker's code at each site of a row."""
    codes = [states[0] * period(N)]
    for table, state in zip(after, states[1:]):
        codes.append(state * period(N) + backend.take(table, codes[-1]))
    return codes
