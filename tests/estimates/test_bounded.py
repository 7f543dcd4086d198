"""The estimator with bounded tails, against sums over all configurations."""

import itertools

import numpy as np
import pytest
import relatives
from support import disordered, random_state, standing, updated

import agpeps
from agpeps.boundary.grid import Accuracy
from agpeps.estimates.estimators import Estimators
from agpeps.sampling.sampler import Samples


@pytest.mark.parametrize("flux", [0, 0.2])
def test_the_full_sum_of_bounded_energies_is_the_energy(flux):
    model = agpeps.Hubbard(2, 3, up=2, down=2, U=4, t2=0.4, flux=flux)
    state, configs = random_state(model, 3, complex_=bool(flux)), relatives.Fock(2, 3, range(4), 2, 2).configs
    state = state.with_parameters(state.parameters() * abs(state.parameters()))  # for more large ratios
    psi = state.wavefunction()[tuple(configs.reshape(-1, 6).T)]
    samples = standing(state, model, configs[psi != 0], Accuracy(64))
    shares = abs(psi[psi != 0]) ** 2 / np.vdot(psi, psi).real
    plain, bounded = samples.energies[:, 0], samples.bounded_energies[:, 0]
    assert shares @ bounded.real == pytest.approx(shares @ plain.real, abs=1e-10)
    assert shares @ abs(bounded - plain) > 0.01  # they do differ
    assert abs(bounded).max() < 0.2 * abs(plain).max()


def test_the_choice_of_the_estimator_adds_no_bias():
    """All outcomes of three walkers with two samples each. Choosing by a walker's own samples would fail this."""
    chances, plain, bounded = np.array([0.5, 0.4, 0.1]), np.array([1.0, 1.25, -10.0]), np.array([1.0, -1.0, -1.0])
    estimators, mean, used = Estimators(agpeps.Heisenberg(1, 2), (0, 0), bounded=True), 0.0, set()
    for outcome in itertools.product(range(3), repeat=6):
        drawn, sums = np.reshape(outcome, (3, 2)), estimators.empty(3)
        places, logs = np.zeros((3, 2, 2), np.int8), np.zeros((3, 2, 2))
        estimators.add(sums, Samples(places, plain[drawn], bounded[drawn], logs, np.zeros((3, 2), int), None))
        mean += chances[drawn].prod() * estimators.energy(sums).mean
        used |= set(estimators._bounds(sums).tolist())
    assert used == {True, False}
    assert mean == pytest.approx(0, abs=1e-12)
    assert chances @ plain == pytest.approx(chances @ bounded) == pytest.approx(0)


@pytest.mark.parametrize(("gap", "outlier", "estimator"), [(0.03, 400.0, "bounded"), (0.005, 0.0, "plain")])
def test_after_a_rough_cut_the_first_outlier_does_not_spoil_the_run(gap, outlier, estimator):
    """The numbers are those of 12x16 at D = 16, whose bounded energies have 1.4 times the variance."""
    estimators, rng = Estimators(agpeps.Heisenberg(1, 2), (0, 0), bounded=True), np.random.default_rng(1)
    plain, sums = rng.normal(0, 2.4, (24, 200)), estimators.empty(24)
    bounded, logs = plain + rng.normal(0, 1.5, plain.shape), np.broadcast_to([0, gap], (24, 200, 2))
    plain[3, 100] += outlier
    estimators.add(sums, Samples(np.zeros((24, 200, 2), np.int8), plain, bounded, logs, np.zeros((24, 2), int), None))
    assert estimators.energy(sums).mean == pytest.approx({"plain": plain, "bounded": bounded}[estimator].mean() / 2)


def test_near_an_eigenstate_the_plain_energy_is_kept():
    model = disordered(1, 4, 2, 2, U=40.0)
    near = agpeps.measure(agpeps.simple_update(model, 16, start="neel"), model, samples=2000, seed=1)
    assert (near.estimator, near.energy_per_site) == ("plain", near.plain_energy_per_site)
    far = agpeps.measure(*updated(3, 3, 4, 3, 4), samples=2000, seed=1)
    assert far.estimator == "bounded"
    assert 0 < abs(far.energy_per_site - far.plain_energy_per_site) < 4 * far.plain_energy_per_site_error
