"""How much memory sampling takes."""

from typing import NamedTuple

import numpy as np

from agpeps import costs
from agpeps.arrays.backend import Backend, dtype_for
from agpeps.boundary.grid import Accuracy, spin_on_bonds
from agpeps.boundary.wavefunction import Wavefunction
from agpeps.grassmann.symmetry import Symmetry
from agpeps.kernels.cuda.occupancy import walkers_per_multiprocessor
from agpeps.kernels.forms import runs_compiled, runs_cuda
from agpeps.kernels.sectors import sectors_for
from agpeps.models.basis import Basis
from agpeps.models.lattice import Lattice
from agpeps.peps.network import Peps

_WAVES = 4
"""Times the walkers that the CUDA form works on at once. Later waves fill the gaps that the first leaves."""
_PORTABLE_WALKERS = 16
"""The portable form needs many, as it makes the same launches for any number."""


class Size(NamedTuple):
    """What the cost of a state depends on."""

    lattice: Lattice
    D: int
    parameters: int
    complex_: bool
    symmetry: Symmetry
    basis: Basis
    spin_on_bonds: bool = False
    keeps_sz: bool = False
    was_upright: bool = False
    """Whether undoing its tilt gives it an exact Sz."""
    kind: type[Wavefunction] = Wavefunction

    @property
    def slice_width(self) -> int:
        """The derivatives that a sample stores: those of the widest physical slice of each site."""
        return max(int(costs.WIDEST_SLICE * self.parameters / self.basis.size), self.lattice.sites)

    @classmethod
    def of(cls, peps: Peps) -> "Size":
        shape = peps.lattice, peps.D, peps.offsets[-1], peps.is_complex
        return cls(*shape, peps.symmetry, peps.basis, spin_on_bonds(peps), peps.keeps_sz, peps.before_tilt is not None)


class Footprint(NamedTuple):
    """Bytes, counting every site as the largest."""

    step: int
    """The largest array of one walker's step."""
    walker: int
    """All that one walker holds at once."""
    thread: int
    """The scratch space that the walkers of a thread share."""
    grids: int
    """The blocks and tables of the sites."""
    filling: int
    """The number of walkers that keep one multiprocessor of a GPU busy."""


def footprint(backend: Backend, size: Size, accuracy: Accuracy) -> Footprint:
    dtype = dtype_for(complex_=size.complex_, precision=accuracy.precision)
    (short, long), D, item = sorted(size.lattice), size.D, np.dtype(dtype).itemsize
    # Along rows a boundary spans up to rows - 1 layers and cols / 2 open legs, and along columns the reverse.
    depth = max(min(short - 1, long // 2), min(long - 1, short // 2), 1)
    chi = min(accuracy.chi, D ** min(depth, 8) * (2 if depth == 1 else 1))
    fold, m = sectors_for(D, chi, size.symmetry, size.basis, with_spin=size.spin_on_bonds)
    tensor = fold.N * m * m * (D if short > 1 else 1) * item
    step = tensor * D * (D if accuracy.compression == "svd" and short > 2 else 1)
    boundaries, lines = size.kind.terms * 5 * short * long * tensor, short * long * fold.N * D
    if runs_compiled(backend, dtype, accuracy.compression):
        tables = 24 * lines * (D + 3 * m) + 24 * short * long * tensor // fold.N
        if runs_cuda(backend, dtype, accuracy.compression):  # walkers share no scratch space
            scratch = 2 * step + (long + 12) * tensor
            filling = _WAVES * walkers_per_multiprocessor(step)
            return Footprint(step, boundaries + scratch, 0, 2 * tables + size.parameters * (14 * item + 64), filling)
        return Footprint(step, boundaries, (long + 3) * step, tables + size.parameters * (4 * item + 26), 0)
    tables = 10 * max(short - 2, 0) * long * fold.N * m * D * D * (4 if fold.N * m * D * D > 1 << 15 else 8)
    blocks = 8 * size.parameters * item * (3 if size.symmetry.conserves_sz else 1) * 1.3
    return Footprint(step, boundaries + (long + 12) * step, 0, int(tables + blocks), _PORTABLE_WALKERS)


def derivative_bytes(size: Size, accuracy: Accuracy) -> int:
    """What one sample stores."""
    return size.slice_width * np.dtype(dtype_for(complex_=size.complex_, precision=accuracy.precision)).itemsize


def batch_size(backend: Backend, size: Size, accuracy: Accuracy) -> int:
    """The most walkers that one thread works on at once."""
    need = footprint(backend, size, accuracy)
    return backend.batch_size(need.step, need.walker)
