"""The text that is compiled: the records and constants that Python owns, and then the CUDA files in order."""

from functools import cache
from pathlib import Path

import numpy as np

from agpeps.arrays.backend import Backend
from agpeps.arrays.cuda import Kernel
from agpeps.kernels.compiled import records
from agpeps.kernels.cuda.bands import BAND, HEIGHTS, PRODUCT, record
from agpeps.kernels.cuda.occupancy import MOST_THREADS, QUEUED_TURNS, Shares
from agpeps.kernels.sites import TOP

FILES = "memory.cu", "products.cu", "step.cu", "fit.cu", "strip.cu"
REALS = {"float32": "float", "float64": "double"}

SUMS_BYTES = 8 * MOST_THREADS // 32
"""The shared memory in which a block adds up a number from each of its warps."""

FACE = record(" ".join(records.FACE.names or ()))
HEADER = record(
    "N cols "
    # Where the records start among the tables.
    "rightwards leftwards products "
    # Where each kind of space starts in a walker's scratch, and how large a slot is.
    "opened spare wide environments tensors environment_size tensor_size scratch_size"
)


def _struct(name: str, fields: np.dtype) -> str:
    members = (f"int {field}{''.join(f'[{n}]' for n in fields[field].shape)};" for field in fields.names or ())
    return f"struct alignas(16) {name} {{ {' '.join(members)} }};"


def source(dtype: str, shares: Shares) -> str:
    constants = {
        "TOP": TOP,
        "MOST_THREADS": MOST_THREADS,
        "QUEUED_TURNS": QUEUED_TURNS,
        "SUMS_BYTES": SUMS_BYTES,
        "HEIGHT_STEP": HEIGHTS[0],
        "TALLEST": HEIGHTS[-1],
        "SHARES": shares.value,
    }
    lines = [f"typedef {REALS[dtype]} Real;", *(f"const int {name} = {value};" for name, value in constants.items())]
    lines.append(f"enum {{ {', '.join(Shares.__members__)} }};")
    lines += _struct("Header", HEADER), _struct("Face", FACE), _struct("Product", PRODUCT), _struct("Band", BAND)
    lines += (f'#line 1 "{name}"\n{Path(__file__).with_name(name).read_text("utf-8")}' for name in FILES)
    return "\n".join(lines)


@cache
def kernel(backend: Backend, name: str, dtype: str, shares: Shares) -> Kernel:
    return Kernel(backend, source(dtype, shares), name)
