"""The Metropolis moves on the bonds of one row."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agpeps.arrays.backend import Array, Backend, dtype_name
from agpeps.arrays.cache import table_cache
from agpeps.boundary.strip import Bond, Strip, try_states
from agpeps.kernels.site import period
from agpeps.kernels.step import normalised
from agpeps.models.basis import Basis

_RESTS = 10
"""A bond rests once in this many cases. Without rests, moves that are always accepted go round in a cycle."""


class Proposals(NamedTuple):
    first: Array
    """[(first state, second state, choice)]"""
    second: Array
    moves: Array


def _choice_count(size: int) -> int:
    """Enough for each pair of states to be among the choices."""
    return 60 if size < 8 else 600


@table_cache
def proposals(backend: Backend, basis: Basis) -> Proposals:
    """Each other pair of states with the same charge and Sz gets an equal share of choices, which is symmetric."""
    totals, count = np.add.outer(basis.packed(), basis.packed()).ravel(), _choice_count(basis.size)
    table = np.repeat(np.arange(len(totals))[:, None], count, axis=1)
    for pair, total in enumerate(totals):
        others = [other for other in np.flatnonzero(totals == total) if other != pair]
        shares = np.repeat(others, (count - count // _RESTS) // max(1, len(others)))
        table[pair, : len(shares)] = shares
    first, second = np.divmod(table.ravel(), basis.size)
    moves = (table != np.arange(len(totals))[:, None]).ravel()
    return Proposals(backend.upload_index(first), backend.upload_index(second), backend.upload(moves))


def choices(uniform: np.ndarray, basis: Basis) -> np.ndarray:
    return (uniform * _choice_count(basis.size)).astype(np.int64)


def sweep_row(strip: Strip, basis: Basis, states: list[Array], choice: Array, chance: Array, tally: Array) -> Array:
    """Try a move on each bond from left to right, changing `states`. Return `tally` [proposed or accepted, walker].

    `choice` and `chance` are random numbers [bond, walker].
    """
    grid, backend = strip.grid, strip.grid.backend
    numbers, table, move = grid.numbers[strip.row], proposals(backend, basis), backend.compile(_move, 3)
    strip.prepare()
    left, codes = strip.end, strip.codes[0]
    for col, (i, j) in enumerate(pairwise(numbers)):
        left, codes, states[i], states[j], tally = move(
            backend, grid.N, basis.size, table, strip.bond(col, left), codes, states[j], choice[col], chance[col], tally
        )
    return tally


def _move(
    backend: Backend,
    N: int,
    size: int,
    table: Proposals,
    bond: Bond,
    codes: Array,
    second: Array,
    choice: Array,
    chance: Array,
    tally: Array,
) -> tuple[Array, ...]:
    xp, take, walkers = backend.xp, backend.take, codes.shape[0]
    entry = (codes // period(N) * size + second) * _choice_count(size) + choice
    moves = take(table.moves, entry)
    walker, place = backend.select(moves)
    tried = take(entry, walker)
    present, new, lefts, all_codes = try_states(
        backend, N, bond, codes, walker, take(table.first, tried), take(table.second, tried)
    )
    # A walker at zero amplitude accepts everything, and so finds its way to a configuration with weight.
    accepted = moves & (chance * xp.abs(present) <= xp.abs(take(new, place)))
    kept = xp.where(accepted, walkers + place, backend.arange(walkers))
    codes, second = take(all_codes, kept), xp.where(accepted, take(table.second, entry), second)
    tally = tally + backend.astype(xp.stack([moves, accepted]), dtype_name(tally))
    left = normalised(backend, take(lefts, kept))[0]
    return left, second * period(N) + take(bond.after, codes), codes // period(N), second, tally
