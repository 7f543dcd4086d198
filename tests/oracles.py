"""Independent physics for the tests: second quantisation by Jordan-Wigner strings, with no code from agpeps."""

import itertools

import numpy as np
import scipy.sparse as sparse


def annihilators(sites):
    """c[site][spin] on the full Fock space, whose index has base-4 digits up + 2 down, the first site leading."""
    index = np.arange(4**sites)
    string = np.ones(len(index))
    operators = []
    for site in range(sites):
        operators.append([])
        for spin in range(2):
            bit = 4 ** (sites - 1 - site) * (1 + spin)
            filled = index & bit > 0
            entries = string[filled], (index[filled] - bit, index[filled])
            operators[-1].append(sparse.csr_array(entries, shape=(len(index),) * 2))
            string = np.where(filled, -string, string)
    return operators


def neighbours(rows, cols):
    sites = itertools.combinations(range(rows * cols), 2)
    return [(i, j) for i, j in sites if abs(i // cols - j // cols) + abs(i % cols - j % cols) == 1]


def hamiltonian(model, hopping=None):
    """The Hubbard Hamiltonian of `model`. `hopping[i, j]` replaces t on the term c†(i) c(j)."""
    rows, cols = model.rows, model.cols
    c = annihilators(rows * cols)
    mu, h = (np.broadcast_to(field, (rows, cols)).ravel() for field in (model.mu, model.h))
    total = 0
    for site, (up, down) in enumerate(c):
        n_up, n_down = up.T @ up, down.T @ down
        total = total + model.U * n_up @ n_down - mu[site] * (n_up + n_down) - h[site] / 2 * (n_up - n_down)
    for i, j in neighbours(rows, cols):
        for spin in range(2):
            term = -(hopping or {}).get((i, j), model.t) * c[i][spin].T @ c[j][spin]
            total = total + term + term.T.conj()
    return sparse.csr_array(total)


def sector(model):
    """The Fock indices and the configurations [n, sites] with the model's numbers of up and down electrons."""
    sites = model.rows * model.cols
    digits = np.stack(np.unravel_index(np.arange(4**sites), (4,) * sites), axis=1)
    index = np.flatnonzero(((digits & 1).sum(axis=1) == model.up) & ((digits >> 1).sum(axis=1) == model.down))
    return index, digits[index]


def sector_hamiltonian(model, hopping=None):
    index, _ = sector(model)
    return hamiltonian(model, hopping)[index][:, index]


def ground_energy(model, hopping=None):
    return np.linalg.eigvalsh(sector_hamiltonian(model, hopping).toarray())[0] / (model.rows * model.cols)


def energy_of(vector, model, hopping=None):
    """The energy per site of a full Fock-space vector, projected on the model's sector."""
    psi = np.asarray(vector).ravel()[sector(model)[0]]
    return (
        np.vdot(psi, sector_hamiltonian(model, hopping) @ psi).real / np.vdot(psi, psi).real / (model.rows * model.cols)
    )


def free_fermion_energy(model):
    sites = model.rows * model.cols
    matrix = np.zeros((sites, sites))
    for i, j in neighbours(model.rows, model.cols):
        matrix[i, j] = matrix[j, i] = -model.t
    levels = np.linalg.eigvalsh(matrix)
    return (levels[: model.up].sum() + levels[: model.down].sum()) / sites


def fixed_node(hamiltonian, psi):
    """For amplitudes |psi|. What would cross a node, or turn the phase, moves to the diagonal."""
    terms = (psi.conj()[:, None] * hamiltonian * psi).real
    kept = np.minimum(terms - np.diag(terms.diagonal()), 0)
    return (kept + np.diag((terms - kept).sum(axis=1))) / np.outer(abs(psi), abs(psi))
