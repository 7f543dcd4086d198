"""A row in the portable form. `kernels.row.Row` says what each method does."""

from collections.abc import Sequence

import numpy as np

from agpeps.arrays.backend import Array, Backend
from agpeps.arrays.cache import table_cache
from agpeps.kernels.portable import bonds
from agpeps.kernels.portable.codes import row_codes
from agpeps.kernels.portable.fit import Joining
from agpeps.kernels.portable.site import Site
from agpeps.kernels.portable.strip import Strip
from agpeps.kernels.row import Boundary, Changed, Hops, Measured, RowPlan


class PortableRow:
    """A boundary has one array per site, [walker, sector, m, open leg, m']."""

    def __init__(self, plan: RowPlan) -> None:
        self.backend, self.N, self.dtype = plan.tensors[0].backend, plan.fold.N, plan.dtype
        self.size = plan.tensors[0].shape[0]
        self.sites = [Site(*own, plan.fold, plan.dtype) for own in zip(plan.tensors, plan.scales, plan.signs)]
        self._joinings = {side: Joining(plan, self.sites, side) for side in plan.joined_sizes}

    def vacuum(self, walkers: int) -> Boundary:
        tensors = [_ends(self.backend, walkers, self.N, self.dtype)[0]] * len(self.sites)
        return Boundary(tensors, tensors, 0.0)

    def extended(self, side: int, boundary: Boundary, states: Sequence[Array]) -> Boundary:
        return self._joinings[side](boundary, list(states), *self._codes_and_end(states))

    def log_amplitude(self, top: Boundary, bottom: Boundary, states: Sequence[Array]) -> tuple[Array, Array]:
        return self._strip(top, bottom, states).log_amplitude()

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
        backend, strip, moved = self.backend, self._strip(top, bottom, states).prepare(), list(states)
        left, codes, move = strip.end, strip.codes[0], backend.compile(bonds.move, 3)
        for col in range(len(moved) - 1):
            bond, random = strip.bond(col, left), (choice[col], chance[col])
            left, codes, moved[col], moved[col + 1], tally = move(
                backend, self.N, self.size, proposals, bond, codes, moved[col + 1], *random, tally
            )
        return moved, tally

    def hop(
        self, top: Boundary, bottom: Boundary, states: Sequence[Array], hops: Hops, chance: Array, tally: Array
    ) -> tuple[list[Array], Array]:
        backend, strip, moved = self.backend, self._strip(top, bottom, states).prepare(), list(states)
        left, codes, hop = strip.end, strip.codes[0], backend.compile(bonds.hop, 3)
        for col, tables in enumerate(zip(map(Changed._make, zip(*hops.partners)), hops.elements)):
            left, codes, moved[col], moved[col + 1], tally = hop(
                backend, self.N, self.size, *tables, strip.bond(col, left), codes, moved[col + 1], chance[col], tally
            )
        return moved, tally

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
        backend, strip = self.backend, self._strip(top, bottom, states).prepare()
        left, ratios, found = strip.end, [], []
        for col, own in enumerate(map(Changed._make, zip(*hops)) if hops else ()):
            bond = strip.bond(col, left)
            ratio, passed, left = backend.compile(bonds.ratios, 3)(
                backend, self.N, self.size, own, bond, strip.codes[col], states[col + 1]
            )
            ratios.append(ratio)
            if derivatives:
                found.append(strip.derivative(col, bond.left, passed))
        if derivatives:
            found.append(strip.derivative(len(ratios), strip.left_half(len(ratios), left)))
        return Measured(
            backend.xp.stack(ratios) if ratios else None, found, strip.log_amplitude() if amplitude else None
        )

    def _codes_and_end(self, states: Sequence[Array]) -> tuple[list[Array], Array]:
        backend, after = self.backend, [site.codes.after for site in self.sites]
        codes = backend.compile(row_codes, 2)(backend, self.N, after, list(states))
        return codes, _ends(backend, states[0].shape[0], self.N, self.dtype)[1]

    def _strip(self, top: Boundary, bottom: Boundary, states: Sequence[Array]) -> Strip:
        return Strip(self.sites, top, bottom, *self._codes_and_end(states))


@table_cache
def _ends(backend: Backend, walkers: int, N: int, dtype: str) -> tuple[Array, Array]:
    """A tensor of the vacuum, which is 1 in sector 0, and the environment beyond the row, which is 1 in all."""
    ones = np.ones((walkers, N, 1, 1, 1), dtype)
    return backend.upload(ones * (np.arange(N) == 0).reshape(N, 1, 1, 1)), backend.upload(ones)
