"""The bond update for NumPy, compiled with Numba. `agpeps.peps.bond_update` is its portable form, and its judge."""
