"""Adding a row to a boundary, and compressing it back to chi.

"fit" zips along the row with a fixed random sketch of each bond, then sweeps back once with the one-site variational
fit. "svd" is the paper's method: bring the exact product to canonical form, then cut each bond by an SVD. Both are
functions of the configuration alone. Errors are measured with the open legs weighted by their bond weights, but the
stored tensors carry no weights.
"""

from itertools import pairwise

from agpeps.arrays import linalg
from agpeps.arrays.backend import Array, Backend, dtype_name
from agpeps.arrays.cache import table_cache
from agpeps.kernels.portable.site import Face, Site
from agpeps.kernels.portable.step import Jobs, absorb, normalised, pick_sectors, signed, spread
from agpeps.kernels.row import Boundary, RowPlan
from agpeps.kernels.sites import BOTTOM, LEFTWARDS, RIGHTWARDS, TOP, sketch


class Joining:
    """One row's joining of the boundary on one side. `end` is the environment beyond the row's ends."""

    def __init__(self, plan: RowPlan, sites: list[Site], side: int) -> None:
        self.plan, self.sites, self.side, self.sizes = plan, sites, side, plan.joined_sizes[side]
        self.backend = sites[0].backend
        self._metrics: dict[tuple[int, int], Array] = {}

    def __call__(self, source: Boundary, states: list[Array], codes: list[Array], end: Array) -> Boundary:
        if self.side in self.plan.edges:
            edges = (site.edge(self.side, cuts) for site, cuts in zip(self.sites, pairwise(self.sizes)))
            return self._finish(LEFTWARDS, list(map(self.backend.take, edges, states)), codes, 0.0)
        return (self._fit if self.plan.compression == "fit" else self._truncate)(source, codes, end)

    def _metric(self, col: int, m_t: int) -> Array:
        """The weight of each (w, m_t)."""
        if (col, m_t) not in self._metrics:
            self._metrics[col, m_t] = self.backend.upload(self.plan.weights[self.side][col].repeat(m_t))
        return self._metrics[col, m_t]

    def _fit(self, source: Boundary, codes: list[Array], end: Array) -> Boundary:
        backend, sites, side, sizes = self.backend, self.sites, self.side, self.sizes
        step, lefts = backend.compile(_fit_step, 2), [end]
        for col, site in enumerate(sites[:-1]):
            face, tensor = site.face(side, RIGHTWARDS, sizes[col]), source.by_left[col]
            shape = site.fold.N, sizes[col + 1], face.shape.shape[2], tensor.shape[-1]
            guide = _sketch(backend, shape, site.dtype)
            metric, unit = self._metric(col, sizes[col]), linalg.identity(backend, sizes[col + 1])
            lefts.append(step(backend, side, face, lefts[-1], tensor, codes[col], guide, metric, unit)[1])
        right, log, targets = end, source.log, []
        for col in range(len(sites) - 1, 0, -1):
            face, tensor = sites[col].face(side, LEFTWARDS, sizes[col + 1]), source.by_right[col]
            metric, unit = self._metric(col, sizes[col + 1]), linalg.identity(backend, sizes[col])
            target, right, scale = step(backend, side, face, right, tensor, codes[col], lefts[col], metric, unit)
            targets.append(target)
            log = log + scale
        face = sites[0].face(side, LEFTWARDS, sizes[1])
        target, scale = backend.compile(_last_step, 2)(backend, side, face, right, source.by_right[0], codes[0])
        return self._finish(LEFTWARDS, [target, *targets[::-1]], codes, log + scale)

    def _truncate(self, source: Boundary, codes: list[Array], end: Array) -> Boundary:
        backend, xp, sites, side, dtype = self.backend, self.backend.xp, self.sites, self.side, self.plan.dtype
        rights = [end]
        for col in range(len(sites) - 1, 0, -1):
            m_t = rights[-1].shape[2]
            face = sites[col].face(side, LEFTWARDS, m_t)
            opened = _open_step(backend, side, face, rights[-1], source.by_right[col], codes[col])
            weights = backend.astype(xp.sqrt(self._metric(col, m_t)), dtype)
            remainder = backend.triangular_factor(opened * weights[:, None])
            rights.append(normalised(backend, remainder.reshape(*remainder.shape[:3], face.shape.shape[2], -1))[0])
        left, log, targets = end, source.log, []
        for col, right in enumerate(rights[:0:-1]):
            face = sites[col].face(side, RIGHTWARDS, left.shape[2])
            opened = _open_step(backend, side, face, left, source.by_left[col], codes[col])
            metric = self._metric(col, left.shape[2])
            weights = backend.astype(xp.sqrt(metric), dtype)
            seen = right.reshape(*right.shape[:3], -1) @ xp.swapaxes(opened, -1, -2) * weights
            basis = linalg.svd(backend, seen)[2][:, :, : self.sizes[col + 1]] / weights
            target, left, scale = _project(backend, face, opened, basis, metric)
            targets.append(target)
            log = log + scale
        face = sites[-1].face(side, RIGHTWARDS, left.shape[2])
        target, scale = _last_step(backend, side, face, left, source.by_left[-1], codes[-1])
        return self._finish(RIGHTWARDS, [*targets, target], codes, log + scale)

    def _finish(self, direction: int, targets: list[Array], codes: list[Array], log: Array | float) -> Boundary:
        """Turn the targets of a pass in that direction, which are indexed by beta, into a boundary."""
        backend, side, forms = self.backend, self.side, []
        for site, target, code in zip(self.sites, targets, codes):
            tables = site.codes.from_target[side, direction], site.codes.sign, site.other_form(side, direction)
            forms.append(backend.compile(_both_forms, 2)(backend, side, target, *tables, code))
        ahead, behind = map(list, zip(*forms))
        return Boundary(ahead, behind, log) if direction == LEFTWARDS else Boundary(behind, ahead, log)


def _open_step(backend: Backend, side: int, face: Face, environment: Array, source: Array, codes: Array) -> Array:
    """A step without its target: [walker, beta', (w, m_t), (h', m_s')]."""
    if side == TOP:
        source = signed(backend, source, face.sign, codes)
    jobs = Jobs(backend.arange(codes.shape[0]), codes)
    return absorb(backend, face, spread(backend, face, environment, source), jobs)


def _fit_step(
    backend: Backend,
    side: int,
    face: Face,
    environment: Array,
    source: Array,
    codes: Array,
    guide: Array,
    metric: Array,
    unit: Array,
) -> tuple[Array, Array, Array]:
    """Choose the target's tensor to span what `guide` sees of the step. Return it, the environment and its log norm."""
    opened = _open_step(backend, side, face, environment, source, codes)
    seen = guide.reshape(*guide.shape[:3], -1) @ backend.xp.swapaxes(opened, -1, -2)
    return _project(backend, face, opened, linalg.orthonormal_rows(backend, seen, metric, unit), metric)


def _project(backend: Backend, face: Face, opened: Array, basis: Array, metric: Array) -> tuple[Array, Array, Array]:
    _, w, h = face.shape.shape
    environment = (backend.conj(basis) * backend.astype(metric, dtype_name(basis))) @ opened
    environment, norm = normalised(backend, environment.reshape(*basis.shape[:3], h, -1))
    return basis.reshape(*basis.shape[:3], w, -1), environment, _log(backend, norm)


def _last_step(
    backend: Backend, side: int, face: Face, environment: Array, source: Array, codes: Array
) -> tuple[Array, Array]:
    """The last tensor of a pass takes all that is left."""
    opened = _open_step(backend, side, face, environment, source, codes)
    tensor, norm = normalised(backend, opened.reshape(*opened.shape[:2], 1, face.shape.shape[1], -1))
    return tensor, _log(backend, norm)


def _log(backend: Backend, norm: Array) -> Array:
    return backend.xp.log(backend.astype(norm, "float64"))


def _both_forms(
    backend: Backend, side: int, target: Array, sectors: Array, signs: Array, other: Array, codes: Array
) -> tuple[Array, Array]:
    walkers, N, m, w, behind = target.shape
    tensor = pick_sectors(backend, target, sectors, Jobs(backend.arange(walkers), codes))
    if side == BOTTOM:
        tensor = signed(backend, tensor, signs, codes)
    blocks = backend.take(backend.xp.swapaxes(tensor, 2, 3).reshape(walkers, N * w, -1), other, 1)
    turned = backend.xp.transpose(blocks.reshape(walkers, N, w, m, behind), (0, 1, 4, 2, 3))
    return tensor, turned.reshape(-1).reshape(walkers, N, behind, w, m)


@table_cache
def _sketch(backend: Backend, shape: tuple[int, int, int, int], dtype: str) -> Array:
    return backend.upload(sketch(*shape)[None].astype(dtype))
