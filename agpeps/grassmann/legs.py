"""Charges and legs.

Every charge is one integer, so that all symmetries share the same arithmetic, and its lowest bit is its parity.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agpeps.errors import InputError, suggestion

_SPIN_UNIT = 1 << 32
SYMMETRIES = ("Z2", "U1", "U1U1")
NONE = "none"
"""The symmetry of a dense array: one block holds everything."""


def pack(number: Any, spin: Any) -> Any:
    """Join an electron number and twice its Sz into one U(1)xU(1) charge."""
    return number + spin * _SPIN_UNIT


def number_of(charge: Any) -> Any:
    return (charge + _SPIN_UNIT // 2) % _SPIN_UNIT - _SPIN_UNIT // 2


def spin_of(charge: Any) -> Any:
    return (charge + _SPIN_UNIT // 2) // _SPIN_UNIT


def reduced(symmetry: str, charge: Any) -> Any:
    """Return the part of a charge, or of an array of them, that `symmetry` conserves."""
    if symmetry == "U1U1":
        return charge
    if symmetry == "U1":
        return number_of(charge)
    if symmetry in ("Z2", NONE):
        return charge % (2 if symmetry == "Z2" else 1)
    raise InputError(f"symmetry = {symmetry!r}: {suggestion(str(symmetry), SYMMETRIES)}")


class Leg(NamedTuple):
    """The charge of each index of a leg, and its arrow.

    A plain leg carries a Grassmann variable (a ket, arrow in), and a dual leg its conjugate (a bra, arrow out).
    A fused leg remembers its `parts`.
    """

    charges: tuple[int, ...]
    dual: bool = False
    parts: tuple["Leg", ...] = ()

    @property
    def size(self) -> int:
        return len(self.charges)

    def flipped(self) -> "Leg":
        """The leg that this one can be contracted with."""
        return Leg(self.charges, not self.dual, tuple(part.flipped() for part in self.parts))

    def array(self) -> np.ndarray:
        return np.array(self.charges, dtype=np.int64)

    def inflow(self) -> np.ndarray:
        """What each index adds to the charge of a tensor."""
        return -self.array() if self.dual else self.array()


def make_leg(symmetry: str, charges: Any, *, dual: bool = False) -> Leg:
    """Build a leg from any integer charges. For "U1U1" they may be pairs (electrons, 2 Sz)."""
    values = np.asarray(charges, dtype=np.int64)
    if values.ndim == 2:
        values = pack(values[:, 0], values[:, 1])
    return Leg(tuple(reduced(symmetry, values).tolist()), bool(dual))


def outer_sum(vectors: Sequence[np.ndarray]) -> np.ndarray:
    """Return v0[i0] + v1[i1] + ... for all indices, flattened in row-major order."""
    total = np.zeros(1, np.int64)
    for vector in vectors:
        total = (total[:, None] + vector).ravel()
    return total
