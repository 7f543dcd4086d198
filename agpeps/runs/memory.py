"""Predicting the memory of a stage, and refusing one that cannot fit."""

import math
from typing import NamedTuple

import numpy as np

from agpeps.arrays.backend import dtype_for
from agpeps.arrays.cache import CACHE_BYTES
from agpeps.boundary.grid import Accuracy
from agpeps.errors import InputError
from agpeps.models.basis import Basis
from agpeps.models.lattice import Lattice
from agpeps.models.model import Model
from agpeps.parallel.team import Team
from agpeps.sampling.footprint import Size, batch_size, footprint

PROCESS_BYTES = 200 << 20
"""An interpreter with the libraries and the kernels loaded."""


class Need(NamedTuple):
    """Bytes on one rank, by the setting that drives them."""

    parts: dict[str, float]

    @property
    def total(self) -> float:
        return sum(self.parts.values())

    def plus(self, setting: str, size: float) -> "Need":
        return Need(self.parts | {setting: size})


def expected_size(model: Model, D: int, symmetry: str = "U1") -> Size:
    """The size of a state that does not exist yet."""
    lattice = model.lattice
    if min(lattice) == 1:
        D = min(D, model.basis.size ** min(lattice.sites // 2, 8))
    dense = model.basis.size * sum(D**bonds for bonds in _bond_counts(lattice))
    parameters, has_spin = int(dense * _filled(symmetry, model.basis)), symmetry == "U1U1" and any(model.basis.spins)
    return Size(lattice, D, parameters, model.is_complex, symmetry, model.basis, has_spin)


def _filled(symmetry: str, basis: Basis) -> float:
    """The usual share of a site's elements that its symmetry allows."""
    if symmetry == "Z2":
        return 0.5
    labels = (len(set(basis.charges)) > 1) + (symmetry == "U1U1" and len(set(basis.spins)) > 1)
    return (1.0, 0.26, 0.09)[labels]


def _bond_counts(lattice: Lattice) -> list[int]:
    return np.bincount(np.array(lattice.bonds, np.int64).ravel(), minlength=lattice.sites).tolist()


def without_spin_symmetry(size: Size) -> Size:
    if size.symmetry != "U1U1":
        return size._replace(spin_on_bonds=False)
    growth = _filled("U1", size.basis) / _filled("U1U1", size.basis)
    return size._replace(parameters=int(size.parameters * growth), symmetry="U1", spin_on_bonds=False, keeps_sz=False)


def element_bytes(size: Size, precision: str = "double") -> int:
    return np.dtype(dtype_for(complex_=size.complex_, precision=precision)).itemsize


def table_bytes(size: Size) -> int:
    return min(CACHE_BYTES, 100 * size.parameters)


def contraction_need(team: Team, size: Size, accuracy: Accuracy, walkers: int, *, changes: bool = False) -> Need:
    """The state, and what it takes to contract it for these many walkers, and perhaps for `changes` to them."""
    need, most = footprint(team.backend, size, accuracy), batch_size(team.backend, size, accuracy)
    batch = min(most, math.ceil(walkers / team.comm.size / team.workers))
    if changes:
        batch += (most if team.backend.ragged else batch) // 2
    working = min(team.workers, walkers) * (batch * need.walker + need.thread) + need.grids + table_bytes(size)
    return Need({f"chi = {accuracy.chi} or D = {size.D}": working + 2 * size.parameters * element_bytes(size)})


def require_memory(team: Team, need: Need) -> None:
    """Refuse work that cannot fit, and name the setting that matters most."""
    free = team.backend.memory_share(team.comm.local_size)
    if need.total > free:
        setting = max(need.parts, key=need.parts.__getitem__)
        ranks = ", or use more ranks" if setting.startswith("samples") else ""
        raise InputError(
            f"this needs about {need.total / 2**30:,.1f} GiB of memory per rank, and {free / 2**30:,.1f} GiB is free: "
            f"lower {setting}{ranks}"
        )
