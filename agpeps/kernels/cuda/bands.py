"""Cutting a program's products into *bands* of a few rows, and the records in which the CUDA source reads them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agpeps.kernels.compiled.records import PIECE_BYTES, Program
from agpeps.kernels.compiled.writer import Writer

HEIGHTS = np.array([4, 8, 12])
"""Of a band. A thread holds a piece for each row in its registers."""
_HEADER_ROOM = 16
"""The first entries of the tables are left to the header of the program."""
_TILE_COST = 4
"""What a tile costs beside its rows, in rows."""


def record(fields: str, *rows: str) -> np.dtype:
    """Of 32-bit integers, padded to whole pieces. The `rows` have an entry for each row of a band."""
    formats = dict.fromkeys(rows, f"{HEIGHTS[-1]}i4") | dict.fromkeys(fields.split(), "i4")
    size = sum(np.dtype(kind).itemsize for kind in formats.values())
    return np.dtype({"names": [*formats], "formats": [*formats.values()], "itemsize": size + -size % PIECE_BYTES})


BAND = record("depth a_term a_piece b_lines c_cols cols", "a_rows", "c_rows")
"""Some rows of one sector of a `compiled.records.PART`, with their offsets. A row that is missing has the c_row -1.

The terms of a row of A lie `a_term` apart, and its pieces `a_piece`. The tables `b_lines` and `c_cols` start at those
places in the plan.
"""

PRODUCT = record("plan plan_size bands cols inverse_cols height a_start a_size b_size c_size slabs slab_step c_period")
"""Its *plan* is its bands and then their tables, in one piece. It has `cols` tiles in each band, and `inverse_cols` is
2^31 over that, rounded up. `Slabs` explains the last three fields.
"""


class Slabs(NamedTuple):
    """How a product is repeated for each slab."""

    number: int
    step: int
    """Of the operand that holds all slabs."""
    c_period: int = 0
    """Offsets in C count modulo this, unless it is 0."""


@dataclass(frozen=True)
class Tiling:
    """How one walker's work is laid out on a card."""

    threads: int
    slab_bytes: int
    """What a slab may take, unless a single value of m_t needs more."""

    def __call__(self, N: int, dtype: str) -> "BandWriter":
        return BandWriter(N, dtype, self)


class BandedProgram(NamedTuple):
    program: Program
    products: np.ndarray
    """`plan` counts within the `plans`."""
    plans: np.ndarray


class BandWriter(Writer):
    def __init__(self, N: int, dtype: str, tiling: Tiling) -> None:
        super().__init__(N, dtype)
        self.tiling = tiling
        self.table(np.zeros(_HEADER_ROOM, np.int32))
        self.slabs: dict[int, Slabs] = {}
        """By the number of the product."""
        self.a_ranges: dict[int, tuple[int, int]] = {}
        """The start and the size of what a product reads of A, if that is not all."""

    def program(self, rightwards: np.ndarray, leftwards: np.ndarray) -> BandedProgram:  # type: ignore[override]
        program = super().program(rightwards, leftwards)
        products = np.zeros(len(program.products), PRODUCT)
        for name in ("a_size", "b_size", "c_size"):
            products[name] = program.products[name]
        for number, slabs in self.slabs.items():
            products[["slabs", "slab_step", "c_period"]][number] = slabs
        for number, a_range in self.a_ranges.items():
            products[["a_start", "a_size"]][number] = a_range
        plans = _cut(program, products, self.tiling.threads)
        return BandedProgram(program._replace(parts=program.parts[:0]), products, plans)


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.asarray(np.cumsum(sizes) - sizes)


def _counted(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With `counts` items for each owner: each item's owner, and its number there."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - _starts(counts)[owner]


def _matrices(program: Program) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The product, the sector and the part of each single matrix product that has a result.

    The deepest of a product come first, so that the threads of a warp have about the same work.
    """
    products = program.products
    parts = products["end_part"] - products["first_part"]
    product, number = _counted(parts * products["sectors"])
    sector, number = np.divmod(number, parts[product])
    part = program.parts[products["first_part"][product] + number]
    order = np.lexsort((-part["cols"], -part["depth"], product))
    order = order[part["cols"][order] > 0]
    return product[order], sector[order], part[order]


def _cut(program: Program, products: np.ndarray, threads: int) -> np.ndarray:
    """Return the plans, and enter them in the `products`."""
    (product, sector, part), tables = _matrices(program), program.tables
    is_dot, piece = program.products["is_dot"], program.products["piece"]
    count = _choose_heights(products, product, part, np.where(is_dot, piece, 1), threads)

    # The two tables of each matrix follow the bands of its product, and start on whole pieces.
    lengths = np.stack([np.where(is_dot[product], part["cols"], part["depth"]), part["cols"]], axis=1)
    padded = lengths + -lengths % (PIECE_BYTES // 4)
    band_room = products["bands"] * (BAND.itemsize // 4)
    table_room = np.bincount(product, padded.sum(axis=1), len(products)).astype(np.int64)
    products["plan_size"] = band_room + table_room
    products["plan"] = _starts(products["plan_size"])
    starts = _starts(padded.ravel()).reshape(-1, 2) + (band_room - _starts(table_room))[product, None]
    plans, plan_start = np.zeros(products["plan_size"].sum(), np.int32), products["plan"][product]
    matrix, entry = _counted(lengths[:, 0])
    b_lines = tables[part["b_lines"][matrix] + entry] + (sector * part["b_step"])[matrix]
    plans[(plan_start + starts[:, 0])[matrix] + entry] = b_lines
    matrix, entry = _counted(lengths[:, 1])
    c_cols = tables[(part["c_cols"] + sector * part["c_cols_step"])[matrix] + entry]
    plans[(plan_start + starts[:, 1])[matrix] + entry] = c_cols

    # A matrix's rows are dealt to its bands in turn, so that neighbouring threads read neighbouring rows.
    matrix, first_row = _counted(count)
    product, sector, part = product[matrix], sector[matrix], part[matrix]
    rows, last = first_row[:, None] + count[matrix, None] * np.arange(HEIGHTS[-1]), part["rows"][:, None] - 1
    bands = np.zeros(len(matrix), BAND)
    for name in ("a_rows", "c_rows"):
        bands[name] = tables[(part[name] + sector * part[f"{name}_step"])[:, None] + np.minimum(rows, last)]
    bands["a_rows"] -= products["a_start"][product, None]
    bands["c_rows"][rows > last] = -1
    for name, term in (("a_term", 1), ("a_piece", piece[product])):
        bands[name] = tables[part["a_depth"] + np.where(term < part["depth"], term, 0)]
    bands["depth"], bands["cols"], (bands["b_lines"], bands["c_cols"]) = part["depth"], part["cols"], starts[matrix].T
    product, entry = _counted(band_room)
    plans[products["plan"][product] + entry] = bands.view(np.int32)
    return plans


def _choose_heights(
    products: np.ndarray, product: np.ndarray, part: np.ndarray, sharers: np.ndarray, threads: int
) -> np.ndarray:
    """Give each product the height at which the block's threads finish it soonest, and return each matrix's bands.

    So many `sharers` work on one tile of each product.
    """
    np.maximum.at(products["cols"], product, -(-part["cols"] // sharers[product]))
    products["inverse_cols"] = (-(-(2**31) // np.maximum(products["cols"], 1, dtype=np.int64))).astype(np.int32)
    counts = -(-part["rows"] // HEIGHTS[:, None])
    totals = np.array([np.bincount(product, of_height, len(products)) for of_height in counts], np.int64)
    rounds = -(-totals * products["cols"] * sharers // threads)
    best = np.argmin(rounds * (HEIGHTS[:, None] + _TILE_COST), axis=0)
    products["height"], products["bands"] = HEIGHTS[best], np.choose(best, totals)
    return np.asarray(np.choose(best[product], counts))
