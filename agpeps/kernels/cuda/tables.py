"""The products of a step as a GPU takes them. `compiled.tables` has the layouts, and all products that are not here.

A GPU's main memory cannot keep up with its arithmetic, so the spread X never goes there. It is made in *slabs* of a
few values of m_t, each of which fits the shared memory of a block and is absorbed at once. And the three large
products read their left factor in whole pieces, so their sums are padded with terms whose left factor is zero.
"""

from typing import Any, NamedTuple

import numpy as np

from agpeps.arrays.cache import table_cache
from agpeps.grassmann.layout import Layout
from agpeps.kernels import sites
from agpeps.kernels.compiled.blocks import Groups, blocks_of
from agpeps.kernels.compiled.tables import Step
from agpeps.kernels.compiled.writer import offsets
from agpeps.kernels.cuda.bands import BandWriter, Slabs

_BANKS_BYTES = 128
"""Places in shared memory that lie a multiple of this apart cannot be written at once."""


class Packing(NamedTuple):
    """A site for one kind of step, as a block [k // piece, row, k % piece] for each local state and group out.

    The rows are that group's pairs (h', w). k counts the pairs (h, v) that it meets, and is padded to whole pieces.
    """

    into: Groups
    out: Groups
    first_in: np.ndarray
    """[state, group out]: the first line of the group that it meets."""
    depths: np.ndarray
    """[state, group out]"""
    starts: np.ndarray
    """[state, group out]"""
    size: int


@table_cache
def packing(layout: Layout, side: int, direction: int, piece: int) -> Packing:
    rightwards = direction == sites.RIGHTWARDS
    blocks = blocks_of(layout, side if rightwards else -side)
    into, out = (blocks.left, blocks.right) if rightwards else (blocks.right, blocks.left)
    first_in, size_in = blocks.left_partners if rightwards else blocks.right_partners
    depths = -(-size_in // piece) * piece
    sizes = depths * out.sizes
    return Packing(into, out, first_in, depths, np.cumsum(sizes).reshape(sizes.shape) - sizes, int(sizes.sum()))


def packed_places(layout: Layout, side: int, direction: int, piece: int) -> np.ndarray:
    """[parameter]: where it lies in that packing."""
    packed, index = packing(layout, side, direction, piece), sites.parameter_indices(layout)
    h, v, ahead, w = (index[axis] for axis in sites.step_axes(side, direction))
    line = packed.out.line[ahead, w]
    group, (pieces, within) = packed.out.group[line], np.divmod(packed.into.rank[packed.into.line[h, v]], piece)
    return packed.starts[index[0], group] + (pieces * packed.out.sizes[group] + packed.out.rank[line]) * piece + within


class SlabStep(Step):
    writer: BandWriter

    def __init__(self, writer: BandWriter, *rest: Any) -> None:
        super().__init__(writer, *rest)
        room = writer.tiling.slab_bytes // writer.dtype.itemsize
        divisors = (rows for rows in range(self.m_t, 1, -1) if self.m_t % rows == 0)
        self.slab_rows = next((rows for rows in divisors if self.h * self.v * self._slab_pitch(rows) <= room), 1)
        """The values of m_t in a slab."""
        self.slab_pitch = self._slab_pitch(self.slab_rows)
        self.slab_size = self.h * self.v * self.slab_pitch

    def _pitch(self, size: int) -> int:
        return size

    def _slab_pitch(self, rows: int) -> int:
        """From one pair (h, v) to the next. Neighbouring threads write to neighbouring v, which should not collide."""
        size = self.N * rows * self.padded_ahead
        return size + self.padded_ahead * (size * self.writer.dtype.itemsize % _BANKS_BYTES == 0)

    def _padded_terms(self, count: int) -> np.ndarray:
        """The line of the right factor for each term of a padded sum. Any line will do for the padding."""
        return np.minimum(np.arange(self.writer.padded(count)), count - 1)

    def spread(self) -> int:
        number = self._spread(self.slab_rows, self.slab_pitch, self._padded_terms(self.m_s))
        self.writer.slabs[number] = Slabs(self.m_t // self.slab_rows, self.slab_rows * self.h * self.padded_m_s)
        return number

    def absorb(self) -> int:
        """A block of the site meets all sectors a' of a slab in one product. The sector of O then shifts modulo N."""
        writer, piece = self.writer, self.writer.piece
        packed = packing(self.layout, self.side, self.direction, piece)
        into, out, longest = packed.into, packed.out, int(packed.depths.max())
        beta = self.side * self.c_ahead[out.horizontal] % self.N
        rows = beta * self.opened_sector + out.vertical * self.m_t * self.row_pitch + out.horizontal * self.padded_ahead
        columns = offsets((self.N, self.opened_sector), (self.slab_rows, self.row_pitch))
        lines = (into.horizontal * self.v + into.vertical) * self.slab_pitch
        heights, height_of_group = np.unique(out.sizes, return_inverse=True)
        terms = heights[:, None, None] * offsets((longest // piece, piece))[:, None] + np.arange(piece)
        first = writer.in_parts(
            (packed.size, self.slab_size, 2 * self.opened_size),
            is_dot=False,
            sectors=1,
            rows=out.sizes,
            cols=len(columns) * self.padded_ahead // piece,
            depth=packed.depths,
            a_rows=writer.table_per_state(packed.starts[:, out.group] + out.rank * piece) + out.starts,
            a_depth=writer.table(terms) + height_of_group * longest,
            b_lines=writer.table(np.append(lines, [0] * piece)) + packed.first_in,
            c_rows=writer.table(rows) + out.starts,
            c_cols=writer.table(columns[:, None] + writer.pieces(self.padded_ahead)),
        )
        slabs = Slabs(self.m_t // self.slab_rows, self.slab_rows * self.row_pitch, self.opened_size)
        for state, (start, depths) in enumerate(zip(packed.starts[:, 0], packed.depths)):
            writer.slabs[first + state], writer.a_ranges[first + state] = slabs, (start, depths @ out.sizes)
        return first

    def close(self) -> int:
        lines = self._opened_rows.reshape(self.w, self.m_t)[:, self._padded_terms(self.m_t)]
        return self._close(offsets((self.target_row, 1)), lines.ravel())

    def slope(self) -> int:
        """It needs the whole spread, so the product before the first slope makes that."""
        self._spread(self.m_t, self.pair_pitch, self._padded_terms(self.m_s))
        return super().slope()
