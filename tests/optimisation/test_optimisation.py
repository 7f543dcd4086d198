import numpy as np
import oracles
import pytest
from support import disordered, exact_in_sector, on, random_state, updated

import agpeps
from agpeps import defaults
from agpeps.api.state import peps_of
from agpeps.boundary.grid import Accuracy
from agpeps.estimates import truncation
from agpeps.optimisation import jacobian, optimiser, overlaps, schedule, solvers, step_rule, tuning
from agpeps.parallel.communicator import Communicator
from agpeps.peps.tilt import tilted
from agpeps.runs.optimize import OptimizeRun
from agpeps.runs.optimize_options import OptimizeOptions
from agpeps.sampling.footprint import Size
from agpeps.sampling.sampler import Sampler, Samples


def energy(state, model):
    return oracles.energy_of(state.to("numpy").wavefunction(), model)


def jacobian_of(state, model, configs, weights=None):
    peps, flat = peps_of(state), configs.reshape(len(configs), -1).astype(np.int8)
    stored = Sampler(peps, model, Accuracy(64)).derivatives(flat)
    return jacobian.Jacobian(jacobian.Columns(peps), Communicator(), [stored[:, None]], flat[:, None], weights)


@pytest.mark.parametrize("wide", [1, 1000])
@pytest.mark.parametrize("complex_", [False, True])
def test_both_solvers_equal_the_dense_solution(quick_backend, complex_, wide, monkeypatch):
    """The compiled form has no narrow slices, so on NumPy those cases run the portable one."""
    monkeypatch.setattr(overlaps, "_WIDE_SLICE", wide)
    monkeypatch.setenv("AGPEPS_KERNELS", "compiled" if wide == 1 else "portable")
    model = disordered(2, 3, 3, 2)
    state = random_state(model, 3, complex_=complex_)
    configs = agpeps.sample(state, model, samples=40, seed=1)
    energies = np.random.default_rng(0).normal(size=(40, 2)) @ [1, 1j if complex_ else 0]
    dense = state.log_derivatives(configs, chi=64)
    shares = np.random.default_rng(1).dirichlet(np.ones(40))
    dense = dense - shares @ dense
    adjoint = dense.conj().T * shares
    expected = np.linalg.solve(adjoint @ dense + 0.01 * np.eye(dense.shape[1]), adjoint @ energies)
    stored = jacobian_of(on(quick_backend, state), model, configs, 40 * shares)
    energies = stored.centred(energies)
    for found in (
        solvers.in_sample_space(stored, energies, 0.01),
        solvers.matrix_free(stored, energies, 0.01, 1e-11, lambda: None),
    ):
        np.testing.assert_allclose(quick_backend.download(found), expected, atol=1e-8)


def test_identical_samples_and_no_shift_give_a_finite_step(quick_backend):
    model = disordered(2, 3, 3, 2)
    state = random_state(model, 3)
    stored = jacobian_of(
        on(quick_backend, state), model, agpeps.sample(state, model, samples=1, seed=1).repeat(4, axis=0)
    )
    for found in (
        solvers.in_sample_space(stored, np.zeros(4), 0),
        solvers.matrix_free(stored, np.zeros(4), 0, 1e-11, lambda: None),
    ):
        assert not quick_backend.download(found).any()


def test_the_default_solver_is_the_cheaper_one():
    assert solvers.cheaper_solver(2000, 50_000) == "minsr"
    assert solvers.cheaper_solver(50_000, 500) == "cg"


@pytest.mark.parametrize(("shape", "D"), [((2, 2, 2, 1), 8), ((2, 3, 2, 2), 10), ((2, 3, 3, 3), 10)])
@pytest.mark.slow_for(shape=[(2, 3, 3, 3)])
def test_small_lattices_reach_exact_diagonalisation(shape, D):
    model = agpeps.Hubbard(*shape[:2], up=shape[2], down=shape[3], U=8)
    state = agpeps.simple_update(model, D, start="neel", sweeps=90)
    state = agpeps.optimize(state, model, steps=60, samples=256, walkers=256, warmup=8, seed=1, threads=1)
    assert -1e-12 < energy(state, model) - oracles.ground_energy(model) < 1e-3


@pytest.mark.parametrize("options", [{"method": "sgd"}, {"solver": "cg"}, {"solver": "minsr"}], ids=str)
def test_each_method_lowers_the_energy_and_leaves_its_arguments(options):
    state, model = updated(2, 3, 3, 2, 4)
    before, steps = state.parameters().copy(), []
    better = agpeps.optimize(state, model, steps=25, samples=400, seed=1, callback=steps.append, threads=1, **options)
    assert energy(better, model) < energy(state, model) - 0.002
    assert [step["step"] for step in steps] == list(range(1, 26))
    assert better.info["history"] == steps
    np.testing.assert_array_equal(state.parameters(), before)


@pytest.mark.parametrize("power", [None, 2])
def test_a_step_at_any_power_follows_the_full_sum(power):
    model = disordered(2, 2, 2, 1)
    state = random_state(model, 3)
    options = {"steps": 1, "samples": 20_000, "walkers": 1000, "rate": 1e-4, "shift": 0.1, "seed": 1, "threads": 1}
    start = agpeps.optimize(state, model, **options | {"samples": 2, "walkers": 2, "rate": 1e-30})
    configs, psi = exact_in_sector(start, model)
    shares, local = psi**2 / (psi @ psi), oracles.sector_hamiltonian(model) @ psi / psi
    dense = start.log_derivatives(configs, chi=64)
    dense, mean = dense - shares @ dense, shares @ local
    gradient = dense.T @ (shares * local)
    expected = -1e-4 * np.linalg.solve(dense.T * shares @ dense + 0.1 * np.eye(len(gradient)), gradient)

    after = agpeps.optimize(start, model, power=power, **options)
    (step,) = after.info["history"]
    assert abs(step["energy_per_site"] - mean / 4) < 4 * step["energy_per_site_error"] < 0.08
    assert step["variance_per_site"] == pytest.approx(shares @ (local - mean) ** 2 / 4, rel=0.15)
    assert np.linalg.norm(after.parameters() - start.parameters() - expected) < 0.1 * np.linalg.norm(expected)


@pytest.mark.parametrize("sweeps", [2, 30])
def test_the_default_shift_follows_the_variance(sweeps):
    model, options = (
        agpeps.Hubbard(2, 2, electrons=4, U=8),
        {"steps": 1, "samples": 200, "walkers": 50, "power": 2, "tilt": 70, "seed": 1},
    )
    state = agpeps.simple_update(model, 4, start="neel", dt=0.1, sweeps=sweeps)
    default = agpeps.optimize(state, model, **options)
    shift = 50 * 4 * default.info["history"][0]["variance_per_site"] / 200
    near, far = (
        np.linalg.norm(agpeps.optimize(state, model, shift=given, **options).parameters() - default.parameters())
        for given in (shift, 1.2 * shift)
    )
    assert near < 0.1 * far


def test_samples_after_a_large_step_belong_to_the_new_state():
    model = disordered(2, 2, 2, 1)
    state, options = (
        random_state(model, 4),
        {"samples": 8000, "walkers": 200, "seed": 1, "rate": 0.5, "solver": "cg", "threads": 1},
    )
    first, second = agpeps.optimize(state, model, steps=2, **options).info["history"]
    expected = energy(agpeps.optimize(state, model, steps=1, **options), model)
    assert (
        abs(second["energy_per_site"] - expected)
        < 4 * second["energy_per_site_error"]
        < first["energy_per_site"] - expected
    )


@pytest.mark.parametrize("method", ["sr", "sgd"])
def test_an_absurd_rate_does_not_destroy_the_state(method):
    state, model = updated(2, 3, 3, 2, 4)
    after = agpeps.optimize(state, model, steps=20, samples=200, seed=1, rate=1e4, method=method, threads=1)
    assert energy(after, model) < energy(state, model) + 0.03


@pytest.mark.parametrize(("fault", "when"), [("nan", 3), ("spike", 3), ("spike", 5)])
def test_a_ruined_step_is_taken_back(fault, when, monkeypatch, caplog):
    state, model = updated(2, 3, 3, 2, 4)
    step, calls = optimiser.Optimiser._step, iter(range(1, 100))

    def ruinous(self, memory):
        memory = step(self, memory)
        if next(calls) != when:
            return memory
        bad = np.random.default_rng(0).normal(size=len(memory.parameters)) * (np.nan if fault == "nan" else 1)
        return optimiser.replace(memory, parameters=bad, average=bad)

    monkeypatch.setattr(optimiser.Optimiser, "_step", ruinous)
    after = agpeps.optimize(state, model, steps=5, samples=400, seed=1, threads=1)
    assert ("last good state" if when < 5 else "its start is returned") in caplog.text
    assert len(after.info["history"]) == 5
    assert energy(after, model) < energy(state, model) + 0.005


def test_a_lucky_step_with_a_tiny_error_bar_causes_no_setback(monkeypatch, caplog):
    """Near an eigenstate, the samples of a step can miss all the rare energies that make up the variance."""
    model, step = agpeps.Heisenberg(2, 3), optimiser.Optimiser._step
    state = agpeps.simple_update(model, 4, start="neel", sweeps=60)

    def lucky(*given):
        memory = step(*given)
        last = memory.history[-1]
        level = last["energy_per_site"] - last["energy_per_site_error"]
        return optimiser.replace(memory, safe_energy=level, safe_error=1e-9)

    monkeypatch.setattr(optimiser.Optimiser, "_step", lucky)
    agpeps.optimize(state, model, steps=8, samples=256, rate=1e-3, seed=1, threads=1)
    assert "last good state" not in caplog.text


def test_the_default_rate_follows_the_samples_and_the_trace_of_s():
    model = agpeps.Hubbard(3, 3, electrons=8, U=8)
    state = agpeps.optimize(updated(3, 3, 4, 4, 4)[0], model, steps=1, samples=2, rate=1e-30, tilt=70, seed=1)
    trace = (state.log_derivatives(agpeps.sample(state, model, samples=2000, seed=1)) ** 2).sum(axis=1).mean()

    def rate(samples, **options):
        return agpeps.optimize(state, model, steps=1, samples=samples, seed=1, **options).info["history"][0]["rate"]

    assert rate(64) == pytest.approx(0.1 * np.sqrt(64 / trace), rel=0.25)
    assert rate(64) < 0.1
    assert rate(1024) == pytest.approx(0.15)
    assert rate(64, rate=0.15) == 0.15


def test_the_default_rate_rises_as_the_variance_falls_below_the_energy_scale():
    factors = [schedule.noise_factor(4000, variance, 1000) for variance in (100, 1, 0.25, 1e-3, 0)]
    assert factors == pytest.approx([1 / 3, 1 / 3, 2 / 3, 1, 1])


def test_the_noise_limits_the_decaying_rate_and_is_no_further_factor_on_it(monkeypatch):
    monkeypatch.setattr(tuning, "DECAY_STEPS", 1)
    monkeypatch.setattr(step_rule, "noise_factor", lambda *_: 0.6)
    model = agpeps.Hubbard(2, 2, electrons=4, U=8)
    state = agpeps.simple_update(model, 4, start="neel", sweeps=30)
    history = agpeps.optimize(state, model, steps=4, samples=256, seed=1, threads=1).info["history"]
    assert [step["rate"] for step in history] == pytest.approx([0.09, 0.09, 0.15 / np.sqrt(3), 0.075])


def test_an_outlier_is_clipped_alike_however_large_it_is():
    """A truncation gives such values near a zero of the amplitude. Ordinary tails stay as they are."""
    usual = np.random.default_rng(1).standard_t(4, size=(500, 4))

    def clipped(outlier):
        energies = usual.copy()
        energies[7, 1] = outlier
        samples = Samples(*[None] * len(Samples._fields))._replace(energies=energies, logs=np.zeros((500, 4, 2)))
        return step_rule.Batch.of(samples, 2.0).clipped

    np.testing.assert_allclose(clipped(usual[7, 1]), usual, atol=1e-14)
    assert clipped(1e7)[7, 1] == pytest.approx(clipped(1e3)[7, 1]) == pytest.approx(50, rel=0.1)


@pytest.mark.parametrize("tilt", [0, 40])
def test_a_short_run_keeps_sz_and_rotates_the_spins_last(tilt, tmp_path):
    """So it equals an optimisation of tensors that conserve Sz, but for that rotation. Files keep the symmetry."""
    model, options = agpeps.Hubbard(2, 3, electrons=4, U=8), {"steps": 4, "samples": 128, "seed": 1, "threads": 1}
    update = {"D": 6, "start": "neel", "sweeps": 30}
    agpeps.simple_update(model, tilt=tilt, **update).save(tmp_path / "start.h5")
    found = agpeps.optimize(agpeps.load(tmp_path / "start.h5"), model, precision="double", **options)
    upright = agpeps.optimize(
        agpeps.simple_update(model, symmetry="U1U1", **update), model, precision="double", **options
    )
    assert (found.info["kept_sz"], found.info["tilt"], upright.info["tilt"]) == (True, tilt or 70, 0)
    expected = agpeps.State(tilted(peps_of(upright), model, tilt or 70))
    np.testing.assert_allclose(found.wavefunction(), expected.wavefunction(), atol=1e-9)
    assert agpeps.optimize(found, model, **options).info["kept_sz"]


def test_sz_is_given_up_in_a_long_run_or_on_request():
    model, few = agpeps.Hubbard(2, 2, electrons=4, U=8), {"steps": 1, "samples": 16, "seed": 1, "threads": 1}
    state = agpeps.simple_update(model, 4, start="neel", sweeps=30)
    choices = [{}, {"samples": 10 * len(state.parameters())}, {"keep_sz": False}, {"tilt": 30}, {"method": "sgd"}]
    kept, *freed = (agpeps.optimize(state, model, **few | choice) for choice in choices)
    assert [made.info["kept_sz"] for made in (kept, *freed)] == [True, False, False, False, False]
    for changed in (
        freed[0],
        kept.with_parameters(kept.parameters()),
        agpeps.simple_update(model, 4, start=kept, sweeps=2),
    ):
        with pytest.raises(agpeps.InputError, match="keep_sz: this state has no exact Sz"):
            agpeps.optimize(changed, model, keep_sz=True, **few)


def test_the_gain_is_that_of_the_summed_energies():
    state, model = updated(2, 3, 3, 2, 4)
    better = agpeps.optimize(state, model, steps=12, samples=2000, seed=1, threads=1)
    gain, error = better.info["gain_per_site"], better.info["gain_per_site_error"]
    assert abs(gain - (energy(state, model) - energy(better, model))) < 3 * error < gain
    assert not better.info["warnings"]


def test_the_log_does_not_pass_the_last_step_off_as_the_result():
    history = [{"energy_per_site": value, "energy_per_site_error": 0.0015} for value in (-0.6289, -0.64, -0.6363)]
    record = {"history": history, "gain_per_site": 0.00925, "gain_per_site_error": 0.00027}
    assert OptimizeRun.line(record) == (
        "3 steps, the first at -0.6289 +- 0.0015 and the last at -0.6363 +- 0.0015; "
        "the averaged state gains 0.00925 +- 0.00027 per site"
    )


def test_a_run_that_does_harm_returns_its_start_and_says_so(caplog, monkeypatch):
    """Four samples a step give mere noise."""
    monkeypatch.setattr(defaults, "COMPARED_SHARE", 50)
    model = agpeps.Hubbard(2, 2, electrons=4, U=8)
    state = agpeps.simple_update(model, 12, start="neel")
    after = agpeps.optimize(
        state, model, steps=30, samples=4, walkers=4, method="sgd", rate=1, tilt=0, seed=1, threads=1
    )
    np.testing.assert_array_equal(after.wavefunction(), state.wavefunction())
    assert after.info["gain_per_site"] < 0
    assert "its start is returned" in after.info["warnings"][0] in caplog.text


@pytest.mark.parametrize("power", [1.0, 2.0])
def test_the_shift_by_chi_is_that_of_the_squared_amplitudes_at_any_power(power):
    logs, energies = np.log([1.0, 2.0, 3.0]), np.array([5.0, -1.0, 0.5])
    finer_logs, finer_energies = logs + np.array([0.3, 0, -0.1]), energies + np.array([2, 0.1, 0])
    drawn = np.repeat(np.arange(3), np.exp(power * logs).round().astype(int))
    coarse, fine = (
        truncation.Evaluation(own[drawn], log[drawn, None])
        for own, log in ((energies, logs), (finer_energies, finer_logs))
    )
    shares, finer_shares = (np.exp(2 * own) / np.exp(2 * own).sum() for own in (logs, finer_logs))
    expected = finer_shares @ finer_energies - shares @ energies
    assert truncation.energy_shift(coarse, fine, power).mean == pytest.approx(expected)


@pytest.mark.parametrize(("D", "keep_sz", "chi"), [(8, False, 16), (4, False, 12), (16, True, 24)])
def test_steps_take_a_smaller_chi_than_a_measurement(D, keep_sz, chi):
    model = agpeps.Hubbard(8, 8, electrons=4, U=8)
    size = Size.of(peps_of(agpeps.simple_update(model, 1, start="neel", sweeps=1)))._replace(D=D)
    assert OptimizeOptions(keep_sz=keep_sz).settled(model, size).chi == chi
    assert OptimizeOptions(chi=40).settled(model, size).chi == 40


@pytest.mark.parametrize(("chi", "notes"), [(2, 1), (32, 0)])
def test_a_chi_that_is_too_small_for_the_steps_is_named_once(caplog, chi, notes):
    model = disordered(4, 4, 7, 7)
    agpeps.optimize(random_state(model, 4), model, steps=2, samples=32, warmup=2, chi=chi, seed=1, threads=1)
    assert sum(f"chi = {chi} is too small" in text for text in caplog.messages) == notes
