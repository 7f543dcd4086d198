"""One row between its two boundaries.

T --- T --- T --- T
|     |     |     |         The environments right of every site come first. A pass from the left then
A --- A --- A --- A         finds, at each bond, the amplitude of other states of its two sites. Both
|     |     |     |         amplitudes of a ratio have the same environment, so their errors mostly cancel.
B --- B --- B --- B
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from agpeps.arrays import linalg
from agpeps.arrays.backend import Array, Backend
from agpeps.boundary.compress import boundaries
from agpeps.boundary.grid import Boundary, Grid, States
from agpeps.kernels.site import Face, Slices, period
from agpeps.kernels.step import Jobs, advance, derivative, normalised, overlap, spread
from agpeps.kernels.tables import BOTTOM, LEFTWARDS, RIGHTWARDS, TOP


class Half(NamedTuple):
    """One site of a bond, with all on its far side already contracted."""

    face: Face
    spread_out: Array
    top: Array


class Bond(NamedTuple):
    """What a kernel needs to try other states on a bond."""

    left: Half
    right: Half
    right_now: Array
    """The environment right of the bond's middle, with the walkers' present states."""
    after: Array
    """[code of the left site]: s between the two sites."""


class Strip:
    def __init__(self, grid: Grid, row: int, top: Boundary, bottom: Boundary, states: States) -> None:
        self.grid, self.row, self.top, self.bottom = grid, row, top, bottom
        self.codes = grid.codes(row, states)
        self.end = grid.end(self.codes[0].shape[0])
        self._halves: dict[int, tuple[Half, Array]] = {}
        self._rights = {grid.cols: self.end}
        self._norms: list[Array] = []

    def prepare(self, first: int = 1, *, keep: bool = True) -> "Strip":
        """Contract from the right end down to site `first`. With `keep`, hold on to what bonds will need."""
        backend = self.grid.backend
        for col in range(min(self._rights) - 1, first - 1, -1):
            top, right = self.top.by_left[col], self._rights[col + 1]
            face = self.grid.sites[self.row][col].face(BOTTOM, LEFTWARDS, right.shape[2])
            spread_out, raw, self._rights[col], norm = backend.compile(_step)(
                backend, face, right, self.bottom.by_right[col], top, self.codes[col]
            )
            self._norms.append(norm)
            if keep:
                self._halves[col] = Half(face, spread_out, top), raw
        return self

    def log_amplitude(self) -> tuple[Array, Array]:
        """The value of the network as a phase, or 0, and the logarithm of its size, which is finite."""
        backend = self.grid.backend
        self.prepare(0, keep=False)
        phase, log = backend.compile(_total)(backend, self._rights[0], self._norms)
        return phase, log + (self.top.log + self.bottom.log + self.grid.log_scale)

    def left_half(self, col: int, left: Array) -> Half:
        backend, face = self.grid.backend, self.grid.sites[self.row][col].face(BOTTOM, RIGHTWARDS, left.shape[2])
        return Half(
            face, backend.compile(spread)(backend, face, left, self.bottom.by_left[col]), self.top.by_right[col]
        )

    def bond(self, col: int, left: Array) -> Bond:
        """The bond between `col` and the next site, given the environment `left` of it. Each is given out once."""
        return Bond(self.left_half(col, left), *self._halves.pop(col + 1), self.grid.sites[self.row][col].codes.after)

    def derivative(self, col: int, half: Half, passed: Array | None = None) -> Array:
        """d log(psi) of the sampled slice of a site. `passed` is the unscaled environment right after it, if known."""
        backend, slices = self.grid.backend, self.grid.sites[self.row][col].slices(half.spread_out.shape[3])
        return backend.compile(_derivative)(backend, half, slices, self._rights[col + 1], self.codes[col], passed)


def strips(
    grid: Grid, states: list[Array], known: dict[int, list[Boundary]], *, upwards: bool = False
) -> Iterator[Strip]:
    """Yield the strip of each row in turn. A caller may change that row's `states` before it asks for the next.

    `known[side]` holds boundaries that fit `states`, listed from that side. Those ahead are built unless they are
    there; those behind are built on the way, and left there.
    """
    behind, ahead = (BOTTOM, TOP) if upwards else (TOP, BOTTOM)
    if ahead not in known:
        known[ahead] = list(boundaries(grid, ahead, states))
    known[behind] = []
    for near, far in zip(boundaries(grid, behind, states), known[ahead][::-1]):
        row = len(known[behind])
        known[behind].append(near)
        yield Strip(grid, grid.rows - 1 - row, far, near, states) if upwards else Strip(grid, row, near, far, states)


def middle_strip(grid: Grid, states: list[Array]) -> Strip:
    """The strip whose boundaries need the fewest compressions."""
    row = grid.rows // 2
    top = next(islice(boundaries(grid, TOP, states), row, None))
    bottom = next(islice(boundaries(grid, BOTTOM, states), grid.rows - 1 - row, None))
    return Strip(grid, row, top, bottom, states)


def try_states(
    backend: Backend, N: int, bond: Bond, codes: Array, walker: Array, first: Array, second: Array
) -> tuple[Array, Array, Array, Array]:
    """Put the states `first` and `second` on the bond of each listed `walker`. `codes` are the left site's.

    Return the present amplitudes, the tried ones, and the environments at the middle with their codes: first each
    walker's present one, then the tried ones. A walker's amplitudes share one unknown factor.
    """
    xp, walkers = backend.xp, codes.shape[0]
    tried = first * period(N) + backend.take(codes, walker) % period(N)
    jobs = Jobs(xp.concatenate([backend.arange(walkers), walker]), xp.concatenate([codes, tried]))
    lefts = advance(backend, *bond.left, jobs)
    present = overlap(lefts[:walkers], bond.right_now)
    if not walker.shape[0]:
        return present, present, lefts, jobs.code
    rights = advance(backend, *bond.right, Jobs(walker, second * period(N) + backend.take(bond.after, tried)))
    return present, overlap(lefts[walkers:], rights), lefts, jobs.code


def _step(
    backend: Backend, face: Face, environment: Array, source: Array, top: Array, codes: Array
) -> tuple[Array, ...]:
    spread_out = spread(backend, face, environment, source)
    raw = advance(backend, face, spread_out, top, Jobs(backend.arange(codes.shape[0]), codes))
    return spread_out, raw, *normalised(backend, raw)


def _total(backend: Backend, environment: Array, norms: list[Array]) -> tuple[Array, Array]:
    xp = backend.xp
    value = environment.reshape(environment.shape[0], -1)[:, 0]
    log = xp.sum(xp.log(backend.astype(xp.stack(norms), "float64")), axis=0)
    return linalg.phase(backend, value) * (value != 0), log


def _derivative(
    backend: Backend, half: Half, slices: Slices, right: Array, codes: Array, passed: Array | None
) -> Array:
    jobs = Jobs(backend.arange(codes.shape[0]), codes)
    amplitude = overlap(advance(backend, *half, jobs) if passed is None else passed, right)
    return derivative(backend, half.face, slices, half.spread_out, half.top, right, jobs, amplitude)
