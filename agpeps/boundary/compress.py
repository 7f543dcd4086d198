"""Adding a row to a boundary, and compressing it back to chi.

"fit" zips along the row with a fixed random sketch of each bond, then sweeps back once with the one-site variational
fit. "svd" is the paper's method: bring the exact product to canonical form, then cut each bond by an SVD. Both are
functions of the configuration alone. Errors are measured with the open legs weighted by their bond weights, but the
stored tensors carry no weights.
"""

from collections.abc import Iterator

import numpy as np

from agpeps.arrays import linalg
from agpeps.arrays.backend import Array, Backend, dtype_name
from agpeps.arrays.cache import table_cache
from agpeps.boundary.grid import Boundary, Grid, States
from agpeps.kernels import tables
from agpeps.kernels.site import Face
from agpeps.kernels.step import Jobs, absorb, normalised, pick_sectors, signed, spread
from agpeps.kernels.tables import BOTTOM, LEFTWARDS, RIGHTWARDS, TOP
from agpeps.peps.network import DOWN, UP


def boundaries(grid: Grid, e: int, states: list[Array]) -> Iterator[Boundary]:
    """Yield the boundary on side `e` of each row, starting from that side. `states` is read as late as possible."""
    boundary = grid.vacuum(states[0].shape[0])
    rows = range(grid.rows) if e == TOP else range(grid.rows - 1, -1, -1)
    yield boundary
    for row in rows[:-1]:
        boundary = extended(grid, row, e, boundary, states)
        yield boundary


def extended(grid: Grid, row: int, e: int, boundary: Boundary, states: States) -> Boundary:
    """The `boundary` on side `e` of a row, with that row added."""
    codes = grid.codes(row, states)
    if row == (0 if e == TOP else grid.rows - 1):
        tensors = [grid.backend.take(site.edge(e), states[n]) for site, n in zip(grid.sites[row], grid.numbers[row])]
        return _finish(grid, row, e, LEFTWARDS, tensors, codes, 0.0)
    return (_fit if grid.compression == "fit" else _truncate)(grid, row, e, boundary, codes)


def _fit(grid: Grid, row: int, e: int, source: Boundary, codes: list[Array]) -> Boundary:
    backend, sites, sizes = grid.backend, grid.sites[row], grid.bond_sizes(row, e, source)
    step = backend.compile(_fit_step, 2)
    lefts = [grid.end(codes[0].shape[0])]
    for col in range(grid.cols - 1):
        face, tensor = sites[col].face(e, RIGHTWARDS, sizes[col]), source.by_left[col]
        sketch = _sketch(backend, grid.N, sizes[col + 1], face.shape.shape[2], tensor.shape[-1], grid.dtype)
        metric, unit = grid.metric(row, col, e, sizes[col]), linalg.identity(backend, sizes[col + 1])
        lefts.append(step(backend, e, face, lefts[-1], tensor, codes[col], sketch, metric, unit)[1])
    right, log, tensors = lefts[0], source.log, []
    for col in range(grid.cols - 1, 0, -1):
        face, unit = sites[col].face(e, LEFTWARDS, sizes[col + 1]), linalg.identity(backend, sizes[col])
        metric = grid.metric(row, col, e, sizes[col + 1])
        tensor, right, scale = step(backend, e, face, right, source.by_right[col], codes[col], lefts[col], metric, unit)
        tensors.append(tensor)
        log = log + scale
    face = sites[0].face(e, LEFTWARDS, sizes[1])
    tensor, scale = backend.compile(_last_step, 2)(backend, e, face, right, source.by_right[0], codes[0])
    return _finish(grid, row, e, LEFTWARDS, [tensor, *tensors[::-1]], codes, log + scale)


def _open_step(backend: Backend, e: int, face: Face, environment: Array, source: Array, codes: Array) -> Array:
    """A step without its target: [walker, beta', (w, m_t), (h', m_s')]."""
    if e == TOP:
        source = signed(backend, source, face.sign, codes)
    jobs = Jobs(backend.arange(codes.shape[0]), codes)
    return absorb(backend, face, spread(backend, face, environment, source), jobs)


def _fit_step(
    backend: Backend,
    e: int,
    face: Face,
    environment: Array,
    source: Array,
    codes: Array,
    guide: Array,
    metric: Array,
    unit: Array,
) -> tuple[Array, Array, Array]:
    """Choose the target's tensor to span what `guide` sees of the step. Return it, the environment and its log norm."""
    opened = _open_step(backend, e, face, environment, source, codes)
    seen = guide.reshape(*guide.shape[:3], -1) @ backend.xp.swapaxes(opened, -1, -2)
    return _project(backend, face, opened, linalg.orthonormal_rows(backend, seen, metric, unit), metric)


def _project(backend: Backend, face: Face, opened: Array, basis: Array, metric: Array) -> tuple[Array, Array, Array]:
    _, w, h = face.shape.shape
    environment = (backend.conj(basis) * backend.astype(metric, dtype_name(basis))) @ opened
    environment, norm = normalised(backend, environment.reshape(*basis.shape[:3], h, -1))
    return basis.reshape(*basis.shape[:3], w, -1), environment, _log(backend, norm)


def _last_step(
    backend: Backend, e: int, face: Face, environment: Array, source: Array, codes: Array
) -> tuple[Array, Array]:
    """The last tensor of a pass takes all that is left."""
    opened = _open_step(backend, e, face, environment, source, codes)
    tensor, norm = normalised(backend, opened.reshape(*opened.shape[:2], 1, face.shape.shape[1], -1))
    return tensor, _log(backend, norm)


def _log(backend: Backend, norm: Array) -> Array:
    return backend.xp.log(backend.astype(norm, "float64"))


def _truncate(grid: Grid, row: int, e: int, source: Boundary, codes: list[Array]) -> Boundary:
    backend, xp, sites, sizes = grid.backend, grid.backend.xp, grid.sites[row], grid.bond_sizes(row, e, source)
    rights = [grid.end(codes[0].shape[0])]
    for col in range(grid.cols - 1, 0, -1):
        m_t = rights[-1].shape[2]
        face = sites[col].face(e, LEFTWARDS, m_t)
        opened = _open_step(backend, e, face, rights[-1], source.by_right[col], codes[col])
        weights = backend.astype(xp.sqrt(grid.metric(row, col, e, m_t)), grid.dtype)
        remainder = backend.triangular_factor(opened * weights[:, None])
        rights.append(normalised(backend, remainder.reshape(*remainder.shape[:3], face.shape.shape[2], -1))[0])
    left, log, tensors = rights[0], source.log, []
    for col, right in enumerate(rights[:0:-1]):
        face = sites[col].face(e, RIGHTWARDS, left.shape[2])
        opened = _open_step(backend, e, face, left, source.by_left[col], codes[col])
        metric = grid.metric(row, col, e, left.shape[2])
        weights = backend.astype(xp.sqrt(metric), grid.dtype)
        seen = right.reshape(*right.shape[:3], -1) @ xp.swapaxes(opened, -1, -2) * weights
        basis = linalg.svd(backend, seen)[2][:, :, : sizes[col + 1]] / weights
        tensor, left, scale = _project(backend, face, opened, basis, metric)
        tensors.append(tensor)
        log = log + scale
    tensor, scale = _last_step(
        backend, e, sites[-1].face(e, RIGHTWARDS, left.shape[2]), left, source.by_left[-1], codes[-1]
    )
    return _finish(grid, row, e, RIGHTWARDS, [*tensors, tensor], codes, log + scale)


def _finish(
    grid: Grid, row: int, e: int, g: int, targets: list[Array], codes: list[Array], log: Array | float
) -> Boundary:
    """Turn the targets of a pass in direction `g`, which are indexed by beta, into a boundary."""
    backend = grid.backend
    forms = []
    for site, target, code in zip(grid.sites[row], targets, codes):
        other = tables.other_form(backend, grid.N, site.charges[DOWN if e == TOP else UP], -g)
        forms.append(
            backend.compile(_both_forms, 2)(
                backend, e, target, site.codes.from_target[e, g], site.codes.sign, other, code
            )
        )
    ahead, behind = map(list, zip(*forms))
    return Boundary(ahead, behind, log) if g == LEFTWARDS else Boundary(behind, ahead, log)


def _both_forms(
    backend: Backend, e: int, target: Array, sectors: Array, signs: Array, other: Array, codes: Array
) -> tuple[Array, Array]:
    walkers, N, m, w, behind = target.shape
    tensor = pick_sectors(backend, target, sectors, Jobs(backend.arange(walkers), codes))
    if e == BOTTOM:
        tensor = signed(backend, tensor, signs, codes)
    blocks = backend.take(backend.xp.swapaxes(tensor, 2, 3).reshape(walkers, N * w, -1), other, 1)
    turned = backend.xp.transpose(blocks.reshape(walkers, N, w, m, behind), (0, 1, 4, 2, 3))
    return tensor, turned.reshape(-1).reshape(walkers, N, behind, w, m)


@table_cache
def _sketch(backend: Backend, N: int, m_t: int, h: int, m_s: int, dtype: str) -> Array:
    """A fixed random stand-in for the environment that the zip has not seen yet."""
    return backend.upload(np.random.default_rng([m_t, h, m_s]).normal(size=(1, N, m_t, h, m_s)).astype(dtype))
