import numpy as np
import pytest
from support import disordered, random_state

import agpeps
from agpeps.optimisation import optimiser


@pytest.mark.parametrize("samples", [4, 7])
@pytest.mark.parametrize("solver", ["minsr", "cg"])
def test_identical_samples_and_no_shift_leave_the_state_as_it_was(monkeypatch, solver, samples):
    """Their centred energies and derivatives are rounding errors, whose ratio is not small."""
    model, walk = disordered(2, 3, 3, 2), optimiser.walk_soundly

    def standing(team, sampler, walkers, sweeps, **order):
        """The energies differ in their last digits, as they may between batches."""
        walkers, found = walk(team, sampler, walkers, 0, **order)
        noise = 1e-7 * np.random.default_rng(0).normal(size=found.energies.shape)
        return walkers, found._replace(energies=found.energies * (1 + noise))

    monkeypatch.setattr(optimiser, "walk_soundly", standing)
    for seed in range(2):
        state = random_state(model, 3, seed=seed)
        options = {"steps": 2, "samples": samples, "walkers": samples, "warmup": 0, "seed": 1, "threads": 1}
        after = agpeps.optimize(state, model, solver=solver, shift=0, **options)
        unmoved = agpeps.optimize(state, model, rate=1e-30, **options)
        np.testing.assert_allclose(after.parameters(), unmoved.parameters(), atol=1e-8)
