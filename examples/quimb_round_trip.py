"""Make a state with agpeps, work on it with quimb and symmray, and bring it back. Needs the extra [quimb]."""

import quimb.tensor as qtn
import symmray

import agpeps

model = agpeps.Hubbard(rows=2, cols=3, electrons=4, U=8.0)
state = agpeps.simple_update(model, D=4, start="neel", sweeps=30)

peps = state.to_quimb()
terms = symmray.ham_fermi_hubbard_from_edges("U1", qtn.edges_2d_square(2, 3), t=1.0, U=8.0)
exact = peps.compute_local_expectation_exact(terms, normalized=True, optimize="greedy") / 6

result = agpeps.measure(agpeps.from_quimb(peps), model, samples=4000, seed=1)
print(f"contracted by quimb {exact:.4f}, sampled {result.energy_per_site:.4f} +- {result.energy_per_site_error:.4f}")
