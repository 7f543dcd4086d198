"""The index tables of a step, built on the host.

A step carries an environment over one site, between a *source* boundary and a *target* boundary:

        m_s --- source --- m_s'         e = +1 if the source is above, and -1 if below.
       /          | v                   g = -1 for a step to the right, and +1 to the left.
      E -- h --- site --- h'
       \\          | w                   Each boundary bond has N sectors of equal size, labelled by charge modulo N.
        m_t --- target --- m_t'         A source's label a goes to a' = a + g c(v), and a target's likewise.

An environment is stored as E[walker, beta, m_t, h, m_s], where beta = a + e c(h). The target's label there is
beta - e s, where s is the sum of n - q over the row's sites left of the cut. Only that shift depends on the walker,
and it moves whole sectors. So the tables here, which move short rows, are the same for all walkers.
"""

from typing import NamedTuple

import numpy as np

from agpeps.arrays.backend import Array, Backend
from agpeps.arrays.cache import table_cache

TOP, BOTTOM = 1, -1
RIGHTWARDS, LEFTWARDS = -1, 1

Charges = tuple[int, ...]


class Pairs(NamedTuple):
    """The index pairs of a horizontal and a vertical leg, in N groups."""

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


def ranks(labels: np.ndarray) -> np.ndarray:
    """For each entry, the number of earlier entries with the same label."""
    flat = labels.ravel()
    seen = np.cumsum(flat[:, None] == np.arange(flat.max() + 1), axis=0)
    return (seen[np.arange(len(flat)), flat] - 1).reshape(labels.shape)


@table_cache
def pairs(N: int, horizontal: Charges, vertical: Charges, twist: int, multiple: int) -> Pairs:
    """Group pairs by c(h) + twist c(v), where twist = -e g. The site takes a group to that group - g (n - q).

    If `multiple` is not 0, all groups are padded to one size, which is a multiple of it.
    """
    group = np.add.outer(horizontal, twist * np.array(vertical)) % N
    sizes = np.bincount(group.ravel(), minlength=N)
    if multiple:
        sizes[:] = min(-(-sizes.max() // multiple) * multiple, group.size)
    return Pairs(group, ranks(group), tuple(sizes.tolist()), (0, *np.cumsum(sizes).tolist()))


@table_cache
def by_source_sector(backend: Backend, N: int, m_t: int, h: Charges, e: int) -> Array:
    """Rows (a, m_t, h) from rows (beta, m_t, h), by beta = a + e c(h)."""
    a, i, j = np.ogrid[:N, :m_t, : len(h)]
    return backend.upload_index(((((a + e * np.array(h)[j]) % N) * m_t + i) * len(h) + j).ravel())


@table_cache
def into_groups(backend: Backend, N: int, m_t: int, h: Charges, v: Charges, e: int, g: int, multiple: int) -> Array:
    """Rows (line of (h, v), a', m_t) from rows (a, m_t, h, v), by a' = a + g c(v). Padding lines repeat row 0."""
    grouped = pairs(N, h, v, -e * g, multiple)
    j, k, ahead, i = np.ogrid[: len(h), : len(v), :N, :m_t]
    table = np.zeros((grouped.starts[-1], N, m_t), np.int64)
    table[grouped.line] = ((((ahead - g * np.array(v)[k]) % N) * m_t + i) * len(h) + j) * len(v) + k
    return backend.upload_index(table.ravel())


def _out_of_groups(N: int, m_t: int, h: Charges, w: Charges, e: int, g: int, multiple: int) -> np.ndarray:
    beta, k, i, j = np.ogrid[:N, : len(w), :m_t, : len(h)]
    line = pairs(N, h, w, -e * g, multiple).line
    return ((line[j, k] * N + (beta - e * np.array(h)[j]) % N) * m_t + i).ravel()


@table_cache
def out_of_groups(backend: Backend, N: int, m_t: int, h: Charges, w: Charges, e: int, g: int, multiple: int) -> Array:
    """Rows (beta', w, m_t, h') from rows (line of (h', w), a', m_t), by beta' = a' + e c(h')."""
    return backend.upload_index(_out_of_groups(N, m_t, h, w, e, g, multiple))


@table_cache
def back_into_groups(
    backend: Backend, N: int, m_t: int, h: Charges, w: Charges, e: int, g: int, multiple: int
) -> Array:
    """The inverse of `out_of_groups`. Padding lines repeat row 0."""
    forwards = _out_of_groups(N, m_t, h, w, e, g, multiple)
    table = np.zeros(pairs(N, h, w, -e * g, multiple).starts[-1] * N * m_t, np.int64)
    table[forwards] = np.arange(len(forwards))
    return backend.upload_index(table)


@table_cache
def other_form(backend: Backend, N: int, v: Charges, g: int) -> Array:
    """Blocks (a', v) from blocks (a, v) of a boundary tensor, by a' = a + g c(v)."""
    ahead, k = np.ogrid[:N, : len(v)]
    return backend.upload_index((((ahead - g * np.array(v)[k]) % N) * len(v) + k).ravel())


def shifted(N: int, shifts: np.ndarray) -> np.ndarray:
    """[i, sector]: sector + shifts[i], modulo N."""
    return (np.arange(N) + shifts[:, None]) % N


def sector_limits(N: int, legs: list[Charges], largest: int) -> list[int]:
    """The most states that a sector can have after each number of these legs, from none to all."""
    counts = np.eye(N, dtype=np.int64)[0]
    limits = [1]
    for charges in legs:
        counts = np.minimum(sum(np.roll(counts, charge) for charge in charges), largest)
        limits.append(int(counts.max()))
    return limits
