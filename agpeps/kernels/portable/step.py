"""The inner loop: three matrix products and three gathers per site. `kernels.sites` explains the letters.

All functions are pure, so that JAX can compile them. Work on a walker with some local state is a *job*; a
walker can have several, which share the product with the source.
"""

from typing import NamedTuple

from agpeps.arrays.backend import Array, Backend, dtype_name
from agpeps.kernels.portable.site import Face, Slices


class Jobs(NamedTuple):
    walker: Array
    code: Array


def spread(backend: Backend, face: Face, environment: Array, source: Array) -> Array:
    """E [walker, beta, m_t, h, m_s] times the source, as [walker, line of (h, v), a', m_t, m_s']."""
    walkers, N, m_t, h, m_s = environment.shape
    ahead = source.shape[-1]
    if N > 1:
        environment = backend.take(environment.reshape(walkers, -1, m_s), face.by_source_sector, 1)
    product = environment.reshape(walkers, N, m_t * h, m_s) @ source.reshape(walkers, N, m_s, -1)
    return backend.take(product.reshape(walkers, -1, ahead), face.into_groups, 1).reshape(walkers, -1, N, m_t, ahead)


def absorb(backend: Backend, face: Face, spread_out: Array, jobs: Jobs) -> Array:
    """Multiply the result of `spread` by the site, giving [job, beta', (w, m_t), (h', m_s')]."""
    walkers, lines, N, m_t, m_s = spread_out.shape
    count, (_, w, h) = jobs.code.shape[0], face.shape.shape
    states = backend.take(face.state, jobs.code)
    if isinstance(face.blocks, list):
        product = backend.empty((count, h * w, N * m_t * m_s), dtype_name(spread_out))
        grouped, matmul = spread_out.reshape(walkers, lines, -1), backend.xp.matmul
        for result, walker, state in zip(product, jobs.walker.tolist(), states.tolist()):
            own = grouped[walker]
            for block, into, out in face.blocks[state]:
                matmul(block, own[into], out=result[out])
    else:
        product = backend.take(face.blocks, states) @ _by_outgoing_group(backend, face, spread_out, jobs)
    return backend.take(product.reshape(count, -1, m_s), face.out_of_groups, 1).reshape(count, N, w * m_t, h * m_s)


def _by_outgoing_group(backend: Backend, face: Face, spread_out: Array, jobs: Jobs) -> Array:
    walkers, lines, N = spread_out.shape[:3]
    return pick_sectors(backend, spread_out.reshape(walkers, N, lines // N, -1), face.group_in, jobs)


def pick_sectors(backend: Backend, array: Array, table: Array, jobs: Jobs) -> Array:
    """Return result[job, sector] = array[walker, table[code, sector]]."""
    walkers, N, *rest = array.shape
    index = backend.take(table, jobs.code) + N * jobs.walker[:, None]
    return backend.take(array.reshape(walkers * N, -1), index.reshape(-1)).reshape(-1, N, *rest)


def signed(backend: Backend, tensor: Array, signs: Array, codes: Array) -> Array:
    """Put the sign (-1)^(c(u) s) on the open leg of a boundary tensor [job, sector, m, u, m']."""
    return tensor * backend.take(signs, codes)[:, None, None, :, None]


def _top_for(backend: Backend, face: Face, top: Array, jobs: Jobs) -> Array:
    """The boundary above as a target, [job, beta', m_t', (w, m_t)]."""
    target = signed(backend, pick_sectors(backend, top, face.target_sector, jobs), face.sign, jobs.code)
    return target.reshape(*target.shape[:3], -1)


def advance(backend: Backend, face: Face, spread_out: Array, top: Array, jobs: Jobs) -> Array:
    """Finish a step between two boundaries, giving the environment [job, beta', m_t', h', m_s']."""
    environment = _top_for(backend, face, top, jobs) @ absorb(backend, face, spread_out, jobs)
    return environment.reshape(*environment.shape[:3], face.shape.shape[2], -1)


def overlap(left: Array, right: Array) -> Array:
    """Join two environments at the same cut."""
    count = left.shape[0]
    return (left.reshape(count, 1, -1) @ right.reshape(count, -1, 1)).reshape(count)


def nonzero(values: Array) -> Array:
    """Replace zeros by ones, to divide by."""
    return values + (values == 0)


def normalised(backend: Backend, array: Array) -> tuple[Array, Array]:
    """Scale each walker's part to norm 1, and return the norms. A zero stays zero, and counts as of norm 1."""
    xp = backend.xp
    norm = nonzero(xp.sqrt(xp.real(overlap(backend.conj(array), array))))
    return array * (1 / norm).reshape(-1, 1, 1, 1, 1), norm


def derivative(
    backend: Backend,
    face: Face,
    slices: Slices,
    spread_out: Array,
    top: Array,
    right: Array,
    jobs: Jobs,
    amplitude: Array,
) -> Array:
    """d log(psi) by each parameter of the sampled slice: the step rightwards, with the site left out."""
    walkers, lines, N, _, m_s = spread_out.shape
    xp = backend.xp
    opened = xp.swapaxes(_top_for(backend, face, top, jobs), -1, -2) @ right.reshape(*right.shape[:3], -1)
    opened = backend.take(opened.reshape(walkers, -1, m_s), slices.back_into_groups, 1)
    states = backend.take(face.state, jobs.code)
    if isinstance(face.blocks, list):
        grouped = spread_out.reshape(walkers, lines, -1)
        rows = []
        for behind, ahead, state in zip(grouped, opened.reshape(walkers, -1, grouped.shape[-1]), states.tolist()):
            flat = xp.concatenate(
                [(ahead[out] @ behind[into].T).reshape(-1) for _, into, out in face.blocks[state]] + [behind[0, :1]]
            )
            rows.append(backend.take(flat, slices.place[state]))
        compact = xp.stack(rows)
    else:
        grouped = _by_outgoing_group(backend, face, spread_out, jobs)
        blocks = (opened.reshape(walkers, N, -1, grouped.shape[-1]) @ xp.swapaxes(grouped, -1, -2)).reshape(walkers, -1)
        index = backend.take(slices.place, states) + blocks.shape[1] * jobs.walker[:, None]
        compact = backend.take(blocks.reshape(-1), index.reshape(-1)).reshape(walkers, -1)
    return compact * backend.take(slices.factor, states) / nonzero(amplitude)[:, None]
