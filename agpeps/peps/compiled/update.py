"""One gate on one bond, step for step as in `agpeps.peps.bond_update`."""

import logging

import numpy as np

from agpeps.arrays.cache import table_cache
from agpeps.grassmann.tensor import GrassmannTensor
from agpeps.peps import bond_update
from agpeps.peps.bond_update import BondEnd, Updated
from agpeps.peps.compiled.pair import gated_pair
from agpeps.peps.compiled.reduction import Reduced, expand, reduce_site
from agpeps.peps.compiled.site import packed, transposed
from agpeps.peps.compiled.truncation import truncate

log = logging.getLogger("agpeps")


def apply_gate(first: BondEnd, second: BondEnd, weights: np.ndarray, gate: GrassmannTensor, D: int) -> Updated:
    """A bond that cannot be finished here goes to the portable form, which has safer routines and names the errors."""
    try:
        if updated := _updated(first, second, weights, _dense(gate), D):
            return updated
    except np.linalg.LinAlgError:
        log.warning("a decomposition did not converge; it was repeated with a slower, safer routine")
    with gate.backend.working():
        return bond_update.apply_gate(first, second, weights, gate, D)


def _updated(first: BondEnd, second: BondEnd, weights: np.ndarray, gate: np.ndarray, D: int) -> Updated | None:
    left, right = _reduced(first, gate), _reduced(second, gate)
    if left is None or right is None:
        return None
    factors = truncate(*gated_pair(left, right, weights, gate), len(gate), D, bond_update.CUTOFF)
    if factors is None:
        return None
    return expand(left, factors.left, -factors.charges), expand(right, factors.right, factors.charges), factors.weights


def _reduced(end: BondEnd, gate: np.ndarray) -> Reduced | None:
    site = transposed(packed(end.site) if isinstance(end.site, GrassmannTensor) else end.site, end.order)
    if site.data.dtype != gate.dtype or gate.dtype.char not in "dD" or len(site.legs[3]) != len(gate):
        return None
    return reduce_site(site, end.environment, bond_update.SHIFT)


@table_cache
def _dense(gate: GrassmannTensor) -> np.ndarray:
    return np.array(gate.to_dense())
