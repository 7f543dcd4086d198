"""A PEPS with its bond weights kept apart, and passes of gates over it."""

import copy
from dataclasses import replace

import numpy as np

from agpeps.arrays.backend import Backend, dtype_for
from agpeps.grassmann.operators import operator
from agpeps.grassmann.tensor import GrassmannTensor
from agpeps.models.lattice import Bond
from agpeps.models.model import Model
from agpeps.peps.bond_update import CUTOFF, Reduced, reduce_site, update_bond
from agpeps.peps.corner_update import End, update_corner
from agpeps.peps.gauge import local_probabilities, scale_bonds
from agpeps.peps.network import DOWN, LEFT, PHYSICAL, RIGHT, UP, Peps, bond_axes, bonds_by_end

Gates = dict[Bond, GrassmannTensor]

_SITE_ORDER = (PHYSICAL, UP, LEFT, DOWN, RIGHT)
_ONE = np.ones(1)


def make_gates(backend: Backend, model: Model, symmetry: str, dt: float, dtype: str) -> Gates:
    """exp(-dt h) for every bond, and every diagonal that has a term, up to a factor."""
    leg = model.basis.leg(symmetry)
    shared: dict[bytes, GrassmannTensor] = {}
    gates = {}
    for bond, term in (model.bond_hamiltonians() | model.diagonal_terms).items():
        if term.tobytes() not in shared:
            energies, vectors = np.linalg.eigh(term)
            matrix = (vectors * np.exp(-dt * (energies - energies[0]))) @ vectors.conj().T
            shared[term.tobytes()] = operator(matrix.astype(dtype), [leg, leg], symmetry).to(backend)
        gates[bond] = shared[term.tobytes()]
    return gates


class WeightedPeps:
    """Site tensors without their bond weights. Each keeps the order of legs that its last update left."""

    def __init__(self, bare: Peps) -> None:
        assert bare.weights is not None
        self._template = bare
        self.lattice = bare.lattice
        self.tensors = list(bare.tensors)
        self.weights = dict(bare.weights)
        self.orders: list[tuple[int, ...]] = [_SITE_ORDER] * len(self.tensors)
        self._bond_at = bonds_by_end(self.lattice)

    @classmethod
    def of(cls, peps: Peps, model: Model) -> "WeightedPeps":
        """Take the weights out of a state. If it has none, passes of the identity find them."""
        dtype = dtype_for(complex_=peps.is_complex or model.is_complex)
        xp = peps.backend.xp
        weights = peps.weights or {
            bond: np.ones(peps.tensors[bond[0]].shape[bond_axes(peps.lattice, bond)[0]]) for bond in peps.lattice.bonds
        }
        scaled = peps.astype(dtype).mapped(lambda tensor: tensor / xp.max(xp.abs(tensor.data)))
        state = cls(replace(scaled, weights=weights))
        state.tensors = [state._weighted(site, -0.5) for site in range(peps.lattice.sites)]
        if peps.weights is None:
            identity = make_gates(peps.backend, model, peps.symmetry, 0.0, dtype)
            identity = {bond: identity[bond] for bond in weights}
            for number in range(6):
                state.apply(identity, peps.D, backwards=number % 2 == 1)
        return state

    def copy(self) -> "WeightedPeps":
        twin = copy.copy(self)
        twin.tensors, twin.weights, twin.orders = list(self.tensors), dict(self.weights), list(self.orders)
        return twin

    def bare(self) -> Peps:
        """The tensors and weights as they are, from which the constructor rebuilds this object exactly."""
        tensors = tuple(self._ordered(site) for site in range(self.lattice.sites))
        return replace(self._template, tensors=tensors, weights=dict(self.weights))

    def peps(self) -> Peps:
        tensors = (self._weighted(site, 0.5) for site in range(self.lattice.sites))
        return replace(self._template, tensors=tuple(t / t.norm() for t in tensors), weights=dict(self.weights))

    def apply(self, gates: Gates, D: int, *, backwards: bool) -> None:
        """One pass over the gates."""
        for bond in reversed(gates) if backwards else gates:
            if bond not in self.weights:
                self._cross(bond, gates[bond], D, backwards=backwards)
                continue
            first, second = (self._reduce(site, axis) for site, axis in zip(bond, bond_axes(self.lattice, bond)))
            self.tensors[bond[0]], self.tensors[bond[1]], self.weights[bond] = update_bond(
                first, second, self.weights[bond], gates[bond], D
            )

    def _cross(self, pair: Bond, gate: GrassmannTensor, D: int, *, backwards: bool) -> None:
        """The gate of a diagonal. It goes round the upper corner forwards, and round the lower one backwards."""
        middle = pair[0] + self.lattice.cols if backwards else pair[1] - self.lattice.cols
        if backwards:
            pair, gate = pair[::-1], gate.transpose((1, 0, 3, 2))
        bonds = [(min(site, middle), max(site, middle)) for site in pair]
        axes = [dict(zip(bond, bond_axes(self.lattice, bond))) for bond in bonds]
        carried, other = (
            End(self._reduce(site, own[site]), self.weights[bond], site < middle)
            for site, own, bond in zip(pair, axes, bonds)
        )
        inner = [own[middle] for own in axes]
        old, order = self.orders[middle], (*(axis for axis in _SITE_ORDER if axis not in inner), *inner)
        x, y = (np.maximum(self._weights_at(middle, axis), CUTOFF**2) for axis in order[1:3])
        tensor = self.tensors[middle].transpose(tuple(map(old.index, order))).scale(1, x).scale(2, y)
        (self.tensors[pair[0]], tensor, self.tensors[pair[1]]), weights = update_corner(carried, tensor, other, gate, D)
        self.tensors[middle], self.orders[middle] = tensor.scale(1, 1 / x).scale(2, 1 / y), order
        self.weights.update(zip(bonds, weights))

    def spectra(self) -> list[dict[tuple[int, int], float]]:
        """Each bond's weights, by their charge and their place within that charge."""
        spectra = []
        for bond, weights in self.weights.items():
            axis = self.orders[bond[0]].index(bond_axes(self.lattice, bond)[0])
            charges = self.tensors[bond[0]].legs[axis].charges
            spectra.append({(c, i - charges.index(c)): w for i, (c, w) in enumerate(zip(charges, weights.tolist()))})
        return spectra

    def hold_sector(self, values: np.ndarray, target: int) -> float:
        """Steer the sum over sites of `values[state]` back to `target`, and return how far it had drifted.

        The tool is exp(x Σ values), which is a constant within the sampled sector. So it leaves the sampled state
        as it is, but makes the next truncations keep what matters to that sector.
        """
        chances = np.array([local_probabilities(self._weighted(site, 1.0)) for site in range(self.lattice.sites)])
        means = chances @ values
        drift, variance = means.sum() - target, (chances @ values**2 - means**2).sum()
        if abs(drift) > 0.1:
            factors = np.exp(np.clip(-drift / (variance + 1), -0.5, 0.5) * values)
            self.tensors = [t.scale(order.index(PHYSICAL), factors) for t, order in zip(self.tensors, self.orders)]
        return float(drift)

    def _reduce(self, site: int, axis: int) -> Reduced:
        others = [other for other in _SITE_ORDER[1:] if other != axis]
        a, b, c = (self._weights_at(site, other) for other in others)
        old, self.orders[site] = self.orders[site], (*others, PHYSICAL, axis)
        environment = (a[:, None, None] * b[:, None] * c).ravel()
        return reduce_site(self.tensors[site], tuple(map(old.index, self.orders[site])), environment)

    def _weights_at(self, site: int, axis: int) -> np.ndarray:
        bond = self._bond_at.get((site, axis))
        return self.weights[bond] if bond else _ONE

    def _ordered(self, site: int) -> GrassmannTensor:
        return self.tensors[site].transpose(tuple(map(self.orders[site].index, _SITE_ORDER)))

    def _weighted(self, site: int, power: float) -> GrassmannTensor:
        factors = [np.maximum(self._weights_at(site, axis), CUTOFF**2) ** power for axis in _SITE_ORDER[1:]]
        return scale_bonds(self._ordered(site), factors)


def spectral_change(old: list[dict[tuple[int, int], float]], new: list[dict[tuple[int, int], float]]) -> float:
    """The mean over bonds of |new - old| / |old|, compared sector by sector."""
    changes = [sum((a.get(key, 0) - b.get(key, 0)) ** 2 for key in sorted(a | b)) ** 0.5 for a, b in zip(old, new)]
    return float(np.mean(changes)) if changes else 0.0
