"""Windows over a made-up local energy, whose autocovariance is known."""

import numpy as np
import pytest
import scipy.signal

from agpeps.estimates.windows import Windows


def test_walkers_that_agree_by_chance_keep_the_error_that_the_fall_calls_for():
    walkers, sweeps, dt, memory = 16, 2000, 0.1, 0.5
    noise = np.random.default_rng(1).normal(scale=np.sqrt(1 - memory**2), size=(walkers, sweeps))
    energies = scipy.signal.lfilter([1], [1, -memory], noise)  # of variance 1
    energies -= energies.mean(axis=1, keepdims=True)
    windows = Windows.empty(np.array([0, 4, 8]), dt, walkers, 1, 0)
    for sweep in energies.T:
        windows.add(sweep, np.zeros((walkers, 1), np.int8), np.zeros((0, 1)))
    due = np.sqrt((1 + memory) / (1 - memory) / energies.size)
    for point in windows.curve(3):
        assert point.energy.error() < 0.6 * due
        assert point.energy_error(variance=1) == pytest.approx(due, rel=0.1)
