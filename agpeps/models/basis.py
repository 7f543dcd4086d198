"""The states of one site, and operators between them."""

from typing import NamedTuple

import numpy as np

from agpeps.errors import InputError
from agpeps.grassmann.legs import Leg, make_leg, pack


class Basis(NamedTuple):
    """The number of fermions and twice the Sz of each local state."""

    charges: tuple[int, ...]
    spins: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.charges)

    def packed(self) -> np.ndarray:
        """Each state's U(1)xU(1) charge."""
        return pack(np.array(self.charges, np.int64), np.array(self.spins, np.int64))

    def leg(self, symmetry: str) -> Leg:
        return make_leg(symmetry, self.packed())

    def product(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The matrix of `first` on one site times `second` on a later one, with the sign of passing the first site."""
        parity = np.array(self.charges) % 2
        second_is_odd = second[parity[:, None] != parity].any()
        return np.kron(first * (1 - 2 * parity) if second_is_odd else first, second)

    def best_configuration(self, scores: np.ndarray, electrons: int, spin: int) -> np.ndarray:
        """Choose a state per site with a high total of `scores[site, state]`, and the given totals of charge and 2 Sz.

        It starts from each site's best state, and makes the cheapest changes that bring the totals closer.
        """
        charges, spins = np.array(self.charges), np.array(self.spins)
        scores = scores.round(9)  # so that rounding decides no tie
        chosen = scores.argmax(axis=1)
        while True:
            charge_gap, spin_gap = electrons - charges[chosen].sum(), spin - spins[chosen].sum()
            if not (charge_gap or spin_gap):
                return chosen
            # The larger of the two gaps is the number of fermions that must still be added or removed.
            new_charge_gap = charge_gap - charges + charges[chosen, None]
            new_spin_gap = spin_gap - spins + spins[chosen, None]
            closer = np.maximum(abs(new_charge_gap), abs(new_spin_gap)) < max(abs(charge_gap), abs(spin_gap))
            if not closer.any():
                raise InputError(f"no configuration has {electrons} fermions and Sz = {spin / 2:g}")
            loss = (scores[np.arange(len(chosen)), chosen, None] - scores).round(8)
            site, state = np.unravel_index(np.where(closer, loss, np.inf).argmin(), loss.shape)
            chosen[site] = state


SPINFUL = Basis(charges=(0, 1, 1, 2), spins=(0, 1, -1, 0))
"""Empty, up, down, and both, which is c†(up) c†(down) on the empty state."""

ANNIHILATE_UP = np.array([[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]], dtype=float)
ANNIHILATE_DOWN = np.array([[0, 0, 1, 0], [0, 0, 0, -1], [0, 0, 0, 0], [0, 0, 0, 0]], dtype=float)
