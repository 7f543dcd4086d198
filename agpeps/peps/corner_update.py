"""One gate on two diagonal neighbours, through a site between them, in O(D^5).

    A --- B         1. The R of A moves into B, and brings A's physical leg along.
          |         2. The gate now acts on the bond from B to C, which is updated as any other.
          C         3. That leg goes back to A, and the bond from A to B is cut to D again.

Nothing is cut in step 1, so this is the usual pair of SVDs of the three-site tensor.
"""

from typing import NamedTuple

import numpy as np

from agpeps.grassmann.contract import tensordot
from agpeps.grassmann.tensor import GrassmannTensor
from agpeps.peps.bond_update import Reduced, expand, reduce_site, truncate, update_bond


class End(NamedTuple):
    """An outer site, reduced towards the middle one."""

    site: Reduced
    weights: np.ndarray
    """Of its bond with the middle."""
    earlier: bool
    """Whether it comes before the middle in the lattice, so that its end of the bond is the dual one."""


def update_corner(
    carried: End, middle: GrassmannTensor, other: End, gate: GrassmannTensor, D: int
) -> tuple[tuple[GrassmannTensor, GrassmannTensor, GrassmannTensor], tuple[np.ndarray, np.ndarray]]:
    """Return the three sites, with their legs in the order in which they came, and the weights of the two bonds.

    `middle` has the legs [p, x, y, bond to `carried`, bond to `other`], and the weights of x and y in it. The first
    site of `gate` is `carried`.
    """
    joined = tensordot(middle, carried.site.r.scale(2, carried.weights), (3, 2))  # [p, x, y, bond, k, carried p]
    host = reduce_site(joined, (0, 1, 2, 4, 5, 3))
    if other.earlier:
        far, joined, far_weights = update_bond(other.site, host, other.weights, gate.transpose((1, 0, 3, 2)), D)
    else:
        joined, far, far_weights = update_bond(host, other.site, other.weights, gate, D)
    host = reduce_site(joined.scale(5, far_weights), (0, 1, 2, 5, 3, 4))  # its R is [j | k, carried p]
    if carried.earlier:
        u, weights, vh = truncate(host.r, (1, 2, 0), 2, D)
        near, middle = expand(carried.site, u, (0, 1, 2)), expand(host, vh, (1, 0))
    else:
        u, weights, vh = truncate(host.r, (0, 2, 1), 1, D)
        near, middle = expand(carried.site, vh, (2, 1, 0)), expand(host, u, (0, 1))
    return (near, middle.scale(3, 1 / far_weights).transpose((0, 1, 2, 4, 3)), far), (weights, far_weights)
