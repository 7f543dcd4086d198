import numpy as np
import pytest
from support import disordered, random_state

import agpeps
from agpeps.arrays.registry import get_backend
from agpeps.optimisation import optimiser
from agpeps.optimisation.compiled_overlaps import compiled_overlaps
from agpeps.optimisation.overlaps import portable_overlaps


@pytest.mark.parametrize("form", [portable_overlaps, compiled_overlaps])
@pytest.mark.parametrize("height", [1, 5, 12])
@pytest.mark.parametrize("unit", [1, 1j])
def test_a_site_adds_to_the_product_of_two_samples_only_if_they_agree_there(form, height, unit):
    """No sample has the last local state, and at one site all have the same."""
    rng = np.random.default_rng(0)
    blocks = [rng.normal(size=(12, width, 2)) @ [1, unit] for width in (3, 70, 1)]
    states = [*rng.integers(3, size=(2, 12), dtype=np.int8), np.ones(12, np.int8)]
    expected = [
        [
            1 + sum(np.vdot(block[j], block[i]) for block, own in zip(blocks, states) if own[i] == own[j])
            for j in range(12)
        ]
        for i in range(height)
    ]
    found = form(get_backend(), np.ones((height, 12), blocks[0].dtype), zip(blocks, states), 4)
    np.testing.assert_allclose(found, expected, atol=1e-12)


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
