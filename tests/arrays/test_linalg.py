import itertools

import pytest
from support import entangled

import agpeps


def test_a_run_whose_fast_svd_fails_once_gives_the_same_result(quick_backend, monkeypatch, caplog):
    state, model = entangled(3, 3, 4, 3, 4)
    options = {"samples": 4, "walkers": 4, "warmup": 0, "seed": 1, "threads": 1, "chi": 2, "precision": "double"}
    options |= {"compression": "svd", "backend": quick_backend.name, "device": quick_backend.device}
    expected = agpeps.measure(state, model, **options)
    fast, calls = quick_backend.xp.linalg.svd, itertools.count()

    def flaky(matrices, **rest):
        """It fails for a boundary of the local energy, after those of the start and of the sweep."""
        if next(calls) == 11:
            raise quick_backend.linalg_errors[0]("SVD did not converge")
        return fast(matrices, **rest)

    monkeypatch.setattr(quick_backend.xp.linalg, "svd", flaky)
    found = agpeps.measure(state, model, **options)
    assert caplog.text.count("repeated with a slower, safer routine") == 1
    assert found.energy == pytest.approx(expected.energy, abs=1e-10)
    assert found.truncation_error == pytest.approx(expected.truncation_error, abs=1e-10)
