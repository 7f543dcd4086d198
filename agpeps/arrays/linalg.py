"""Decompositions of stacks of matrices that give the same factors on every backend, and survive a failure."""

import logging

import numpy as np
import scipy.linalg

from agpeps.arrays.backend import Array, Backend, dtype_name, is_complex
from agpeps.arrays.cache import table_cache
from agpeps.errors import NumericalError

log = logging.getLogger("agpeps")


@table_cache
def identity(backend: Backend, size: int) -> Array:
    return backend.upload(np.eye(size))


@table_cache
def _generic_vector(backend: Backend, size: int, dtype: str) -> Array:
    """A vector with no symmetry. Longer ones extend shorter ones, so padding with zeros changes no overlap."""
    return backend.upload(np.random.default_rng(0).uniform(0.5, 1.5, (1, size)).astype(dtype))


def phase(backend: Backend, values: Array) -> Array:
    """Return values / |values|, and 1 where a value is zero."""
    values = values + (values == 0)
    return values / backend.xp.abs(values)


def column_phases(backend: Backend, vectors: Array) -> Array:
    """Return the phase of each column's overlap with a fixed vector, as [..., 1, columns]."""
    return phase(backend, _generic_vector(backend, vectors.shape[-2], dtype_name(vectors)) @ vectors)


def qr(backend: Backend, matrices: Array) -> tuple[Array, Array]:
    """Reduced QR in which the diagonal of R is not negative."""
    q, r = backend.xp.linalg.qr(matrices)
    signs = phase(backend, r.diagonal(0, -2, -1))
    return q * signs[..., None, :], r * backend.conj(signs)[..., :, None]


def svd(backend: Backend, matrices: Array) -> tuple[Array, Array, Array]:
    """Reduced SVD with fixed phases. If the fast routine fails, LAPACK's slow and safe one runs on the host."""
    try:
        u, s, vh = backend.xp.linalg.svd(matrices, full_matrices=False)
        failed = not np.isfinite(backend.download(s)).all()
    except backend.linalg_errors:
        failed = True
    if failed:
        u, s, vh = map(backend.upload, _safe_svd(backend.download(matrices)))
    signs = column_phases(backend, u)
    return u * backend.conj(signs), s, vh * backend.xp.swapaxes(signs, -1, -2)


def gram_eigh(backend: Backend, matrices: Array, above: float = 0.0) -> tuple[np.ndarray, Array]:
    """Return the squared singular values (on the host) and the left singular vectors, both in falling order.

    This takes half the time of an SVD, and resolves singular values down to 1e-8 of the largest. Squares that are
    not `above` that bound may be left out, which saves more.
    """
    gram = matrices @ backend.adjoint(matrices)
    try:
        values, vectors = backend.lowest_eigenpairs(-gram, -above)
        values = -backend.download(values)
        if np.isfinite(values.sum()):
            return values, vectors
    except backend.linalg_errors:
        pass
    vectors, values, _ = _safe_svd(backend.download(gram))
    return values, backend.upload(vectors)


def _safe_svd(matrices: np.ndarray) -> tuple[np.ndarray, ...]:
    if not np.isfinite(matrices).all():
        raise NumericalError("a tensor holds a value that is not finite")
    log.warning("a decomposition did not converge; it was repeated with a slower, safer routine")
    try:
        factors = [
            scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
            for matrix in matrices.reshape(-1, *matrices.shape[-2:])
        ]
    except np.linalg.LinAlgError as error:
        raise NumericalError(f"a decomposition failed twice: {error}") from error
    return tuple(np.stack(parts).reshape(*matrices.shape[:-2], *parts[0].shape) for parts in zip(*factors))


def orthonormal_rows(backend: Backend, rows: Array, metric: Array, unit: Array) -> Array:
    """Orthonormalise the rows of `rows[walker, sector]` under the diagonal `metric`. `unit` is a double identity.

    This is an LQ decomposition through the Gram matrix, which every library can batch. The Gram matrix is in
    double precision and slightly shifted, so rows that depend on earlier ones come out as zero, not as vectors
    set by rounding. One round resolves all of single precision; double precision takes two.
    """
    xp, dtype = backend.xp, dtype_name(rows)
    wide = "complex128" if is_complex(rows) else "float64"
    rows = backend.astype(rows, wide)
    for _ in range(2 if dtype == wide else 1):
        gram = (rows * metric) @ backend.adjoint(rows)
        total = xp.sum(xp.real(gram.diagonal(0, -2, -1)).reshape(gram.shape[0], -1), axis=1)
        shift = (1e-12 * total + 1e-200).reshape(-1, 1, 1, 1)
        rows = _inverse_cholesky(backend, gram + shift * unit, unit) @ rows
    return backend.astype(rows, dtype)


def _inverse_cholesky(backend: Backend, gram: Array, unit: Array) -> Array:
    """1 / L, where L L† = gram."""
    xp, size = backend.xp, gram.shape[-1]
    count = gram.shape[0] * gram.shape[1]
    if not backend.ragged:
        return xp.linalg.inv(xp.linalg.cholesky(gram))
    if size <= 6 and count >= 12 * size:
        return _eliminated(backend, gram.reshape(count, size, size), unit).reshape(gram.shape)
    # The factor of [[gram, 1], [1, huge]] has 1 / L† as its lower left block, which spares a second LAPACK call.
    bordered = backend.empty((count, 2 * size, 2 * size), dtype_name(gram))
    bordered[:] = _border(backend, size)
    bordered[:, :size, :size] = gram.reshape(count, size, size)
    return backend.adjoint(xp.linalg.cholesky(bordered)[:, size:, :size]).reshape(gram.shape)


@table_cache
def _border(backend: Backend, size: int) -> Array:
    return backend.upload(np.kron([[0, 1], [1, 1e250]], np.eye(size)))


def _eliminated(backend: Backend, gram: Array, unit: Array) -> Array:
    """The same for many tiny matrices at once, with their number as the fastest axis.

    Row operations turn [gram | 1] into [L† | 1 / L].
    """
    xp, (count, size, _) = backend.xp, gram.shape
    work = backend.empty((size, 2 * size, count), dtype_name(gram))
    work[:, :size] = xp.transpose(gram, (1, 2, 0))
    work[:, size:] = unit[:, :, None]
    for i in range(size):
        row = work[i, i + 1 : size + i + 1]
        row *= 1 / xp.sqrt(xp.real(work[i, i]))
        work[i + 1 :, i + 1 : size + i + 1] -= backend.conj(row[: size - i - 1, None]) * row
    return xp.transpose(work[:, size:], (2, 0, 1)).reshape(-1)
