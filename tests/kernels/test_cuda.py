"""The CUDA form: compiled by NVRTC, and run on the CPU against the portable form."""

import os
from unittest import mock

import cuda_on_cpu
import numpy as np
import pytest
import strictgpu
from cupy.cuda import nvrtc
from hypothesis import given
from hypothesis import strategies as st
from support import disordered, entangled, random_state, updated
from test_forms import FOLDS, MODELS, assert_same_samples, ragged_peps, some_move

import agpeps
from agpeps.api.state import peps_of
from agpeps.arrays.cuda import OPTIONS
from agpeps.arrays.forms import SWITCH
from agpeps.arrays.libraries import CupyBackend
from agpeps.arrays.registry import get_backend
from agpeps.boundary import grid, self_check
from agpeps.boundary.grid import Accuracy
from agpeps.grassmann.symmetry import Symmetry
from agpeps.kernels import forms
from agpeps.kernels.cuda import bands, programs, row, source
from agpeps.kernels.cuda.occupancy import MOST_THREADS, Shares
from agpeps.kernels.portable.row import PortableRow
from agpeps.peps.starts import pattern_configuration
from agpeps.sampling.sampler import Sampler, Sweeps


@pytest.fixture(autouse=True)
def _cuda_form(monkeypatch):
    monkeypatch.setenv(SWITCH, "cuda")


def form_of(state, **accuracy):
    return type(Sampler(peps_of(state), None, Accuracy(8, **accuracy)).by_rows.rows[0])


@pytest.mark.parametrize(
    ("dtype", "shares", "target"),
    [
        ("float32", Shares.ALL, "sm_90"),
        ("float32", Shares.SITES, "compute_75"),
        ("float64", Shares.NOTHING, "compute_80"),
    ],
)
@pytest.mark.slow_for(target=["compute_75", "compute_80"])
def test_nvrtc_compiles_the_source(dtype, shares, target):
    program = nvrtc.createProgram(source.source(dtype, shares), "row.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*OPTIONS, f"-arch={target}"])
    finally:
        assert not nvrtc.getProgramLog(program).strip()
    code = nvrtc.getPTX(program).decode()
    assert all(f".entry {name}_row(" in code for name in ("join", "sweep", "hop", "measure"))


def compare_forms(model, peps, configuration, precision, sectors, tiling, order):
    start, found = np.tile(configuration, (2, 1)), []
    for backend, form in (("strictgpu", "cuda"), ("numpy", "portable")):
        with mock.patch.dict(os.environ, {SWITCH: form}):
            sampler = Sampler(peps.to(get_backend(backend)), model, Accuracy(1, precision))
            with (
                mock.patch.object(grid, "sectors_of", return_value=sectors),
                mock.patch.object(row, "tiling_for", return_value=tiling),
                sampler.backend.working(),
            ):
                samples = sampler.run(start, 0, order)
                derivatives = sampler.backend.download(samples.derivatives)
                found += samples._replace(derivatives=derivatives), sampler.amplitudes(start)
                assert isinstance(sampler.by_rows.rows[0], row.CudaRow if form == "cuda" else PortableRow)
    assert_same_samples(*found, precision)


@pytest.mark.parametrize("precision", ["double", "single"])
@given(
    name=st.sampled_from(sorted(MODELS)),
    shape=st.sampled_from([(4, 4), (4, 3), (3, 4), (2, 5), (1, 4), (3, 1), (2, 2)]),
    symmetry=st.sampled_from(sorted(FOLDS)),
    largest=st.integers(1, 9),
    m=st.integers(1, 13),
    threads=st.sampled_from([32, 64, 96]),
    slab_bytes=st.sampled_from([0, 5000, 100_000]),
    seed=st.integers(0, 10**6),
)
def test_it_gives_the_samples_of_the_portable_form(
    precision, name, shape, symmetry, largest, m, threads, slab_bytes, seed
):
    model, fold = MODELS[name](*shape), FOLDS[symmetry][seed % len(FOLDS[symmetry])]
    order = Sweeps(seed, 0, 1, derivatives=True, move=some_move(seed), blurred=range(0))
    tiling = bands.Tiling(threads, slab_bytes)
    compare_forms(model, *ragged_peps(model, symmetry, largest, False, seed), precision, (fold, m), tiling, order)


@pytest.mark.parametrize(
    ("height", "shares"),
    [
        *((height, Shares.NOTHING) for height in bands.HEIGHTS.tolist()),
        (8, Shares.ALL),
        (12, Shares.ALL),
        (8, Shares.SLABS),
        (12, Shares.SITES),
        (4, Shares.SOURCES),
    ],
)
@pytest.mark.slow_for(shares=[Shares.SLABS, Shares.SITES, Shares.SOURCES])
def test_every_product_works_at_every_height_and_with_less_shared_memory(monkeypatch, height, shares):
    """The stand-in refuses any access beyond the shared memory that a launch has asked for."""
    needs = programs._shared_needs
    monkeypatch.setattr(bands, "_TILE_COST", np.where(bands.HEIGHTS[:, None] == height, 0, 1 << 20))
    monkeypatch.setattr(programs, "shared_part", lambda most, _: most)
    monkeypatch.setattr(
        programs, "_shared_needs", lambda *given: needs(*given) + (np.arange(len(Shares)) > shares) * 300_000
    )
    model, order = MODELS["hubbard"](4, 3), Sweeps(1, 0, 1, derivatives=True)
    tiling = bands.Tiling(256, 3000 + height + 100 * shares)  # So no program is taken from the cache of another test.
    compare_forms(
        model, *ragged_peps(model, Symmetry.U1, 8, False, 1), "single", (FOLDS[Symmetry.U1][1], 13), tiling, order
    )


@pytest.mark.parametrize("tilt", [0, 70])
def test_the_blocks_that_fill_a_multiprocessor_have_room_for_all(tilt):
    state = agpeps.simple_update(agpeps.Hubbard(5, 5, electrons=22, U=8), 8, start="neel", sweeps=10, tol=0, tilt=tilt)
    middle = Sampler(peps_of(state.to("strictgpu")), None, Accuracy(24, "single")).by_rows.rows[2]
    for program in (middle._joining(1)[0], middle._strip(bonds=True, derivatives=True)[0]):
        assert program.shares == Shares.ALL
        assert program.shared_bytes * (MOST_THREADS // middle._tiling.threads) < cuda_on_cpu.SHARED_BYTES


def test_it_is_the_default_on_a_real_gpu(monkeypatch):
    monkeypatch.delenv(SWITCH)
    state = random_state(disordered(2, 2, 2, 1), 3).to("strictgpu")
    assert form_of(state) is PortableRow
    monkeypatch.setattr(strictgpu.StrictBackend, "_emulates_cuda", CupyBackend._emulates_cuda)
    assert form_of(state) is row.CudaRow


def test_it_serves_real_states_and_the_fit_alone(monkeypatch):
    real, complex_ = (random_state(disordered(2, 2, 2, 1), 3, complex_=kind).to("strictgpu") for kind in (False, True))
    assert form_of(real) is form_of(real, precision="single") is row.CudaRow
    assert form_of(complex_) is form_of(real, compression="svd") is PortableRow
    for form in ("portable", "compiled"):
        monkeypatch.setenv(SWITCH, form)
        assert form_of(real) is PortableRow


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("passed.parity ^ excess[1]", "passed.parity", "differ from the portable ones"),
        ("typedef long long Index;", "", "cannot run"),
    ],
)
def test_a_form_that_fails_its_own_check_gives_way(monkeypatch, caplog, right, wrong, message):
    """One has lost the signs of the fermions, and one does not compile."""
    text = source.source("float64", Shares.ALL)
    assert right in text
    monkeypatch.setattr(source, "source", lambda *_, **__: text.replace(right, wrong))
    monkeypatch.setattr(row, "kernel", source.kernel.__wrapped__)
    monkeypatch.setattr(forms, "distrusted", set())
    self_check.check_cuda_form.cache_clear()
    state, model = updated(2, 3, 3, 2, 4)
    options = {"samples": 8, "walkers": 4, "warmup": 1, "seed": 1, "precision": "double"}
    try:
        found = agpeps.measure(state, model, backend="strictgpu", **options)
    finally:
        self_check.check_cuda_form.cache_clear()
    assert caplog.text.count(message) == 1
    assert found.energy == pytest.approx(agpeps.measure(state, model, **options).energy, abs=1e-9)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_sound_form_passes_its_own_check_with_room_to_spare(precision):
    assert self_check.largest_difference(get_backend("strictgpu"), precision) < self_check.TOLERANCES[precision] / 10


def test_every_stage_gives_the_numbers_of_numpy():
    """With terms and observables on sites that share no bond, which pick and stack boundaries."""
    model = agpeps.Hubbard(3, 2, up=2, down=2, U=6, t2=0.2)
    options = {"samples": 8, "walkers": 4, "warmup": 1, "seed": 1, "chi": 4, "precision": "double"}

    def numbers(backend):
        state = agpeps.simple_update(model, 3, start="neel", sweeps=6, tol=0, backend=backend)
        state = agpeps.optimize(state, model, steps=1, **options)
        result = agpeps.measure(state, model, observables=["pairing"], **options)
        even = agpeps.measure(state, model, even_spin=True, **options)
        projected = agpeps.project(state, model, tau=0.2, **options)
        return [result.energy, result.variance_per_site, *result.pair_d.ravel(), even.energy, projected.energy]

    np.testing.assert_allclose(numbers("strictgpu"), numbers("numpy"), atol=1e-8)


def test_a_tiny_amplitude_stays_tiny():
    """Behind a vacancy, the squares of an environment lie below the range of single precision."""
    model = agpeps.Hubbard(3, 2, electrons=4, U=4, mu=[[0, 0], [0, -1e5], [0, 0]])
    state, options = agpeps.simple_update(model, 4, start="neel", seed=1), {"samples": 64, "warmup": 4, "seed": 1}
    expected = agpeps.measure(state, model, walkers=16, precision="double", **options)
    found = agpeps.measure(state, model, walkers=16, backend="strictgpu", **options)
    assert found.energy == pytest.approx(expected.energy, abs=1e-4)


def test_a_sample_of_8x8_takes_few_launches_and_waits():
    """The portable form makes some 27,000 launches. Their number depends on neither D nor the walkers."""
    state, model = updated(8, 8, 28, 28, 2)
    sampler = Sampler(peps_of(state.to("strictgpu")), model, Accuracy(2, "single"))
    start = pattern_configuration(model, "neel")[None]
    with sampler.backend.working():
        sampler.run(start, 0, Sweeps(1, 0, 1, derivatives=True))  # uploads the tables
        strictgpu.counts.clear()
        sampler.run(start, 0, Sweeps(1, 1, 1, derivatives=True))
    assert 0 < strictgpu.counts["launches"] < 1000
    assert 0 < strictgpu.counts["waits"] <= 5


def test_walkers_and_boundaries_that_do_not_fit_are_refused():
    rows = Sampler(peps_of(entangled(3, 3, 4, 3, 4)[0].to("strictgpu")), None, Accuracy(8)).by_rows.rows
    two, three = (strictgpu.asarray(np.ones(walkers, np.int64)) for walkers in (2, 3))
    for states in ([three] * 3, [two] * 2, [two, two, three]):
        with pytest.raises(IndexError):
            rows[0].extended(1, rows[0].vacuum(2), states)
