"""A Hamiltonian as one- and two-site matrices, with the sector in which it is solved."""

from collections import Counter
from typing import Any

import numpy as np
import scipy.linalg

from agpeps.models.basis import Basis
from agpeps.models.lattice import Bond, Lattice


class Model:
    """`site_terms[site]` and `bond_terms[bond]` are matrices in the Fock basis of their sites.

    All terms conserve the number of fermions and Sz. The sector has `electrons` fermions and Sz = `spin` / 2.
    """

    def __init__(
        self,
        lattice: Lattice,
        basis: Basis,
        electrons: int,
        spin: int,
        site_terms: np.ndarray,
        bond_terms: dict[Bond, np.ndarray],
    ) -> None:
        self.lattice = lattice
        self.basis = basis
        self.electrons = electrons
        self.spin = spin
        self.site_terms = site_terms
        self.bond_terms = bond_terms

    @property
    def rows(self) -> int:
        return self.lattice.rows

    @property
    def cols(self) -> int:
        return self.lattice.cols

    @property
    def is_complex(self) -> bool:
        return any(np.iscomplexobj(term) for term in (self.site_terms, *self.bond_terms.values()))

    def energy_scale(self) -> float:
        """The unit in which default time steps and rates are stated: 1 for the Hubbard model with t = 1 and U = 8."""
        site = np.ptp(np.linalg.eigvalsh(self.site_terms), axis=1).max()
        bond = max((np.ptp(np.linalg.eigvalsh(term)) for term in self.bond_terms.values()), default=0.0)
        return float(max((site + bond) / 12, bond / 6)) or 1.0

    def describe(self) -> dict[str, Any] | None:
        """The [model] table of a job file that builds this model, if there is one."""
        return None

    def site_observables(self) -> dict[str, np.ndarray]:
        """The value in each local state of the quantities that a measurement maps."""
        charges, spins = np.array(self.basis.charges), np.array(self.basis.spins)
        return {"density": charges * 1.0, "sz": spins / 2, "double_occupancy": (charges == 2) * 1.0}

    def bond_hamiltonians(self) -> dict[Bond, np.ndarray]:
        """One matrix for every bond, holding an equal share of the terms of its sites. They add up to H."""
        bonds, unit = self.lattice.bonds, np.eye(self.basis.size)
        neighbours = Counter(site for bond in bonds for site in bond)
        return {
            (i, j): self.bond_terms.get((i, j), 0)
            + np.kron(self.site_terms[i] / neighbours[i], unit)
            + np.kron(unit, self.site_terms[j] / neighbours[j])
            for i, j in bonds
        }

    def spin_rotation(self, degrees: float) -> np.ndarray | None:
        """The matrix that turns one site's spin about the y axis, or None if turning all spins changes H."""
        basis, unit = self.basis, np.eye(self.basis.size)
        doublet = [basis.spins.index(spin) for spin in (1, -1) if basis.spins.count(spin) == 1]
        if len(doublet) != 2 or max(map(abs, basis.spins)) > 1:
            return None
        generator = np.zeros_like(unit)
        generator[np.ix_(doublet, doublet)] = [[0, -0.5], [0.5, 0]]
        pair = np.kron(generator, unit) + np.kron(unit, generator)
        checks = [(self.site_terms, generator), *((term, pair) for term in self.bond_terms.values())]
        if any(np.abs(term @ turn - turn @ term).max() > 1e-12 for term, turn in checks):
            return None
        return scipy.linalg.expm(np.radians(degrees) * generator)

    def corner(self, lattice: Lattice) -> "Model":
        """The terms on the top left part of the lattice, at about the same filling and polarisation."""
        numbers = np.arange(self.lattice.sites).reshape(self.lattice)[: lattice.rows, : lattice.cols].ravel().tolist()
        nothing = np.zeros((self.basis.size**2,) * 2)
        bond_terms = {(i, j): self.bond_terms.get((numbers[i], numbers[j]), nothing) for i, j in lattice.bonds}
        scores = np.tile(
            -abs(np.array(self.basis.charges) - self.electrons / self.lattice.sites), (self.lattice.sites, 1)
        )
        states = np.sort(self.basis.best_configuration(scores, self.electrons, self.spin))
        kept = states[((np.arange(lattice.sites) + 0.5) * len(states) / lattice.sites).astype(int)]
        electrons, spin = (int(np.array(values)[kept].sum()) for values in (self.basis.charges, self.basis.spins))
        return Model(lattice, self.basis, electrons, spin, self.site_terms[numbers], bond_terms)

    def pinned(self, mu: np.ndarray, h: np.ndarray) -> "Model":
        """This model plus -mu n - h Sz, with one value of each per site."""
        site_terms = self.site_terms + field_terms(self.basis, mu, h)
        return Model(self.lattice, self.basis, self.electrons, self.spin, site_terms, self.bond_terms)


def field_terms(basis: Basis, mu: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The matrix of -mu n - h Sz on each site."""
    return -mu[:, None, None] * np.diag(basis.charges) - h[:, None, None] * np.diag(basis.spins) / 2
