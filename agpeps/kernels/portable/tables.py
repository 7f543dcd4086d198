"""The gathers of a step, built on the host. `kernels.sites` explains the letters.

The index pairs (h, v) fall into N *groups*, each of which the site maps to one group of pairs (h', w). Listed group
after group, a pair's place is its *line*.
"""

from typing import NamedTuple

import numpy as np

from agpeps.arrays.backend import Array, Backend
from agpeps.arrays.cache import table_cache
from agpeps.kernels.sectors import Labels, ranks


class Grouping(NamedTuple):
    """What decides the groups of a horizontal and a vertical leg."""

    N: int
    horizontal: Labels
    vertical: Labels
    side: int
    direction: int
    multiple: int
    """If it is not 0, all groups are padded to one size, which is a multiple of it."""


class Groups(NamedTuple):
    group: np.ndarray
    """[horizontal, vertical]"""
    rank: np.ndarray
    """[horizontal, vertical]: the place within the group."""
    sizes: tuple[int, ...]
    starts: tuple[int, ...]
    """The first line of each group, and then the number of lines."""

    @property
    def line(self) -> np.ndarray:
        return np.array(self.starts)[self.group] + self.rank

    def lines_of(self, group: int) -> slice:
        return slice(*self.starts[group : group + 2])


@table_cache
def groups(legs: Grouping) -> Groups:
    """A pair is in the group c(h) - side direction c(v). The site takes it to that group - direction c(n - q)."""
    group = np.add.outer(legs.horizontal, -legs.side * legs.direction * np.array(legs.vertical)) % legs.N
    sizes = np.bincount(group.ravel(), minlength=legs.N)
    if legs.multiple:
        sizes[:] = min(-(-sizes.max() // legs.multiple) * legs.multiple, group.size)
    return Groups(group, ranks(group), tuple(sizes.tolist()), (0, *np.cumsum(sizes).tolist()))


@table_cache
def by_source_sector(backend: Backend, N: int, m_t: int, labels: Labels, side: int) -> Array | None:
    """Rows (a, m_t, h) from rows (beta, m_t, h), by beta = a + side c(h). It is None if that moves nothing."""
    if not any(labels):
        return None
    a, m, h = np.ogrid[:N, :m_t, : len(labels)]
    beta = (a + side * np.array(labels)[h]) % N
    return backend.upload_index(np.ravel_multi_index((beta, m, h), (N, m_t, len(labels))).ravel())


@table_cache
def into_groups(backend: Backend, legs: Grouping, m_t: int) -> Array:
    """Rows (line of (h, v), a', m_t) from rows (a, m_t, h, v), by a' = a + direction c(v). Padding repeats row 0."""
    N, pairs, grouped = legs.N, (len(legs.horizontal), len(legs.vertical)), groups(legs)
    h, v, ahead, m = np.ogrid[: pairs[0], : pairs[1], :N, :m_t]
    a = (ahead - legs.direction * np.array(legs.vertical)[v]) % N
    table = np.zeros((grouped.starts[-1], N, m_t), np.int64)
    table[grouped.line] = np.ravel_multi_index((a, m, h, v), (N, m_t, *pairs))
    return backend.upload_index(table.ravel())


def _out_of_groups(legs: Grouping, m_t: int) -> np.ndarray:
    N, grouped = legs.N, groups(legs)
    beta, w, m, h = np.ogrid[:N, : len(legs.vertical), :m_t, : len(legs.horizontal)]
    ahead = (beta - legs.side * np.array(legs.horizontal)[h]) % N
    return np.ravel_multi_index((grouped.line[h, w], ahead, m), (grouped.starts[-1], N, m_t)).ravel()


@table_cache
def out_of_groups(backend: Backend, legs: Grouping, m_t: int) -> Array:
    """Rows (beta', w, m_t, h') from rows (line of (h', w), a', m_t), by beta' = a' + side c(h')."""
    return backend.upload_index(_out_of_groups(legs, m_t))


@table_cache
def back_into_groups(backend: Backend, legs: Grouping, m_t: int) -> Array:
    """The inverse of `out_of_groups`. Padding repeats row 0."""
    forwards = _out_of_groups(legs, m_t)
    table = np.zeros(groups(legs).starts[-1] * legs.N * m_t, np.int64)
    table[forwards] = np.arange(len(forwards))
    return backend.upload_index(table)


@table_cache
def other_form(backend: Backend, N: int, labels: Labels, direction: int, m: int, behind: int) -> Array:
    """Elements (a', m', v, m) from elements (a, m, v, m') of a boundary tensor, by a' = a + direction c(v)."""
    ahead, j, v, i = np.ogrid[:N, :behind, : len(labels), :m]
    a = (ahead - direction * np.array(labels)[v]) % N
    return backend.upload_index(np.ravel_multi_index((a, i, v, j), (N, m, len(labels), behind)).ravel())
