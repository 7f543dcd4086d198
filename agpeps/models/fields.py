"""Values per site, such as chemical potentials and pinning fields."""

from typing import Any

import numpy as np

from agpeps import limits
from agpeps.arrays.registry import to_host
from agpeps.errors import InputError
from agpeps.models.lattice import Lattice

Field = float | list[list[float]]


def field(value: Any) -> Field:
    """Check a number or a table [row][col] of numbers, and return a copy in plain Python."""
    expected = "expected a number, or a table [row][col] of numbers with rows of equal length"
    try:
        array = to_host(value)
    except (ValueError, TypeError):
        raise ValueError(expected) from None
    if array.dtype.kind not in "iuf" or array.ndim not in (0, 2):
        raise ValueError(expected)
    bad = ~(np.abs(array) <= limits.COUPLING)
    if bad.any():
        place = "".join(f"[{index}]" for index in np.argwhere(bad)[0])
        found = f", but {place} is {array[bad][0]}" if place else ""
        raise ValueError(f"expected finite numbers of size at most {limits.COUPLING:g}{found}")
    return array.astype(float).tolist()


def per_site(name: str, value: Field, lattice: Lattice) -> np.ndarray:
    """Return a checked field as one value per site."""
    shape = np.shape(value)
    if shape and shape != lattice:
        raise InputError(
            f"{name} has shape {shape[0]}x{shape[1]}: "
            f"expected a number, or {lattice.rows} rows of {lattice.cols} values"
        )
    return np.broadcast_to(value, lattice).astype(float).ravel()
