"""symmray and quimb as independent judges of signs and energies."""

import numpy as np
import oracles
import pytest
import quimb.tensor as qtn
import symmray
from relatives import case
from support import amplitudes, disordered, exact_in_sector, on, random_state, updated

import agpeps

pytestmark = pytest.mark.filterwarnings("ignore:.*kahypar")


def their_amplitude(peps, config):
    return peps.isel({peps.site_ind(site): int(config[site]) for site in peps.sites}).contract(all, optimize="greedy")


def their_energy(peps, symmetry, **couplings):
    terms = symmray.ham_fermi_hubbard_from_edges(symmetry, qtn.edges_2d_square(peps.Lx, peps.Ly), **couplings)
    return peps.compute_local_expectation_exact(terms, normalized=True, optimize="greedy")


@pytest.mark.parametrize("shape", [(3, 3, 2, 1), (3, 3, 4, 4), (2, 3, 3, 2), (3, 2, 4, 2), (1, 3, 1, 1)])
def test_signed_amplitudes_equal_symmrays(shape):
    model = disordered(*shape)
    state = random_state(model, 3, complex_=True)
    configs, psi = exact_in_sector(state, model)
    configs, peps = configs[np.argsort(-abs(psi))[: min(30, np.count_nonzero(psi))]], state.to_quimb()
    np.testing.assert_allclose(
        amplitudes(state, configs, chi=64), [their_amplitude(peps, k) for k in configs], rtol=1e-9
    )


@pytest.mark.parametrize("name", ["tj", "spinless", "heisenberg"])
def test_states_of_other_models_keep_their_amplitudes(name):
    found = case(name, 2, 3)
    state, configs = random_state(found.model, 3), found.fock.configs.reshape(-1, 2, 3)[:20]
    ours, peps = amplitudes(state, configs, chi=64), state.to_quimb()
    assert np.count_nonzero(ours) > 5
    back = agpeps.from_quimb(peps, model=found.model)
    assert back.model is found.model
    np.testing.assert_allclose(back.wavefunction(), state.wavefunction(), atol=1e-15)
    np.testing.assert_allclose(ours, [their_amplitude(peps, k) for k in configs], rtol=1e-9, atol=1e-14)


def test_symmrays_hamiltonian_gives_our_energy():
    model = agpeps.Hubbard(2, 3, up=3, down=2, U=8)
    state = agpeps.simple_update(model, 4, start="neel", sweeps=12)
    assert their_energy(state.to_quimb(), "U1", U=8.0) / 6 == pytest.approx(
        oracles.energy_of(state.wavefunction(), model)
    )


@pytest.mark.parametrize("duals", ["reversed", "canonical"])
@pytest.mark.parametrize(("symmetry", "charge"), [("U1", 1), ("Z2", 0), ("Z2", 1), ("U1U1", (0, 1))])
def test_their_random_states_keep_their_amplitudes_and_energy(symmetry, charge, duals):
    peps = symmray.networks.PEPS_fermionic_rand(
        symmetry, 2, 3, 4, phys_dim=4, seed=1, site_charge=lambda _: charge, duals=duals
    )
    psi = agpeps.from_quimb(peps).wavefunction()
    for flat in np.argsort(-abs(psi).ravel())[:20]:
        config = np.array(np.unravel_index(flat, psi.shape)).reshape(2, 3)
        if symmetry == "Z2":  # their plain index counts the even states first
            config = np.array([0, 2, 3, 1])[config]
        assert their_amplitude(peps, config) == pytest.approx(psi.flat[flat])
    psi = psi.ravel() / np.linalg.norm(psi)
    assert psi @ oracles.hamiltonian(agpeps.Hubbard(2, 3, electrons=6, U=8)) @ psi == pytest.approx(
        their_energy(peps, symmetry, U=8.0)
    )


@pytest.mark.parametrize("name", ["numpy", "torch"])
def test_a_round_trip_keeps_the_state_and_its_library(name):
    state, _ = updated(2, 3, 3, 2, 4)
    back = agpeps.from_quimb(on(agpeps.arrays.registry.get_backend(name), state).to_quimb())
    assert back.backend == name
    np.testing.assert_allclose(back.to("numpy").wavefunction(), state.wavefunction(), atol=1e-15)


@pytest.mark.parametrize("symmetry", ["Z2", "U1"])
def test_their_spinless_states_keep_their_energy(symmetry):
    peps = symmray.networks.PEPS_fermionic_rand(
        symmetry, 2, 3, 4, phys_dim=2, seed=1, site_charge=lambda at: sum(at) % 2
    )
    model = agpeps.Spinless(2, 3, electrons=3, V=2)
    state, ours, norm = agpeps.from_quimb(peps, model=model), 0, 0
    for count in (1, 3, 5):
        matrix, configs = model.replace(electrons=count).to_sparse()
        psi = state.wavefunction()[tuple(configs.reshape(-1, 6).T)]
        ours, norm = ours + psi @ matrix @ psi, norm + psi @ psi
    terms = symmray.ham_fermi_hubbard_spinless_from_edges(symmetry, qtn.edges_2d_square(2, 3), V=2.0)
    assert ours / norm == pytest.approx(peps.compute_local_expectation_exact(terms, normalized=True, optimize="greedy"))


BOSONS = agpeps.LocalBasis(charges=[0, 1, 2], operators={"b": np.diag([1, 2**0.5], 1)}, fermionic=False)
HOPS = [
    -BOSONS.op("b", i).dagger() * BOSONS.op("b", j) for pair in agpeps.neighbours(2, 3) for i, j in (pair, pair[::-1])
]


@pytest.mark.parametrize("model", [agpeps.Heisenberg(2, 3), agpeps.CustomModel(2, 3, HOPS, charge=5)], ids=repr)
def test_plain_arrays_serve_models_without_fermions(model):
    peps = qtn.PEPS.rand(2, 3, 2, phys_dim=model.basis.size, seed=1, dist="uniform")
    state, (matrix, configs) = agpeps.from_quimb(peps, model=model), model.to_sparse()
    psi = np.array([their_amplitude(peps, config) for config in configs])
    np.testing.assert_allclose(amplitudes(state, configs), psi)
    np.testing.assert_allclose(agpeps.from_quimb(state.to_quimb(), model=model).wavefunction(), state.wavefunction())
    result = agpeps.measure(state, model, samples=640, warmup=10, seed=1, threads=1)
    assert abs(result.energy - psi @ matrix @ psi / (psi @ psi)) < 4 * result.energy_error


def test_a_network_of_another_model_is_refused_by_name():
    peps = updated(2, 3, 3, 2, 4)[0].to_quimb()
    for model, words in [
        (agpeps.TJ(2, 3, electrons=5, J=1), "physical legs"),
        (agpeps.Hubbard(2, 3, electrons=4, U=1), "5 electrons and the model has 4"),
        (agpeps.Hubbard(3, 2, electrons=5, U=1), "its lattice is 2x3"),
    ]:
        with pytest.raises(agpeps.InputError, match=words):
            agpeps.from_quimb(peps, model=model)


def test_other_networks_are_refused():
    for wrong in (qtn.PEPS.rand(2, 2, 2), np.zeros(3), symmray.networks.PEPS_fermionic_rand("Z2", 2, 2, 2, phys_dim=2)):
        with pytest.raises(agpeps.InputError, match="expected"):
            agpeps.from_quimb(wrong)
