"""One row between its two boundaries.

T --- T --- T --- T
|     |     |     |         The environments right of every site come first. A pass from the left then
A --- A --- A --- A         finds, at each bond, the amplitude of other states of its two sites. Both
|     |     |     |         amplitudes of a ratio have the same environment, so their errors mostly cancel.
B --- B --- B --- B
"""

from typing import NamedTuple

from agpeps.arrays import linalg
from agpeps.arrays.backend import Array, Backend
from agpeps.kernels.portable.codes import period
from agpeps.kernels.portable.site import Face, Site, Slices
from agpeps.kernels.portable.step import Jobs, advance, derivative, normalised, overlap, spread
from agpeps.kernels.row import Boundary
from agpeps.kernels.sites import BOTTOM, LEFTWARDS, RIGHTWARDS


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
    """[code of the left site]: what has passed the cut between the two sites."""


class Strip:
    """`end` is the environment beyond the row's ends."""

    def __init__(self, sites: list[Site], top: Boundary, bottom: Boundary, codes: list[Array], end: Array) -> None:
        self.sites, self.top, self.bottom, self.codes, self.end = sites, top, bottom, codes, end
        self.backend = sites[0].backend
        self._halves: dict[int, tuple[Half, Array]] = {}
        self._rights = {len(sites): end}
        self._norms: list[Array] = []

    def prepare(self, first: int = 1, *, keep: bool = True) -> "Strip":
        """Contract from the right end down to site `first`. With `keep`, hold on to what bonds will need."""
        backend = self.backend
        for col in range(min(self._rights) - 1, first - 1, -1):
            top, right = self.top.by_left[col], self._rights[col + 1]
            face = self.sites[col].face(BOTTOM, LEFTWARDS, right.shape[2])
            spread_out, raw, self._rights[col], norm = backend.compile(_step)(
                backend, face, right, self.bottom.by_right[col], top, self.codes[col]
            )
            self._norms.append(norm)
            if keep:
                self._halves[col] = Half(face, spread_out, top), raw
        return self

    def log_amplitude(self) -> tuple[Array, Array]:
        self.prepare(0, keep=False)
        phase, log = self.backend.compile(_total)(self.backend, self._rights[0], self._norms)
        return phase, log

    def left_half(self, col: int, left: Array) -> Half:
        backend, face = self.backend, self.sites[col].face(BOTTOM, RIGHTWARDS, left.shape[2])
        spread_out = backend.compile(spread)(backend, face, left, self.bottom.by_left[col])
        return Half(face, spread_out, self.top.by_right[col])

    def bond(self, col: int, left: Array) -> Bond:
        """The bond between `col` and the next site, given the environment `left` of it. Each is given out once."""
        return Bond(self.left_half(col, left), *self._halves.pop(col + 1), self.sites[col].codes.after)

    def derivative(self, col: int, half: Half, passed: Array | None = None) -> Array:
        """d log(psi) of the sampled slice of a site. `passed` is the unscaled environment right after it, if known."""
        backend, slices = self.backend, self.sites[col].slices(half.spread_out.shape[3])
        return backend.compile(_derivative)(backend, half, slices, self._rights[col + 1], self.codes[col], passed)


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
