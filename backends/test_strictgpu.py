"""What can be shown about the CuPy backend without a GPU."""

import functools
import inspect
import re

import autoray
import cupy
import numpy as np
import pytest
import strictgpu
from support import amplitudes, disordered, random_state, updated

import agpeps
from agpeps.api.state import peps_of
from agpeps.arrays.registry import get_backend
from agpeps.boundary.grid import Accuracy
from agpeps.peps.starts import pattern_configuration
from agpeps.sampling.sampler import Sampler, Sweeps


def test_the_stand_in_is_strict():
    array = strictgpu.asarray(np.ones((2, 2)))
    mistakes = [
        lambda: np.asarray(array),
        lambda: float(array[0, 0]),
        lambda: bool(array[0, 0] > 0),
        lambda: array + np.ones(2),
        lambda: np.ones((2, 2)) @ array,
        lambda: strictgpu.take(array, np.arange(2), axis=0),
        lambda: array[[0]],
        lambda: strictgpu.sum(np.ones(2)),
    ]
    for mistake in mistakes:
        with pytest.raises(TypeError):
            mistake()


@pytest.mark.parametrize("side", [3, 6])
def test_transfers_per_sweep_do_not_grow_with_the_lattice(side):
    state, model = updated(side, side, side**2 // 2, side**2 // 2 - 1, 5)
    sampler = Sampler(peps_of(state.to("strictgpu")), model, Accuracy(10, "single"))
    start = np.tile(pattern_configuration(model, "neel"), (4, 1))
    sampler.run(start, 0, Sweeps(1, 0, 1, derivatives=True))  # uploads the tables
    strictgpu.counts.clear()
    samples = sampler.run(start, 0, Sweeps(1, 1, 3, derivatives=True))
    assert isinstance(samples.derivatives, strictgpu.ndarray)
    assert 0 < strictgpu.counts["uploads"] <= 2 + 3 * 3
    assert 0 < strictgpu.counts["downloads"] <= 1 + 3 * 4
    assert strictgpu.counts["looped"] == 0


def test_batches_follow_free_memory_and_change_no_result(monkeypatch):
    state, model = updated(3, 3, 4, 3, 4)
    found = []
    for free in (1 << 30, 1 << 19):
        monkeypatch.setattr(get_backend("strictgpu"), "free_bytes", lambda free=free: free)
        monkeypatch.setattr("agpeps.api.call.require_memory", lambda *_: None)
        strictgpu.counts.clear()
        result = agpeps.measure(state, model, samples=32, warmup=1, seed=1, precision="double", backend="strictgpu")
        found.append((result.energy_per_site, strictgpu.counts["calls"]))
    assert found[0][0] == pytest.approx(found[1][0], abs=1e-12)
    assert found[1][1] > 2 * found[0][1]


def test_a_solver_that_fails_silently_is_noticed(monkeypatch, caplog):
    state, model = updated(2, 3, 3, 2, 4)
    namespace = get_backend("strictgpu").xp.linalg
    monkeypatch.setattr(namespace, "eigh", lambda gram: tuple(part * np.nan for part in strictgpu.linalg.eigh(gram)))
    again = agpeps.simple_update(model, 4, start="neel", dt=0.15, sweeps=16, tol=0, backend="strictgpu")
    np.testing.assert_allclose(again.to("numpy").wavefunction(), state.wavefunction(), atol=1e-9)
    assert "did not converge" in caplog.text
    monkeypatch.setattr(namespace, "cholesky", lambda gram: gram * np.nan)
    with pytest.raises(agpeps.NumericalError):
        agpeps.measure(*updated(3, 3, 4, 3, 4), samples=16, warmup=1, backend="strictgpu")


def test_every_call_binds_against_the_real_cupy(tmp_path):
    model = disordered(3, 3, 4, 3)
    options = {"seed": 1, "walkers": 4, "warmup": 1}
    state = agpeps.simple_update(model, 3, start=random_state(model, 3, complex_=True), sweeps=4, backend="strictgpu")
    for method in ({"solver": "cg"}, {"solver": "minsr"}, {"method": "sgd"}):
        state = agpeps.optimize(state, model, steps=1, samples=8, **options, **method)
    agpeps.measure(state, model, samples=8, compression="svd", **options)
    assert amplitudes(state, agpeps.sample(state, model, samples=2, **options)).all()
    state.save(tmp_path / "state.h5")
    assert len(strictgpu.calls) > 25
    for name, count, keywords in sorted(strictgpu.calls):
        real = functools.reduce(getattr, name.split("."), cupy)
        if name.split(".")[0] not in ("ndarray", "cuda", "get_default_memory_pool", "asarray"):
            resolved = autoray.get_lib_fn("cupy", name)
            assert getattr(resolved, "__wrapped__", resolved) is real, name
        if isinstance(real, cupy.ufunc):
            assert (count, keywords) == (real.nin, ()), name
        else:
            signature(real).bind(*range(count), **dict.fromkeys(keywords))


def signature(function):
    """Compiled functions carry their signature in the first line of their docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        arguments = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1].split(", ")
        plain = ", ".join(re.sub(r"=.*", "=None", argument).split()[-1] for argument in arguments if argument)
        return inspect.signature(eval(f"lambda {plain}: None"))
