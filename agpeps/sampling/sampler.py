"""All work on one batch of walkers: sweeps, local energies, amplitudes and derivatives."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agpeps.arrays.backend import Array, dtype_for
from agpeps.boundary.changes import Changes
from agpeps.boundary.compress import boundaries
from agpeps.boundary.grid import Accuracy, Boundary, Grid
from agpeps.boundary.strip import Strip, middle_strip, strips
from agpeps.grassmann.legs import reduced
from agpeps.kernels.tables import BOTTOM, TOP
from agpeps.models.local import LocalBasis
from agpeps.models.model import Model
from agpeps.peps.network import Peps
from agpeps.sampling import moves, streams
from agpeps.sampling.footprint import Size, footprint
from agpeps.sampling.local_energy import Terms, row_energy
from agpeps.sampling.strings import Strings, goes_by_columns

Known = dict[int, list[Boundary]]


class Sweeps(NamedTuple):
    """An order for some sweeps. With 0 sweeps, it evaluates the walkers where they stand."""

    seed: int
    first: int
    sweeps: int
    energies: bool = True
    derivatives: bool = False
    power: float = 2.0
    """The chains sample this power of |psi|."""


class Samples(NamedTuple):
    """What sweeps gave, as host arrays [walker, sweep, ...]. Without energies, only the last sweep is listed."""

    configurations: np.ndarray
    energies: np.ndarray
    logs: np.ndarray
    """[walker, sweep, 2]: log |psi| by rows and by columns; -inf at zero amplitude."""
    tally: np.ndarray
    """[walker, 2]: moves proposed and accepted."""
    derivatives: Array
    """On the device: [walker, sweep, the sampled slices of all sites], if asked for."""


class Amplitudes(NamedTuple):
    phases: np.ndarray
    logs: np.ndarray


class Sampler:
    """A state, a model and an accuracy. `poll` is called between rows, and may raise to stop the work."""

    def __init__(
        self, peps: Peps, model: Model | None, accuracy: Accuracy, poll: Callable[[], None] = lambda: None
    ) -> None:
        self.backend, self.model, self.accuracy, self.poll = peps.backend, model, accuracy, poll
        complex_ = peps.is_complex or (model is not None and model.is_complex)
        self.peps = peps.mapped(lambda t: t.with_data(t.backend.detached(t.data))).astype(dtype_for(complex_=complex_))

    @cached_property
    def by_rows(self) -> Grid:
        return Grid(self.peps, self.accuracy)

    @cached_property
    def by_columns(self) -> Grid:
        return Grid(self.peps, self.accuracy, transposed=True)

    @cached_property
    def terms(self) -> Terms:
        """Without a model, the terms are zero: a pass over them still gives derivatives."""
        basis, lattice = self.peps.basis, self.peps.lattice
        blank = LocalBasis(charges=[0] * basis.size)
        model = self.model or Model(lattice, blank, 0, 0, np.zeros((lattice.sites, basis.size, basis.size)), {})
        return Terms(self.backend, model, complex_=self.peps.is_complex)

    def amplitudes(self, configurations: np.ndarray) -> Amplitudes:
        """Amplitudes in the row-major Fock basis."""
        self.poll()
        phases, logs = map(
            self.backend.download, middle_strip(self.by_rows, self._upload(configurations)).log_amplitude()
        )
        basis = self.peps.basis
        # Charges are folded in the contraction, so it does not by itself rule out every wrong sector.
        possible = reduced(self.peps.symmetry, basis.packed()[configurations].sum(axis=1)) == self.peps.charge
        count = np.array(basis.charges)[configurations].sum(axis=1)
        phases = (
            phases.astype(dtype_for(complex_=self.peps.is_complex))
            * possible
            * (1 - 2 * (count * (count - 1) // 2 % 2))
        )
        return Amplitudes(phases + 0.0, np.where(phases == 0, -np.inf, logs))

    def derivatives(self, configurations: np.ndarray) -> Array:
        """[walker, the sampled slices of all sites], on the device."""
        found: dict[int, Array] = {}
        self._energy(self.by_rows, self._upload(configurations), {}, self._zeros(len(configurations)), found)
        return self._joined(found)

    def observe(self, configurations: np.ndarray, strings: Strings, outputs: int) -> np.ndarray:
        """[walker, output]: the sum of <k|string|k'> r / (1 + |r|^2) over all k', where r = psi(k') / psi(k)."""
        states = self._upload(configurations)
        known = {side: list(boundaries(self._narrow, side, states)) for side in (TOP, BOTTOM)}
        return self._linked(configurations, known, strings, outputs, lambda ratio: ratio / (1 + np.abs(ratio) ** 2))

    @property
    def _narrow(self) -> Grid:
        return self.by_columns if goes_by_columns(self.peps.lattice) else self.by_rows

    def _linked(
        self,
        configurations: np.ndarray,
        known: Known,
        strings: Strings,
        outputs: int = 1,
        weight: Callable[[np.ndarray], np.ndarray] = lambda ratio: ratio,
    ) -> np.ndarray:
        need = footprint(Size.of(self.peps), self.accuracy)
        batch = self.backend.batch_size(need.step, need.walker)
        changes = Changes(self._narrow, configurations, known, batch, self.poll)
        sums = np.zeros((len(configurations), outputs), dtype_for(complex_=self.peps.is_complex or strings.is_complex))
        for links in strings.links(configurations):
            ratios = changes.ratios(links.walker, links.changed)
            np.add.at(sums, (links.walker, links.output), links.element * weight(ratios))
        return sums

    def run(self, configurations: np.ndarray, first_walker: int, order: Sweeps) -> Samples:
        """Sweep over the rows, then over the columns, and measure. Each pass reuses what the last one left valid."""
        backend, walkers = self.backend, len(configurations)
        states, tally = self._upload(configurations), backend.upload(np.zeros((2, walkers), np.int64))
        rows: Known = {}
        found = []
        for number in range(max(order.sweeps, 1)):
            columns: Known = {}
            if order.sweeps:
                random = streams.uniform(order.seed, order.first + number, first_walker, walkers, 4 * len(states))
                choice, chance = self._upload_random(random, order.power)
                tally = self._sweep(self.by_rows, states, rows, choice[0], chance[0], tally)
                tally = self._sweep(self.by_columns, states, columns, choice[1], chance[1], tally)
                rows = {}
            if order.energies:
                found.append(self._measure(states, rows, columns, derivatives=order.derivatives))
        counts = backend.download(tally).T
        if not order.energies:
            return Samples(
                self._download(states)[:, None], np.zeros((walkers, 0)), np.zeros((walkers, 0, 2)), counts, None
            )
        visited, energies, logs, derivatives = zip(*found)
        stacked = backend.xp.stack(derivatives, axis=1) if order.derivatives else None
        return Samples(np.stack(visited, 1), np.stack(energies, 1), np.stack(logs, 1), counts, stacked)

    def _sweep(
        self, grid: Grid, states: list[Array], known: Known, choice: Array, chance: Array, tally: Array
    ) -> Array:
        if grid.cols > 1:
            shape = (grid.rows, grid.cols, -1)
            choice, chance = choice.reshape(shape), chance.reshape(shape)
            for strip in strips(grid, states, known):
                self.poll()
                tally = moves.sweep_row(strip, self.peps.basis, states, choice[strip.row], chance[strip.row], tally)
            del known[BOTTOM]
        return tally

    def _measure(
        self, states: list[Array], rows: Known, columns: Known, *, derivatives: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, Array]:
        xp = self.backend.xp
        found: dict[int, Array] | None = {} if derivatives else None
        energy, by_columns = self._energy(self.by_columns, states, columns, self._zeros(states[0].shape[0]), None)
        crossing, narrow = self.terms.crossing, columns if goes_by_columns(self.peps.lattice) else rows
        if not (crossing and narrow is columns):
            columns.clear()
        energy, by_rows = self._energy(self.by_rows, states, rows, energy, found)
        configurations = self._download(states)
        phases, logs = (self.backend.download(xp.stack(pair)).T for pair in zip(by_rows, by_columns))
        energies = self.backend.download(energy) + self.terms.diagonal(configurations)
        if crossing:
            energies = energies + self._linked(configurations, narrow, crossing)[:, 0]
        return configurations, energies, np.where(phases == 0, -np.inf, logs), found and self._joined(found)

    def _energy(
        self, grid: Grid, states: list[Array], known: Known, energy: Array, derivatives: dict[int, Array] | None
    ) -> tuple[Array, tuple[Array, Array]]:
        middle: Strip
        for strip in strips(grid, states, known, upwards=True):
            self.poll()
            energy = row_energy(strip, self.terms, energy, derivatives)
            if strip.row == grid.rows // 2:
                middle = strip
        return energy, middle.log_amplitude()

    def _joined(self, derivatives: dict[int, Array]) -> Array:
        return self.backend.xp.concatenate([derivatives[site] for site in range(len(derivatives))], axis=1)

    def _zeros(self, walkers: int) -> Array:
        return self.backend.upload(np.zeros(walkers, dtype_for(complex_=self.peps.is_complex)))

    def _upload(self, configurations: np.ndarray) -> list[Array]:
        return list(self.backend.upload(configurations.T.astype(np.int64)))

    def _download(self, states: list[Array]) -> np.ndarray:
        return self.backend.download(self.backend.xp.stack(states)).T.astype(np.int8)

    def _upload_random(self, random: np.ndarray, power: float) -> tuple[Array, Array]:
        """Choices of a move, and the ratios of amplitudes above which it is accepted, for rows and for columns."""
        choice, chance = random.reshape(2, 2, -1, random.shape[1])
        ratios = (1 - chance) ** (1 / power)
        return self.backend.upload(moves.choices(choice, self.peps.basis)), self.backend.upload(ratios)
