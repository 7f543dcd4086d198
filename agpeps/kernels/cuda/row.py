"""A row in the CUDA form. `kernels.row.Row` says what each method does, and each is one launch.

Local states and choices are on the device, so their values cannot be checked here without waiting for it.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from agpeps.arrays.backend import Array, Backend
from agpeps.arrays.cache import table_cache
from agpeps.kernels.compiled.programs import Structure
from agpeps.kernels.compiled.row import require, vacuum_tensors
from agpeps.kernels.cuda import programs
from agpeps.kernels.cuda.bands import Tiling
from agpeps.kernels.cuda.occupancy import SLAB_BYTES_PER_THREAD, block_threads
from agpeps.kernels.cuda.programs import DeviceProgram
from agpeps.kernels.cuda.source import kernel
from agpeps.kernels.cuda.tables import SlabStep
from agpeps.kernels.row import Boundary, Changed, Hops, Measured, RowPlan, Tried
from agpeps.kernels.sites import BOTTOM, TOP


def tiling_for(plan: RowPlan) -> Tiling:
    D = max(max(tensor.shape[1:]) for tensor in plan.tensors)
    m = max(max(sizes) for sizes in plan.sizes.values())
    threads = block_threads(plan.fold.N * (D * m) ** 2 * np.dtype(plan.dtype).itemsize)
    return Tiling(threads, threads * SLAB_BYTES_PER_THREAD)


class CudaRow:
    """Boundaries are laid out as in the compiled form."""

    def __init__(self, plan: RowPlan) -> None:
        self.plan, self.backend = plan, plan.tensors[0].backend
        self.cols, self.size = len(plan.tensors), plan.tensors[0].shape[0]
        self._tiling, layouts = tiling_for(plan), tuple(tensor.layout for tensor in plan.tensors)
        self._structure = Structure(layouts, plan.fold, plan.dtype, self._tiling, SlabStep)
        self._factors = self.backend.upload((np.array(plan.signs) / np.array(plan.scales)[:, None]).ravel())
        self._joinings: dict[int, tuple[DeviceProgram, tuple[int, int], Array, Array]] = {}
        self._strips: dict[tuple[bool, bool], tuple[DeviceProgram, list[int]]] = {}

    def vacuum(self, walkers: int) -> Boundary:
        tensors = _vacuum(self.backend, walkers, self.cols, self.plan.fold.N, self.plan.dtype)
        return Boundary([tensors], [tensors], 0.0)

    def extended(self, side: int, boundary: Boundary, states: Sequence[Array]) -> Boundary:
        (program, lengths, blocks, metrics), walkers = self._joining(side), len(states[0])
        by_left, by_right = ([self.backend.empty((walkers, length), self.plan.dtype)] for length in lengths)
        logs, whole = self.backend.empty((walkers,), "float64"), side in self.plan.edges
        forms = _with_lengths(walkers, boundary.by_left, boundary.by_right, by_left, by_right)
        self._launch("join_row", program, blocks, states, metrics, side, whole, *forms, logs)
        return Boundary(by_left, by_right, boundary.log + logs)

    def log_amplitude(self, top: Boundary, bottom: Boundary, states: Sequence[Array]) -> tuple[Array, Array]:
        top, bottom = top._replace(by_right=top.by_left), bottom._replace(by_left=bottom.by_right)
        amplitude = self.measure(top, bottom, states, None, derivatives=False, amplitude=True).amplitude
        assert amplitude is not None
        return amplitude

    def sweep(
        self,
        top: Boundary,
        bottom: Boundary,
        states: Sequence[Array],
        proposals: Changed,
        choice: Array,
        threshold: Array,
        tally: Array,
    ) -> tuple[list[Array], Array]:
        bonds = self.cols - 1
        require(choice[:bonds].shape == threshold[:bonds].shape == (bonds, len(states[0])))
        return self._move("sweep_row", top, bottom, states, proposals, choice, threshold, tally)

    def hop(
        self, top: Boundary, bottom: Boundary, states: Sequence[Array], hops: Hops, uniform: Array, tally: Array
    ) -> tuple[list[Array], Array]:
        bonds, _, width = hops.elements.shape
        require(uniform[:bonds].shape == (self.cols - 1, width, len(states[0])))
        return self._move("hop_row", top, bottom, states, hops.partners, hops.elements, uniform, tally)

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
        empty, walkers, dtype = self.backend.empty, len(states[0]), self.plan.dtype
        program, starts = self._strip(bonds=hops is not None or derivatives, derivatives=derivatives)
        require(hops is None or len(hops.first) == self.cols - 1)
        table = hops or Changed(*[empty((self.size**2, 0), "int64")] * 3)
        tried = Tried(*(empty((self.cols - 1, walkers, *k), "float64") for k in ((), table.first.shape[-1:], ())))
        found, phases, logs = (
            empty((walkers, starts[-1]), dtype),
            empty((walkers,), dtype),
            empty((walkers,), "float64"),
        )
        results = *tried, self._factors, found, starts[-1], amplitude, phases, logs
        self._launch(
            "measure_row", program, self._blocks, states, *self._between(top, bottom, walkers, table), *results
        )
        return Measured(
            None if hops is None else tried,
            [found[:, start:end] for start, end in pairwise(starts)] if derivatives else [],
            (phases, logs) if amplitude else None,
        )

    def _move(
        self,
        name: str,
        top: Boundary,
        bottom: Boundary,
        states: Sequence[Array],
        table: Changed,
        choice_or_elements: Array,
        threshold_or_uniform: Array,
        tally: Array,
    ) -> tuple[list[Array], Array]:
        walkers = len(states[0])
        moved, counts = (self.backend.empty((lines, walkers), "int64") for lines in (self.cols, 2))
        arguments = *self._between(top, bottom, walkers, table), choice_or_elements, threshold_or_uniform, moved, counts
        self._launch(name, self._strip(bonds=True)[0], self._blocks, states, *arguments)
        return list(moved), tally + counts

    def _between(self, top: Boundary, bottom: Boundary, walkers: int, table: Changed) -> tuple[Array | int, ...]:
        """The arguments that all kernels of a strip share."""
        require(table.first.shape == table.second.shape == table.exists.shape and table.first.shape[-2] == self.size**2)
        return *_with_lengths(walkers, *top[:2], *bottom[:2]), self.size, *table, table.first.shape[-1]

    def _launch(
        self, name: str, program: DeviceProgram, blocks: Array, states: Sequence[Array], *rest: Array | int
    ) -> None:
        backend, walkers, dtype = self.backend, len(states[0]), self.plan.dtype
        lines = backend.astype(backend.xp.concatenate(list(states)), "int64")
        require(len(lines) == self.cols * walkers)
        first = program.tables, program.constants, blocks, lines, backend.empty((walkers, program.scratch_size), dtype)
        launch = kernel(backend, name, dtype, program.shares)
        launch(walkers, self._tiling.threads, program.shared_bytes, *first, *rest)

    @cached_property
    def _elements(self) -> Array:
        """The row's parameters times their factors, and then a zero for the padding."""
        backend, xp = self.backend, self.backend.xp
        factors = backend.take(self._factors, programs.factor_gather(backend, self._structure))
        elements = xp.concatenate([tensor.data for tensor in self.plan.tensors]) * factors
        return backend.astype(xp.concatenate([elements, self._factors[:1] * 0]), self.plan.dtype)

    @cached_property
    def _blocks(self) -> Array:
        return self.backend.take(self._elements, programs.block_gather(self.backend, self._structure))

    def _joining(self, side: int) -> tuple[DeviceProgram, tuple[int, int], Array, Array]:
        """The program, the lengths of the new boundary's forms, the blocks and the metrics."""
        if side not in self._joinings:
            backend, plan, whole, sizes = self.backend, self.plan, side in self.plan.edges, self.plan.joined_sizes[side]
            program, lengths, places = programs.joining(backend, self._structure, side, plan.sizes[side], sizes, whole)
            edge = programs.edge_gather(backend, self._structure, side, sizes) if whole else None
            blocks = self._blocks if edge is None else backend.take(self._elements, edge)
            self._joinings[side] = program, lengths, blocks, backend.upload(np.concatenate(plan.weights[side])[places])
        return self._joinings[side]

    def _strip(self, *, bonds: bool, derivatives: bool = False) -> tuple[DeviceProgram, list[int]]:
        if (bonds, derivatives) not in self._strips:
            sizes = self.plan.sizes[TOP], self.plan.sizes[BOTTOM]
            self._strips[bonds, derivatives] = programs.strip(self.backend, self._structure, *sizes, bonds, derivatives)
        return self._strips[bonds, derivatives]


def _with_lengths(walkers: int, *forms: list[Array]) -> list[Array | int]:
    """Each form of a boundary [walker, :], followed by its length."""
    require(all(len(tensors) == walkers for (tensors,) in forms))
    return [argument for (tensors,) in forms for argument in (tensors, tensors.shape[1])]


@table_cache
def _vacuum(backend: Backend, walkers: int, cols: int, N: int, dtype: str) -> Array:
    return backend.upload(vacuum_tensors(walkers, cols, N, dtype))
