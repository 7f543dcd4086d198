"""A row's programs and the places of its elements, on the device. They outlive a state's elements."""

from itertools import accumulate, product
from typing import Any, NamedTuple

import numpy as np

from agpeps.arrays.backend import Array, Backend
from agpeps.arrays.cache import table_cache
from agpeps.arrays.cuda import most_shared_bytes
from agpeps.errors import InputError
from agpeps.kernels.compiled import programs
from agpeps.kernels.compiled.blocks import parameter_states
from agpeps.kernels.compiled.programs import Room, Structure
from agpeps.kernels.compiled.records import PIECE_BYTES
from agpeps.kernels.cuda.bands import BandedProgram, Tiling
from agpeps.kernels.cuda.occupancy import QUEUED_TURNS, Shares, shared_part
from agpeps.kernels.cuda.source import FACE, HEADER, SUMS_BYTES
from agpeps.kernels.cuda.tables import packed_places, packing
from agpeps.kernels.row import Sizes
from agpeps.kernels.sites import BOTTOM, LEFTWARDS, RIGHTWARDS, TOP

_LINE_BYTES = 128
_KINDS_OF_STEP = tuple(product((TOP, BOTTOM), (RIGHTWARDS, LEFTWARDS)))


class DeviceProgram(NamedTuple):
    tables: Array
    """The header, the program's tables, and all its records."""
    constants: Array
    scratch_size: int
    """Of one walker."""
    shared_bytes: int
    shares: Shares


@table_cache
def joining(
    backend: Backend, row: Structure, side: int, source: Sizes, target: Sizes, whole: bool
) -> tuple[DeviceProgram, tuple[int, int], np.ndarray]:
    """For `join_row`. With it come the `lengths` and the `metric_places` of `compiled.programs.Joining`."""
    written, room, lengths, metric_places = programs.joining.__wrapped__(row, side, source, target, whole)  # type: ignore[attr-defined]
    room = room._replace(spread=0, wide=2 * room.wide)
    return _uploaded(backend, row, written, None if whole else side, room, 0), lengths, metric_places


@table_cache
def strip(
    backend: Backend, row: Structure, top: Sizes, bottom: Sizes, bonds: bool, derivatives: bool
) -> tuple[DeviceProgram, list[int]]:
    """For the kernels of a strip. With it comes where each site's derivatives start, and where the last ones end."""
    written, room = programs.strip.__wrapped__(row, top, bottom, bonds, derivatives)  # type: ignore[attr-defined]
    room = room._replace(spread=room.spread * derivatives, wide=len(row.layouts) + 1)
    starts = list(accumulate(written.program.rightwards["slice_size"].tolist(), initial=0))
    return _uploaded(backend, row, written, BOTTOM, room, 5), starts


def _shared_needs(written: BandedProgram, threads: int, piece: int) -> list[int]:
    """For each level of `Shares`, the most bytes that any user of a `Desk` takes."""
    products, faces = written.products, np.concatenate([written.program.rightwards, written.program.leftwards])
    item = PIECE_BYTES // written.program.products["piece"]
    plan, (a, b, c) = 4 * products["plan_size"], (item * products[f"{name}_size"] for name in "abc")
    absorbs = products["c_period"] > 0
    spreads = (products["slabs"] > 0) & ~absorbs
    grams, mixes = (faces[name][faces["gram"] > 0] for name in ("gram", "mix"))
    # A face that lacks a product names the first, which can only add to the need.
    copying = np.concatenate([faces["turn"], faces["reopen"]])
    queueing = np.concatenate([faces["close"], faces["see"], np.maximum(faces["slope"] - 1, 0)])
    queue = QUEUED_TURNS * piece * threads * PIECE_BYTES

    def most(sizes: np.ndarray) -> int:
        return int(sizes.max(initial=0))

    added_by_level = [
        [0, most(c[spreads]), most(plan[spreads]) + most((plan + a)[absorbs]), most(b[spreads]), most(a[spreads])],
        [0, most(c[grams]), most(plan[grams] + plan[mixes]), most(2 * a[grams]), 0],
        [0, 0, max(most(plan), most((plan + a)[copying]), most((plan + a)[queueing]) + queue), 0, 0],
    ]
    return [SUMS_BYTES + int(need) for need in np.cumsum(added_by_level, axis=1).max(axis=0)]


def _uploaded(
    backend: Backend, row: Structure, written: BandedProgram, side: int | None, room: Room, more_environments: int
) -> DeviceProgram:
    """Its steps have their source on that `side`. With None it takes no steps, and reads the blocks of an edge."""
    assert isinstance(row.writer, Tiling)
    program, item, threads = written.program, np.dtype(row.dtype).itemsize, row.writer.threads
    needs, most = _shared_needs(written, threads, _piece(row)), most_shared_bytes(backend)
    allowed = min(max(shared_part(most, threads), needs[Shares.SLABS]), most)  # A slab is worth fewer blocks at once.
    shares = max(level for level in Shares if needs[level] <= allowed)
    header = np.zeros(1, HEADER)
    header["N"], header["cols"] = program.N, len(row.layouts)

    def in_lines(size: int) -> int:
        return -(-size * item // _LINE_BYTES) * _LINE_BYTES // item

    header["environment_size"], header["tensor_size"] = slots = in_lines(room.environment), in_lines(room.tensor)
    spaces = {
        "opened": room.opened,
        "spare": max(room.spread, 0 if shares else needs[Shares.SLABS] // item),
        "wide": room.wide * 8 // item,
        "environments": slots[0] * (len(row.layouts) + more_environments),
        "tensors": 2 * slots[1],
    }
    *starts, scratch_size = accumulate(map(in_lines, spaces.values()), initial=0)
    if scratch_size >= 2**31:
        raise InputError("one step over a site would hold over 2^31 numbers: lower chi or D")
    header[[*spaces, "scratch_size"]] = (*starts, scratch_size)

    faces = {RIGHTWARDS: program.rightwards.astype(FACE), LEFTWARDS: program.leftwards.astype(FACE)}
    for direction in faces if side else ():
        faces[direction]["blocks"] = _block_starts(row)[_KINDS_OF_STEP.index((side, direction))]
    return DeviceProgram(
        backend.upload(_with_records(header, written, faces)),
        backend.upload(program.constants),
        scratch_size,
        needs[shares],
        shares,
    )


def _with_records(header: np.ndarray, written: BandedProgram, faces: dict[int, np.ndarray]) -> np.ndarray:
    """All that a kernel reads as integers, in one array: the header, the tables, the plans and the other records."""
    tables = np.pad(written.program.tables, (0, -len(written.program.tables) % (_LINE_BYTES // 4)))
    records: list[Any] = [tables, written.plans, written.products, faces[RIGHTWARDS], faces[LEFTWARDS]]
    _, plans, *starts, _ = accumulate((array.nbytes // 4 for array in records), initial=0)
    written.products["plan"] += plans
    header[["products", "rightwards", "leftwards"]] = tuple(starts)
    whole = np.concatenate([array.view(np.int32) for array in records])
    whole[: HEADER.itemsize // 4] = header.view(np.int32)
    return whole


def _piece(row: Structure) -> int:
    return PIECE_BYTES // np.dtype(row.dtype).itemsize


def _block_starts(row: Structure) -> np.ndarray:
    """[kind of step, col]: where a site's packing starts among the row's blocks."""
    sizes = np.array([[packing(site, *kind, _piece(row)).size for site in row.layouts] for kind in _KINDS_OF_STEP])
    return np.cumsum(sizes).reshape(sizes.shape) - sizes


def _gather(backend: Backend, places: list[np.ndarray], length: int) -> Array:
    """Which of the row's parameters lies at each place, from the places [copy][parameter]. The others get the next."""
    table = np.full(max(length, 1), len(places[0]), np.int32)
    for copy in places:
        table[copy] = np.arange(len(copy))
    return backend.upload(table)


@table_cache
def block_gather(backend: Backend, row: Structure) -> Array:
    """For the packings of all sites and kinds of step."""
    starts, piece = _block_starts(row), _piece(row)
    places = [
        np.concatenate([start + packed_places(site, *kind, piece) for site, start in zip(row.layouts, of_kind)])
        for kind, of_kind in zip(_KINDS_OF_STEP, starts)
    ]
    return _gather(backend, places, starts[-1, -1] + packing(row.layouts[-1], *_KINDS_OF_STEP[-1], piece).size)


@table_cache
def edge_gather(backend: Backend, row: Structure, side: int, sizes: Sizes) -> Array:
    """For the targets of a boundary's first row."""
    places, length = programs.edge_places(row, side, sizes)
    return _gather(backend, [np.concatenate(places)], length)


@table_cache
def factor_gather(backend: Backend, row: Structure) -> Array:
    """For each of the row's parameters, the place of its factor in [col, state]."""
    states = row.layouts[0].shape[0]
    places = [col * states + parameter_states(site).astype(np.int32) for col, site in enumerate(row.layouts)]
    return backend.upload(np.concatenate(places))
