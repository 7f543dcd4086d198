"""How much memory sampling takes."""

from typing import NamedTuple

import numpy as np

from agpeps.arrays.backend import dtype_for
from agpeps.boundary.grid import Accuracy, sector_count
from agpeps.models.basis import Basis
from agpeps.models.lattice import Lattice
from agpeps.peps.network import Peps


class Size(NamedTuple):
    """What the cost of a state depends on."""

    lattice: Lattice
    D: int
    parameters: int
    complex_: bool
    symmetry: str
    basis: Basis

    @property
    def slice_width(self) -> int:
        """The derivatives that a sample stores: those of the widest physical slice of each site."""
        return int(1.28 * self.parameters / self.basis.size)

    @classmethod
    def of(cls, peps: Peps) -> "Size":
        return cls(peps.lattice, peps.D, peps.offsets[-1], peps.is_complex, peps.symmetry, peps.basis)


class Footprint(NamedTuple):
    """Bytes, counting every site as the largest."""

    step: int
    """The largest array of one walker's step."""
    walker: int
    """All that one walker holds at once."""
    compiled: int
    """The blocks and tables of the sites."""


def footprint(size: Size, accuracy: Accuracy) -> Footprint:
    item = np.dtype(dtype_for(complex_=size.complex_, precision=accuracy.precision)).itemsize
    (short, long), D, N = sorted(size.lattice), size.D, sector_count(size.D, size.symmetry, size.basis)
    # Along rows a boundary spans up to rows - 1 layers and cols / 2 open legs, and along columns the reverse.
    depth = max(min(short - 1, long // 2), min(long - 1, short // 2), 1)
    chi = min(accuracy.chi, D ** min(depth, 8) * (2 if depth == 1 else 1))
    tensor = chi * -(-chi // N) * (D if short > 1 else 1) * item
    step = tensor * D * (D if accuracy.compression == "svd" and short > 2 else 1)
    walker = 5 * short * long * tensor + (long + 12) * step
    tables = 10 * max(short - 2, 0) * long * chi * D * D * (4 if chi * D * D > 1 << 15 else 8)
    blocks = 4 * size.parameters * item * (3 if size.symmetry == "U1U1" else 1) * 1.3
    return Footprint(step, walker, int(tables + blocks))
