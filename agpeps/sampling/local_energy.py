"""Local energies: the diagonal part from tables on the host, and the rest from ratios of amplitudes."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agpeps.arrays.backend import Array, Backend, dtype_for, dtype_name
from agpeps.boundary.strip import Bond, Strip, try_states
from agpeps.kernels.site import period
from agpeps.kernels.step import nonzero, normalised
from agpeps.models.model import Model
from agpeps.models.operators import terms_of_matrix
from agpeps.sampling.strings import Strings


class Hops(NamedTuple):
    """[pair of states, k]: the k-th other pair that a bond's term connects to, and the matrix element."""

    first: Array
    second: Array
    element: Array


class Terms:
    def __init__(self, backend: Backend, model: Model, *, complex_: bool) -> None:
        self.size, dtype = model.basis.size, dtype_for(complex_=complex_)
        self._site_diagonal = model.site_terms.diagonal(0, 1, 2).real
        self._ends = np.array(list(model.pair_terms), np.int64).reshape(-1, 2).T
        self._bond_diagonal = np.array([term.diagonal().real for term in model.pair_terms.values()]).reshape(
            -1, self.size**2
        )
        self.crossing = _crossing(model) if model.diagonal_terms else None
        """What the terms on the plaquettes' diagonals change. They lie in no row and no column."""
        shared: dict[bytes, Hops] = {}
        self.hops = {}
        for bond, term in model.bond_hamiltonians().items():
            matrix = (term - np.diag(term.diagonal())).astype(dtype)
            if matrix.tobytes() not in shared:
                other = np.argsort(matrix == 0, axis=1, kind="stable")[
                    :, : max(1, np.count_nonzero(matrix, axis=1).max())
                ]
                first, second = map(backend.upload_index, np.divmod(other, self.size))
                shared[matrix.tobytes()] = Hops(first, second, backend.upload(np.take_along_axis(matrix, other, 1)))
            self.hops[bond] = shared[matrix.tobytes()]

    def diagonal(self, configurations: np.ndarray) -> np.ndarray:
        """<k|H|k> for configurations [walker, site]."""
        pairs = configurations[:, self._ends[0]].astype(np.int64) * self.size + configurations[:, self._ends[1]]
        on_sites = self._site_diagonal[np.arange(configurations.shape[1]), configurations]
        return on_sites.sum(axis=1) + self._bond_diagonal[np.arange(pairs.shape[1]), pairs].sum(axis=1)


@lru_cache(maxsize=2)
def _crossing(model: Model) -> Strings:
    """Every step of an optimisation needs the same, and they take a while to list."""
    terms = (
        (0, term)
        for pair, matrix in model.diagonal_terms.items()
        for term in terms_of_matrix(
            model.basis, tuple(map(model.lattice.place, pair)), matrix - np.diag(matrix.diagonal())
        )
    )
    return Strings(model.basis, model.lattice, terms)


def row_energy(strip: Strip, terms: Terms, energy: Array, derivatives: dict[int, Array] | None = None) -> Array:
    """Add to `energy` the off-diagonal terms on a row's bonds. Fill in `derivatives[site]` on the way, if given."""
    grid, backend = strip.grid, strip.grid.backend
    numbers, codes, left = grid.numbers[strip.row], strip.codes, strip.end
    strip.prepare()
    for col, pair in enumerate(pairwise(numbers)):
        bond = strip.bond(col, left)
        energy, passed, left = backend.compile(_hops, 3)(
            backend, grid.N, terms.size, terms.hops[pair], bond, codes[col], codes[col + 1], energy
        )
        if derivatives is not None:
            derivatives[pair[0]] = strip.derivative(col, bond.left, passed)
    if derivatives is not None:
        derivatives[numbers[-1]] = strip.derivative(grid.cols - 1, strip.left_half(grid.cols - 1, left))
    return energy


def _hops(
    backend: Backend, N: int, size: int, hops: Hops, bond: Bond, codes: Array, next_codes: Array, energy: Array
) -> tuple[Array, Array, Array]:
    take, walkers, width = backend.take, codes.shape[0], hops.element.shape[1]
    pair = codes // period(N) * size + next_codes // period(N)
    element = take(hops.element, pair)
    job, place = backend.select(element.reshape(-1) != 0)
    first, second = (take(take(table, pair).reshape(-1), job) for table in hops[:2])
    present, new, lefts, _ = try_states(backend, N, bond, codes, job // width, first, second)
    present, new = (backend.astype(values, dtype_name(element)) for values in (present, new))
    total = backend.xp.sum(element * take(new, place).reshape(walkers, width), axis=1)
    return (
        energy + total * (present != 0) / nonzero(present),
        lefts[:walkers],
        normalised(backend, lefts[:walkers])[0],
    )
