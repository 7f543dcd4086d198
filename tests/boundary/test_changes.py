"""Changes fill the batches of a GPU, however few the walkers."""

import numpy as np
import strictgpu
from support import random_state

import agpeps
from agpeps.api.state import peps_of
from agpeps.arrays.registry import get_backend
from agpeps.boundary.grid import Accuracy
from agpeps.estimates.observing import Observer
from agpeps.models.observables import observables
from agpeps.sampling.sampler import Sampler


def test_a_gpu_takes_many_changes_of_each_walker_at_once():
    model = agpeps.Spinless(3, 4, electrons=6)
    peps, backend = peps_of(random_state(model, 3)), get_backend("strictgpu")
    configurations = np.array([[1, 0] * 6, [0, 1, 1, 0] * 3])
    observer = Observer(model, observables(model, ["green"], (0, 0)), complex_=False)
    arguments = configurations, observer.strings, 2 * observer.quantities
    expected, launches = Sampler(peps, model, Accuracy(12)).observe(*arguments), {}
    assert np.count_nonzero(expected) > 50
    with backend.scope():
        sampler = Sampler(peps.to(backend), model, Accuracy(12))
        for sampler.batch in (1 << 20, 6, 2):
            before = strictgpu.counts["launches"]
            np.testing.assert_allclose(sampler.observe(*arguments), expected, atol=1e-9)
            launches[sampler.batch] = strictgpu.counts["launches"] - before
    assert launches[1 << 20] < launches[6] < launches[2] > 3 * launches[1 << 20]
