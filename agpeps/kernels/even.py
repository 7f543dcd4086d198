"""A row of psi + F psi, where F turns all spins by 180 degrees. At Sz = 0 that keeps the even total spins alone.

F psi is the same network on the flipped configuration, times -1 for each spin that is up. So a row of either form
serves both *terms*, and this adds them up on the host. A boundary holds the arrays of the first term, those of the
second, and last [walker, 2]: the log of the second's scale over the first's, and the spins up that it covers.
"""

from collections.abc import Sequence

import numpy as np

from agpeps.arrays.backend import Array, Backend
from agpeps.kernels.in_turn import Found, HostStrip, MovingInTurn, Table, at_pairs
from agpeps.kernels.row import Boundary, Changed, Measured, Row, changes
from agpeps.models.basis import Basis

_FAINT = 1e-3
"""A term under this share of the other may be zero, or mere rounding. Its ratios then miss what a change gives it."""


class EvenRow(MovingInTurn):
    """`kernels.row.Row` says what each method does. It has no derivatives."""

    def __init__(self, row: Row, backend: Backend, basis: Basis) -> None:
        super().__init__(backend, basis.size)
        self._row, self._basis = row, basis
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
        return self._phase_and_log(*self._amplitude(HostStrip(top, bottom, self._on_host(states))))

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
        values, logs, ratios = self._ratios(HostStrip(top, bottom, self._on_host(states)), self._table(hops))
        return Measured(self._backend.upload(ratios), [], self._phase_and_log(values, logs) if amplitude else None)

    def _ratios(self, strip: HostStrip, table: Table) -> Found:
        """A term's share of the amplitude, times its own ratio, is its part of the ratio."""
        flipped = Table(self._flipped_pairs[table.pairs[:, self._flipped_pairs]], table.exists[:, self._flipped_pairs])
        first, second = (
            self._row.measure(*term, changes(self._backend, self._basis, *own), derivatives=False, amplitude=True)
            for term, own in zip(self._arguments(strip), (table, flipped))
        )
        assert first.amplitude and second.amplitude
        terms, logs = self._scaled(strip, first.amplitude, second.amplitude)
        pairs, values, download = self._pairs(strip.states), terms.sum(axis=0), self._backend.download
        new, exists = at_pairs(table.pairs, pairs), at_pairs(table.exists, pairs)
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
        return Found(values, logs, ratios)

    def _amplitude(self, strip: HostStrip) -> tuple[np.ndarray, np.ndarray]:
        first, second = (self._row.log_amplitude(*term) for term in self._arguments(strip))
        terms, logs = self._scaled(strip, first, second)
        return terms.sum(axis=0), logs

    def _arguments(self, strip: HostStrip) -> list[tuple[Boundary, Boundary, list[Array]]]:
        states = strip.states, self._flipped[strip.states]
        return list(zip(_terms(strip.top)[:2], _terms(strip.bottom)[:2], map(self._on_device, states)))

    def _scaled(
        self, strip: HostStrip, first: tuple[Array, Array], second: tuple[Array, Array]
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


def _both(first: Boundary, second: Boundary, relation: Array, log: Array | float) -> Boundary:
    return Boundary([*first.by_left, *second.by_left, relation], [*first.by_right, *second.by_right, relation], log)


def _terms(boundary: Boundary) -> tuple[Boundary, Boundary, Array]:
    """The inverse of `_both`, without the scale. One of the two lists may be empty."""
    left, right = boundary.by_left[:-1], boundary.by_right[:-1]
    first = Boundary(left[: len(left) // 2], right[: len(right) // 2], 0.0)
    second = Boundary(left[len(left) // 2 :], right[len(right) // 2 :], 0.0)
    return first, second, (boundary.by_left or boundary.by_right)[-1]
