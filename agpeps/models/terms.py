"""The matrices that the built-in models share. Terms on pairs are arrays, in the order of `pairs`."""

import numpy as np

from agpeps.models.fields import Coupling, Field, per_bond, values_of
from agpeps.models.lattice import Bond, Lattice
from agpeps.models.local import LocalBasis, annihilators


def pairs(lattice: Lattice) -> list[Bond]:
    return lattice.bonds + lattice.diagonals


def strengths(lattice: Lattice, name: str, nearest: Coupling, diagonal: float = 0.0) -> np.ndarray:
    """A coupling for each pair."""
    return np.concatenate([per_bond(name, nearest, lattice), np.full(len(lattice.diagonals), diagonal)])


def field_terms(local: LocalBasis, mu: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The matrix of -mu n - h Sz on each site."""
    return -mu[:, None, None] * np.diag(local.charges) - h[:, None, None] * np.diag(local.sz)


def products(local: LocalBasis, couplings: np.ndarray, first: str, second: str) -> np.ndarray:
    """The coupling times one operator on the first site of each pair, and another on the second."""
    return np.multiply.outer(couplings, local.basis.product(local.operators[first], local.operators[second]))


def exchange(local: LocalBasis, planar: np.ndarray, axial: np.ndarray) -> np.ndarray:
    """planar (Sx Sx + Sy Sy) + axial Sz Sz."""
    flips = products(local, planar / 2, "s_plus", "s_minus")
    return flips + flips.swapaxes(1, 2) + products(local, axial, "sz", "sz")


def hopping(local: LocalBasis, lattice: Lattice, t: Coupling, t2: float, flux: Field) -> np.ndarray:
    """-t (exp(i theta) c†(j) c(i) + h.c.) for each pair (i, j), summed over spins."""
    lowering = [local.operators[name] for name in annihilators(local)]
    backwards = np.sum([local.basis.product(c.T, c) for c in lowering], axis=0)
    term = np.multiply.outer(-strengths(lattice, "t", t, t2) * _phases(lattice, flux), backwards.T)
    return term + term.conj().swapaxes(1, 2)


def _phases(lattice: Lattice, flux: Field) -> np.ndarray:
    """exp(i theta) in the Landau gauge: a hop to the right has theta = -2 pi times the flux above it.

    So going right, down, left and up round a plaquette collects 2 pi times its flux. A diagonal halves the plaquette.
    """
    rows, cols = lattice
    through = values_of("flux", flux, lattice).reshape(rows - 1, cols - 1)
    right = -np.concatenate([np.zeros((1, cols - 1)), through.cumsum(axis=0)])
    middle = (right[:-1] + right[1:]).ravel() / 2
    turns = np.concatenate([right.ravel(), np.zeros((rows - 1) * cols), middle, -middle])
    return np.where(turns % 0.5 == 0, 1 - 4 * (turns % 1), np.exp(2j * np.pi * turns))
