"""The records in which Python tells the compiled code what to do. All offsets and sizes count elements."""

from typing import NamedTuple

import numpy as np

PIECE_BYTES = 16
"""What a tile stores at one offset. The last axis of each array is padded with zeros to whole pieces."""

LINE_BYTES = 64
"""Of the cache."""


def _record(fields: str) -> np.dtype:
    return np.dtype([(name, np.int64) for name in fields.split()], align=True)


PART = _record("rows cols depth a_rows a_rows_step a_depth b_lines b_step c_rows c_rows_step c_cols c_cols_step")
"""One matrix product per sector s. After the three sizes, each field is where a table starts, or its step per sector.

    multiply:  C[c_rows[s, row] + c_cols[s, col] + j]
                 = sum over k < depth of A[a_rows[s, row] + a_depth[k]] B[s b_step + b_lines[k] + col piece + j],
               where `cols` counts pieces, and j runs over one piece.
    dot:       C[c_rows[s, row] + c_cols[s, col]]
                 = sum over k of A[a_rows[s, row] + k] B[s b_step + b_lines[col] + k],
               where k runs over `depth` pieces.
"""

PRODUCT = _record("is_dot in_pairs sectors piece first_part end_part a_size b_size c_size")
"""Some parts, and how long their arrays must be. With `in_pairs`, pieces are stored in pairs, which is faster."""

FACE = _record(
    # Products. `absorb` and `slope` are the first of one per local state.
    "spread absorb close see gram mix turn reopen slope "
    # Where a tensor starts: in a boundary, in a new boundary's two forms, and in the row's blocks.
    "source top by_left by_right blocks "
    # Where a vector starts: among the constants, the metrics and the tables, and in a row's derivatives.
    "source_signs target_signs sketch identity metric excess places derivatives "
    # Sizes. Those of tensors and environments are of one sector.
    "source_size target_size environment_size m_ahead slice_size"
)
"""A site as one kind of step sees it. A kind leaves at 0 what it does not use."""


class Program(NamedTuple):
    """All that depends on a row's structure, and not on its elements."""

    N: int
    rightwards: np.ndarray
    """A face per site."""
    leftwards: np.ndarray
    products: np.ndarray
    parts: np.ndarray
    tables: np.ndarray
    constants: np.ndarray
    """It starts with the environment beyond the row's ends."""


class Scratch(NamedTuple):
    """One thread's work space, which all walkers use in turn, so that it stays in the cache."""

    spreads: np.ndarray
    """[slot, :]: an environment times its source."""
    opened: np.ndarray
    """That times the site."""
    environments: np.ndarray
    """[slot, :]"""
    tensors: np.ndarray
    """[slot, :]: boundary tensors."""
    passed: np.ndarray
    """[cut, label or parity] of the sum of n - q left of each cut."""


class Fitting(NamedTuple):
    """What a fit needs beside its program."""

    side: int
    whole: bool
    """Whether this is the boundary's first row. Its `blocks` are then the targets themselves, one per local state."""
    blocks: np.ndarray
    metrics: np.ndarray
    wide: np.ndarray
    """[3, :]: scratch space in double precision."""


class Between(NamedTuple):
    """A row's blocks, and both forms [walker, :] of the boundaries on its two sides."""

    blocks: np.ndarray
    top_by_left: np.ndarray
    top_by_right: np.ndarray
    bottom_by_left: np.ndarray
    bottom_by_right: np.ndarray
