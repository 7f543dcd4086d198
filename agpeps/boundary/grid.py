"""A state compiled for contraction row by row."""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from agpeps.arrays.backend import Array, Backend, dtype_for
from agpeps.arrays.cache import table_cache
from agpeps.grassmann.legs import number_of
from agpeps.kernels import tables
from agpeps.kernels.site import Site, period
from agpeps.kernels.tables import BOTTOM, TOP
from agpeps.models.basis import Basis
from agpeps.peps.gauge import bond_importance
from agpeps.peps.network import DOWN, LEFT, PHYSICAL, RIGHT, UP, Peps

_METRIC_POWER = 0.9
"""Compression weights an open leg's squared error by this power of its bond weights."""

States = list[Array] | dict[int, Array]
"""[site][walker]: the local states, on the device."""


class Accuracy(NamedTuple):
    """What decides the value of a contraction, beside the state."""

    chi: int
    precision: str = "double"
    compression: str = "fit"


class Boundary(NamedTuple):
    """A boundary MPS per walker. Its tensors are [walker, sector, m, open leg, m'], and exp(log) is its scale."""

    by_left: list[Array]
    """m and its sector belong to the left bond: the source of a step rightwards, or the target of one leftwards."""
    by_right: list[Array]
    log: Array | float


def sector_count(D: int, symmetry: str, basis: Basis) -> int:
    """N. More sectors save arithmetic, but cost calls and, beyond 4, accuracy. Spins and bosons are not folded."""
    if D < 3 or not basis.has_fermions:
        return 1
    return 2 if D < 6 or symmetry == "Z2" else 3 if D < 12 else 4


class Grid:
    """The sites of a state, or with `transposed` those of its mirror image, whose rows are the state's columns."""

    def __init__(self, peps: Peps, accuracy: Accuracy, *, transposed: bool = False) -> None:
        self.backend = peps.backend
        self.N = sector_count(peps.D, peps.symmetry, peps.basis)
        self.m = -(-accuracy.chi // self.N)
        self.compression = accuracy.compression
        self.dtype = dtype_for(complex_=peps.is_complex, precision=accuracy.precision)
        numbers = np.arange(peps.lattice.sites).reshape(peps.lattice)
        self.numbers: list[list[int]] = (numbers.T if transposed else numbers).tolist()
        """[row][col]: the site's number in the state."""
        self.rows, self.cols = len(self.numbers), len(self.numbers[0])
        order = [site for row in self.numbers for site in row]
        earlier = dict(zip(order, accumulate((number_of(peps.tensors[site].charge) for site in order), initial=0)))

        def compiled(site: int) -> Site:
            tensor = (
                peps.tensors[site].transpose((PHYSICAL, LEFT, UP, RIGHT, DOWN)) if transposed else peps.tensors[site]
            )
            return Site(tensor, peps.basis.charges, earlier[site], self.N, self.dtype)

        self.sites = [[compiled(site) for site in row] for row in self.numbers]
        self.log_scale = sum(math.log(site.scale) for row in self.sites for site in row)
        importance = bond_importance(peps)
        self._metrics: dict[tuple[int, int, int], Array] = {}
        self._weights = [
            [importance[bond] ** _METRIC_POWER for bond in zip(upper, lower)]
            for upper, lower in zip(self.numbers, self.numbers[1:])
        ]

    def metric(self, row: int, col: int, e: int, m_t: int) -> Array:
        """The weight of each (w, m_t), where w is the leg that is open once `row` joins the boundary on side `e`."""
        key = row if e == TOP else row - 1, col, m_t
        if key not in self._metrics:
            self._metrics[key] = self.backend.upload(self._weights[key[0]][col].repeat(m_t))
        return self._metrics[key]

    def codes(self, row: int, states: States) -> list[Array]:
        """Each walker's code at each site of a row, given the states of at least its sites."""
        own = [states[site] for site in self.numbers[row]]
        return self.backend.compile(_row_codes, 2)(
            self.backend, self.N, [site.codes.after for site in self.sites[row]], own
        )

    def vacuum(self, walkers: int) -> Boundary:
        """The boundary beyond the first or last row."""
        tensor = _ends(self.backend, walkers, self.N, self.dtype)[0]
        return Boundary([tensor] * self.cols, [tensor] * self.cols, 0.0)

    def end(self, walkers: int) -> Array:
        """The environment beyond the first or last column."""
        return _ends(self.backend, walkers, self.N, self.dtype)[1]

    def bond_sizes(self, row: int, e: int, source: Boundary) -> tuple[int, ...]:
        """The sector size at each cut of the boundary that adds `row` to `source`: m, or the rank that is possible."""
        sites = self.sites[row]
        product = tuple(tensor.shape[2] * len(site.charges[LEFT]) for tensor, site in zip(source.by_left, sites))
        return _bond_sizes(self.N, self.m, tuple(site.charges[UP if e == BOTTOM else DOWN] for site in sites), product)


def _row_codes(backend: Backend, N: int, after: list[Array], states: list[Array]) -> list[Array]:
    codes = [states[0] * period(N)]
    for table, state in zip(after, states[1:]):
        codes.append(state * period(N) + backend.take(table, codes[-1]))
    return codes


@table_cache
def _ends(backend: Backend, walkers: int, N: int, dtype: str) -> tuple[Array, Array]:
    ones = np.ones((walkers, N, 1, 1, 1), dtype)
    return backend.upload(ones * (np.arange(N) == 0).reshape(N, 1, 1, 1)), backend.upload(ones)


@table_cache
def _bond_sizes(N: int, m: int, open_legs: tuple[tables.Charges, ...], product: tuple[int, ...]) -> tuple[int, ...]:
    from_left = tables.sector_limits(N, list(open_legs), m)
    from_right = tables.sector_limits(N, list(open_legs[::-1]), m)[::-1]
    return tuple(map(min, from_left, from_right, (*product, 1)))
