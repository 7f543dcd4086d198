"""A row of psi + F psi, where F turns all spins by 180 degrees. At Sz = 0 that keeps the even total spins alone.

F psi is the same network on the flipped configuration, times -1 for each spin that is up. So a row of either form
serves both *terms*, and this adds them up on the host. A boundary holds the arrays of the first term, those of the
second, and last [walker, 2]: the log of the second's scale over the first's, and the spins up that it covers.

A move needs both terms, so no kernel can take it on the way. Instead all ratios of the row are found at once, and
found anew for a walker that has just moved.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from agpeps.arrays.backend import Array, Backend
from agpeps.kernels.row import Boundary, Changed, Hops, Measured, Row, hop_chance, picked
from agpeps.models.basis import Basis

_FAINT = 1e-3
"""A term under this share of the other may be zero, or mere rounding. Its ratios then miss what a change gives it."""


class _Table(NamedTuple):
    """[bond, pair of states, k], on the host."""

    pairs: np.ndarray
    exists: np.ndarray


class _Strip(NamedTuple):
    top: Boundary
    bottom: Boundary
    states: np.ndarray
    """[col, walker], on the host."""


class _Found(NamedTuple):
    """On the host. The amplitudes are `values` exp(`logs`)."""

    values: np.ndarray
    logs: np.ndarray
    ratios: np.ndarray
    """[bond, walker, k]"""


class EvenRow:
    """`kernels.row.Row` says what each method does. It has no derivatives."""

    def __init__(self, row: Row, backend: Backend, basis: Basis) -> None:
        self._row, self._backend, self._size = row, backend, basis.size
        self._flipped, self._up = basis.flipped(), 1.0 * (np.array(basis.spins) > 0)
        self._flipped_pairs = np.add.outer(basis.size * self._flipped, self._flipped).ravel()
        self._pair_signs = (-1.0) ** np.add.outer(self._up, self._up).ravel()

    def vacuum(self, walkers: int) -> Boundary:
        vacuum = self._row.vacuum(walkers)
        return _both(vacuum, vacuum, self._backend.upload(np.zeros((walkers, 2))), vacuum.log)

    def extended(self, side: int, boundary: Boundary, states: Sequence[Array]) -> Boundary:
        backend, own, (first, second, relation) = self._backend, self._on_host(states), _terms(boundary)
        first = self._row.extended(side, first, states)
        second = self._row.extended(side, second, self._on_device(self._flipped[own]))
        log = relation[:, 0] + (second.log - first.log)
        ups = relation[:, 1] + backend.upload(self._up[own].sum(axis=0))
        return _both(first, second, backend.xp.stack([log, ups], axis=1), boundary.log + first.log)

    def log_amplitude(self, top: Boundary, bottom: Boundary, states: Sequence[Array]) -> tuple[Array, Array]:
        return self._phase_and_log(*self._amplitude(_Strip(top, bottom, self._on_host(states))))

    def measure(
        self,
        top: Boundary,
        bottom: Boundary,
        states: Sequence[Array],
        hops: Changed | None,
        *,
        derivatives: bool,
        amplitude: bool,
    ) -> Measured:
        assert not derivatives
        if hops is None:
            return Measured(None, [], self.log_amplitude(top, bottom, states) if amplitude else None)
        values, logs, ratios = self._ratios(_Strip(top, bottom, self._on_host(states)), self._table(hops))
        return Measured(self._backend.upload(ratios), [], self._phase_and_log(values, logs) if amplitude else None)

    def sweep(
        self,
        top: Boundary,
        bottom: Boundary,
        states: Sequence[Array],
        proposals: Changed,
        choice: Array,
        chance: Array,
        tally: Array,
    ) -> tuple[list[Array], Array]:
        bonds = len(states) - 1
        choice, chance = (self._backend.download(own)[:bonds] for own in (choice, chance))
        distinct, number = _distinct(self._table(proposals))

        def chosen(pairs: np.ndarray) -> np.ndarray:
            return np.asarray(number[pairs, choice, None] == np.arange(distinct.pairs.shape[1]))

        def accepted(walkers: np.ndarray, _: np.ndarray, found: _Found) -> np.ndarray:
            # A walker at zero amplitude accepts everything, and so finds its way to a configuration with weight.
            return np.asarray((chance[:, walkers, None] <= abs(found.ratios)) | (found.values == 0)[:, None])

        table = _Table(*(np.tile(own, (bonds, 1, 1)) for own in distinct))
        return self._in_turn(_Strip(top, bottom, self._on_host(states)), table, tally, accepted, chosen)

    def hop(
        self, top: Boundary, bottom: Boundary, states: Sequence[Array], hops: Hops, chance: Array, tally: Array
    ) -> tuple[list[Array], Array]:
        elements = self._backend.download(hops.elements)
        chance = self._backend.download(chance)[: len(elements)].swapaxes(1, 2)

        def accepted(walkers: np.ndarray, pairs: np.ndarray, found: _Found) -> np.ndarray:
            own = hop_chance(np, _at(elements, pairs), np.ones_like(found.ratios), found.ratios)
            return np.asarray(chance[:, walkers] < own)

        return self._in_turn(_Strip(top, bottom, self._on_host(states)), self._table(hops.partners), tally, accepted)

    def _in_turn(
        self,
        strip: _Strip,
        table: _Table,
        tally: Array,
        accepted: Callable[[np.ndarray, np.ndarray, _Found], np.ndarray],
        chosen: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> tuple[list[Array], Array]:
        """Try all changes of each bond from the left, or only the `chosen` one. Masks are [bond, walker, k]."""
        states, (bonds, _, width) = strip.states, table.pairs.shape
        turns, last = np.arange(bonds * width).reshape(bonds, 1, width), bonds * width
        next_turn, counts = np.zeros(states.shape[1], np.int64), np.zeros((2, states.shape[1]), np.int64)
        while True:
            pairs = self._pairs(states)
            waiting = _at(table.exists, pairs) & (turns >= next_turn[:, None]) & (chosen(pairs) if chosen else True)
            if not waiting.any():
                return self._on_device(states), tally + self._backend.upload(counts)
            walkers, some = self._some(strip, waiting.any(axis=(0, 2)))
            pairs, waiting, needed = pairs[:, walkers], waiting[:, walkers], np.zeros_like(table.exists)
            bond, walker, k = np.nonzero(waiting)
            needed[bond, pairs[bond, walker], k] = True
            found = self._ratios(some, table._replace(exists=needed))
            taken = np.where(waiting & accepted(walkers, pairs, found), turns, last).min(axis=(0, 2))
            counts[:, walkers] += [(waiting & (turns <= taken[:, None])).sum(axis=(0, 2)), taken < last]
            next_turn[walkers] = (taken // width + 1) * width if chosen else taken + 1
            (moved,) = np.nonzero(taken < last)
            bond, k = np.divmod(taken[moved], width)
            new = table.pairs[bond, pairs[bond, moved], k]
            states[bond, walkers[moved]], states[bond + 1, walkers[moved]] = np.divmod(new, self._size)

    def _ratios(self, strip: _Strip, table: _Table) -> _Found:
        """A term's share of the amplitude, times its own ratio, is its part of the ratio."""
        flipped = _Table(self._flipped_pairs[table.pairs[:, self._flipped_pairs]], table.exists[:, self._flipped_pairs])
        first, second = (
            self._row.measure(*term, self._changed(own), derivatives=False, amplitude=True)
            for term, own in zip(self._arguments(strip), (table, flipped))
        )
        assert first.amplitude and second.amplitude
        terms, logs = self._scaled(strip, first.amplitude, second.amplitude)
        pairs, values, download = self._pairs(strip.states), terms.sum(axis=0), self._backend.download
        new, exists = _at(table.pairs, pairs), _at(table.exists, pairs)
        signs = self._pair_signs[new] * self._pair_signs[pairs, None]
        tried = terms[0, :, None] * download(first.ratios) + terms[1, :, None] * signs * download(second.ratios)
        lopsided = abs(terms).min(axis=0) < _FAINT * abs(terms).max(axis=0)
        for bond, k in np.argwhere(exists[:, lopsided].any(axis=1)):
            walkers, some = self._some(strip, wanted := lopsided & exists[bond, :, k])
            some.states[bond : bond + 2] = np.divmod(
                np.where(wanted, new[bond, :, k], pairs[bond])[walkers], self._size
            )
            own, own_logs = (part[wanted[walkers]] for part in self._amplitude(some))
            tried[bond, wanted, k] = own * np.exp(np.where(own == 0, 0, own_logs - logs[wanted]))
        ratios = np.divide(tried, values[:, None], out=np.zeros_like(tried), where=exists & (values != 0)[:, None])
        return _Found(values, logs, ratios)

    def _amplitude(self, strip: _Strip) -> tuple[np.ndarray, np.ndarray]:
        first, second = (self._row.log_amplitude(*term) for term in self._arguments(strip))
        terms, logs = self._scaled(strip, first, second)
        return terms.sum(axis=0), logs

    def _arguments(self, strip: _Strip) -> list[tuple[Boundary, Boundary, list[Array]]]:
        states = strip.states, self._flipped[strip.states]
        return list(zip(_terms(strip.top)[:2], _terms(strip.bottom)[:2], map(self._on_device, states)))

    def _scaled(
        self, strip: _Strip, first: tuple[Array, Array], second: tuple[Array, Array]
    ) -> tuple[np.ndarray, np.ndarray]:
        """From each term's phase and log in the row: their values [term, walker], and the log of their common unit."""
        phases, logs = (self._on_host(both) for both in zip(first, second))
        log, ups = self._backend.download(_terms(strip.top)[2] + _terms(strip.bottom)[2]).T
        phases[1] *= 1 - 2 * ((ups + self._up[strip.states].sum(axis=0)) % 2)
        logs = np.where(phases == 0, -np.inf, [logs[0], logs[1] + log])
        unit = np.nan_to_num(logs.max(axis=0), neginf=0.0)
        return phases * np.exp(logs - unit), unit

    def _phase_and_log(self, values: np.ndarray, logs: np.ndarray) -> tuple[Array, Array]:
        sizes = np.where(values == 0, 1, abs(values))
        return self._backend.upload(values / sizes), self._backend.upload(logs + np.log(sizes))

    def _some(self, strip: _Strip, wanted: np.ndarray) -> tuple[np.ndarray, _Strip]:
        """The `wanted` walkers and their strip. A backend that pays for each new shape keeps all."""
        if wanted.all() or not self._backend.ragged:
            return np.arange(len(wanted)), strip._replace(states=strip.states.copy())
        walkers = np.flatnonzero(wanted)
        top, bottom = (picked(self._backend, own, self._backend.upload_index(walkers)) for own in strip[:2])
        return walkers, _Strip(top, bottom, strip.states[:, walkers])

    def _pairs(self, states: np.ndarray) -> np.ndarray:
        return np.asarray(states[:-1] * self._size + states[1:])

    def _table(self, changed: Changed) -> _Table:
        first, second, exists = map(self._backend.download, changed)
        return _Table(first * self._size + second, exists)

    def _changed(self, table: _Table) -> Changed:
        parts = (*np.divmod(table.pairs, self._size), table.exists)
        return Changed(*(self._backend.upload(np.ascontiguousarray(part)) for part in parts))

    def _on_host(self, arrays: Sequence[Array]) -> np.ndarray:
        return np.array(self._backend.download(self._backend.xp.stack(list(arrays))))

    def _on_device(self, states: np.ndarray) -> list[Array]:
        return list(self._backend.upload(np.ascontiguousarray(states)))


def _both(first: Boundary, second: Boundary, relation: Array, log: Array | float) -> Boundary:
    return Boundary([*first.by_left, *second.by_left, relation], [*first.by_right, *second.by_right, relation], log)


def _terms(boundary: Boundary) -> tuple[Boundary, Boundary, Array]:
    """The inverse of `_both`, without the scale. One of the two lists may be empty."""
    left, right = boundary.by_left[:-1], boundary.by_right[:-1]
    first = Boundary(left[: len(left) // 2], right[: len(right) // 2], 0.0)
    second = Boundary(left[len(left) // 2 :], right[len(right) // 2 :], 0.0)
    return first, second, (boundary.by_left or boundary.by_right)[-1]


def _at(table: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """[bond, walker, k], from a `table` [bond, pair of states, k] and the walkers' `pairs` [bond, walker]."""
    return np.take_along_axis(table, pairs[..., None], axis=1)


def _distinct(proposals: _Table) -> tuple[_Table, np.ndarray]:
    """Each pair's changes once, and for each of its choices the k of that change, or -1 for a rest."""
    size = len(proposals.pairs)
    offered = np.zeros((size, size), bool)
    offered[np.nonzero(proposals.exists)[0], proposals.pairs[proposals.exists]] = True
    others = np.argsort(~offered, axis=1, kind="stable")[:, : offered.sum(axis=1).max(initial=1)]
    number = np.take_along_axis(offered.cumsum(axis=1) - 1, proposals.pairs, axis=1)
    return _Table(others, np.take_along_axis(offered, others, axis=1)), np.where(proposals.exists, number, -1)
