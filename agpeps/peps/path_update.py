"""One gate on two distant sites, through a path of sites between them, in O(D^5) for each.

    A --- B --- C       1. The R of A moves into B, and brings A's physical leg along. So on, up to C.
                |       2. The gate now acts on the bond from C to E, which is updated as any other.
                E       3. That leg goes back to A, and each bond that it passes is cut to D again.

Nothing is cut in step 1, so this is the usual row of SVDs of the whole path's tensor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agpeps.grassmann.contract import tensordot
from agpeps.grassmann.tensor import GrassmannTensor
from agpeps.peps.bond_update import Reduced, expand, reduce_site, truncate, update_bond


class Link(NamedTuple):
    """A bond of the path."""

    weights: np.ndarray
    rising: bool
    """Whether the path enters it from the earlier site in the lattice, whose end of the bond is the dual one."""


def update_path(
    first: Reduced,
    middles: Sequence[GrassmannTensor],
    last: Reduced,
    links: Sequence[Link],
    gate: GrassmannTensor,
    D: int,
) -> tuple[list[GrassmannTensor], list[np.ndarray]]:
    """Return the sites of the path, with their legs in the order in which they came, and the weights of its bonds.

    The two ends are reduced towards the path. Each of `middles` has the legs [p, x, y, bond before, bond after], and
    the weights of x and y in it. The first site of `gate` is `first`.
    """
    hosts = [first]
    for middle, link in zip(middles, links):
        joined = tensordot(middle, hosts[-1].r.scale(2, link.weights), (3, 2))  # [p, x, y, bond, k, carried p]
        hosts.append(reduce_site(joined, (0, 1, 2, 4, 5, 3)))
    if links[-1].rising:
        joined, far, values = update_bond(hosts.pop(), last, links[-1].weights, gate, D)
    else:
        far, joined, values = update_bond(last, hosts.pop(), links[-1].weights, gate.transpose((1, 0, 3, 2)), D)
    sites, weights = [far], [values]
    for before, link in zip(reversed(hosts), reversed(links[:-1])):
        host = reduce_site(joined.scale(5, weights[-1]), (0, 1, 2, 5, 3, 4))  # its R is [j | k, carried p]
        if link.rising:
            u, values, vh = truncate(host.r, (1, 2, 0), 2, D)
            joined, middle = expand(before, u, (0, 1, 2)), expand(host, vh, (1, 0))
        else:
            u, values, vh = truncate(host.r, (0, 2, 1), 1, D)
            joined, middle = expand(before, vh, (2, 1, 0)), expand(host, u, (0, 1))
        sites.append(middle.scale(3, 1 / weights[-1]).transpose((0, 1, 2, 4, 3)))
        weights.append(values)
    return [joined, *reversed(sites)], weights[::-1]
