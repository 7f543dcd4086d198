"""Windows over a made-up local energy, whose autocovariance is known."""

import numpy as np
import pytest
import scipy.signal

from agpeps.estimates.windows import Windows

DT, MEMORY = 0.05, 0.7


def energies(walkers, sweeps, seed, memory=MEMORY):
    """Of mean 0 and variance 1."""
    noise = np.random.default_rng(seed).normal(scale=np.sqrt(1 - memory**2), size=(walkers, sweeps + 50))
    return scipy.signal.lfilter([1], [1, -memory], noise)[:, 50:]


def curve(values, steps):
    """To tau = 0.8, in rounds of 4 DT."""
    windows = Windows.empty(4, steps, 4 * DT / steps, len(values), 1, 0)
    for sweep in values.T:
        windows.add(sweep, np.zeros((len(values), 1), np.int8), np.zeros((0, 1)))
    return windows.curve(5)


def both(walkers, rounds):
    """The local energies of fine and of coarse walkers."""
    return energies(walkers, 4 * rounds, 1), energies(walkers, rounds, 2, MEMORY**4)


def test_walkers_that_agree_by_chance_keep_the_error_that_the_fall_calls_for():
    fine, coarse = (own - own.mean(axis=1, keepdims=True) for own in both(16, 1000))
    points, spectrum = curve(fine, 4), DT * (1 + MEMORY) / (1 - MEMORY)
    start, due = points[0], np.sqrt(spectrum / (DT * fine.size))
    for point in points:
        assert point.energy.error() < 0.6 * due
        assert point.energy_error(variance=1) == pytest.approx(due * np.sqrt(1 + spectrum * point.tau), rel=0.1)
    assert start.energy.error() < 0.2 * due
    assert start.energy_error(variance=1) == pytest.approx(due, rel=0.1)
    assert start.pooled(curve(coarse, 1)[0]).energy_error(variance=1) == pytest.approx(0.72 * due, rel=0.1)


def test_pooling_keeps_the_mean_and_lowers_the_scatter_to_its_floor():
    fine, coarse = (curve(own, steps)[-1] for own, steps in zip(both(2000, 200), (4, 1)))
    pooled = fine.pooled(coarse)
    exact = -DT * np.trapezoid(MEMORY ** np.arange(17))
    assert abs(pooled.energy.mean() - exact) < 4 * pooled.energy.error() < 4 * 0.85 * fine.energy.error()
    for point in fine, pooled, fine.less_control():
        agreed = point._replace(energy=point.energy._replace(means=0 * point.energy.means))
        assert 0.85 < agreed.energy_error(variance=0) / point.energy.error() < 1.1


def test_one_wild_energy_of_a_coarse_walker_hardly_moves_the_result():
    fine, coarse = both(16, 100)
    point = curve(fine, 4)[-1]
    before = point.pooled(curve(coarse, 1)[0]).energy
    coarse[3, 50] = 1000
    assert 0 < point.pooled(curve(coarse, 1)[0]).energy.mean() - before.mean() < 0.2 * before.error()


@pytest.mark.parametrize("rounds", [5, 6, 9, 23, 70])
def test_few_walkers_are_cut_alike_at_both_time_steps(rounds):
    fine, coarse = (curve(own, steps)[0] for own, steps in zip(both(3, rounds), (4, 1)))
    np.testing.assert_allclose(fine.energy.shares, coarse.control.shares)
